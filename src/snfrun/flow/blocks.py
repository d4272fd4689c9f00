"""Stochastic blocks, as steps."""

from snfrun.flow.base import Update
from snfrun.flow.steps import Flip, Record, Step, Sweep
from snfrun.flow.updates import Hybrid
from snfrun.physics.action import Action

HYBRID_RECORD_EVERY = 4  # its sweeps cost little more than a record, and change the field little


class Blocks:
    """The blocks of one trajectory, in order. It counts the sweeps, as a hybrid update needs."""

    def __init__(self, update: Update) -> None:
        self.update, self.sweeps = update, 0

    def at(self, action: Action, count: int = 1, record: Record | None = None) -> list[Step]:
        """`count` blocks at one action, with `record` among them and after the last."""
        update = self.update
        if isinstance(update, Hybrid):
            sweeps = Sweep(update.heatbath, action), Sweep(update.overrelaxation, action)
            heatbath_every, cluster_every = update.heatbath_every, update.cluster_every
            record_every = -(-HYBRID_RECORD_EVERY // update.sweeps)
        else:
            sweeps = (Sweep(update, action),) * 2
            heatbath_every, cluster_every, record_every = 1, 0, 1
        steps: list[Step] = []
        for to_come in reversed(range(count)):
            for _ in range(update.sweeps):
                steps.append(sweeps[1] if self.sweeps % heatbath_every else sweeps[0])
                self.sweeps += 1
                if cluster_every and self.sweeps % cluster_every == 0:
                    steps.append(Flip(action))
            if record and to_come % record_every == 0:
                steps.append(record)
        return steps
