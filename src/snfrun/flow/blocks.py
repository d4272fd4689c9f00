"""Stochastic blocks, as steps."""

from snfrun.flow.base import Move, Updater
from snfrun.flow.steps import Record, Step, Sweep
from snfrun.physics.terms import Coefficients


class Blocks:
    """The blocks of one trajectory, in order. It counts the sweeps, as a hybrid update needs."""

    def __init__(self, update: Updater) -> None:
        self.update, self.sweeps = update, 0

    def at(self, action: Coefficients, count: int = 1, record: Record | None = None) -> list[Step]:
        """`count` blocks at one action, with `record` among them and after the last."""
        steps: list[Step] = []
        made: dict[Move, Sweep] = {}
        for to_come in reversed(range(count)):
            for _ in range(self.update.sweeps):
                for move in self.update.moves(self.sweeps):
                    steps.append(made.get(move) or made.setdefault(move, Sweep(move, action)))
                self.sweeps += 1
            if record and to_come % self.update.record_every == 0:
                steps.append(record)
        return steps
