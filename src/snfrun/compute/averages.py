"""Running a list of steps, and averaging its records as they come."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from snfrun.backends.program import Batch
from snfrun.base.arrays import Floats
from snfrun.base.errors import RunError
from snfrun.compute.columns import Columns
from snfrun.compute.engine import Engine
from snfrun.compute.sampling import Summary
from snfrun.flow.steps import Record, Step
from snfrun.physics import terms
from snfrun.physics.observables import own_names


class Averages(NamedTuple):
    """A *point* is a place on the path where trajectories are recorded, once or several times."""

    total_work: Floats  # (trajectory,)
    work: Floats  # (point, trajectory)
    columns: Floats  # (point, column, trajectory)
    profile: Floats  # (entry, trajectory), at the last point

    def memory(self, judged: int) -> tuple[Floats, Floats]:
        """To tally: the moments of each chain half-way and at its end, for their correlation."""
        x, y = self.columns[:2, :judged]
        return np.zeros_like(self.total_work), np.concatenate([x, y, x * x, y * y, x * y])

    def drift(self, judged: int) -> tuple[Floats, Floats]:
        """To tally: how each chain changed over the second half of its thermalisation."""
        half_way, end = self.columns[:2, :judged]
        return np.zeros_like(self.total_work), end - half_way


def check_finite(batch: Batch, *arrays: Floats) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise RunError(
            f"the work is not finite in trajectories {batch.first} to "
            f"{batch.first + batch.size - 1}, and leaving them out would bias the result. "
            "Bring the prior closer to the target, try dtype=float64, or if Adam trained the "
            "flow, lower train.lr."
        )


class Averager:
    def __init__(self, engine: Engine, steps: Sequence[Step], columns: Sequence[str]) -> None:
        self.model, self.columns = (
            engine.flow.model,
            Columns(engine.flow.model, engine.config, columns),
        )
        records = (step for step in steps if isinstance(step, Record))
        points = [(record.action, len(list(same))) for record, same in itertools.groupby(records)]
        self.actions = terms.stacked([action for action, _ in points])
        self.counts = np.array([count for _, count in points])
        self.point_of = np.repeat(np.arange(len(points)), self.counts)  # by the record's number
        needs_fields = bool(own_names(columns))
        self.program = engine.program(steps, shows_fields=needs_fields)

    def __call__(self, batch: Batch) -> Averages:
        points, seen = len(self.counts), 0
        work = np.empty((points, batch.size))
        columns = np.zeros((points, len(self.columns.names), batch.size))
        profile: Any = 0.0

        def observe(records: Floats, fields: Floats | None) -> None:
            nonlocal seen, profile
            check_finite(batch, records)
            at = self.point_of[seen : seen + len(records)]
            seen += len(records)
            action = self.actions._make(c[at, None] for c in self.actions)
            firsts = np.flatnonzero(np.diff(at, prepend=-1))
            here = slice(at[0], at[-1] + 1)
            work[here] = records[firsts, 0]
            for number, values in enumerate(self.columns(records, action, fields)):
                repeated = len(firsts) < len(at)
                columns[here, number] += np.add.reduceat(values, firsts) if repeated else values
            if at[-1] == points - 1:
                profile = profile + self.model.profile(records[firsts[-1] :])

        total = self.program.sample(batch, observer=observe).work
        check_finite(batch, total)
        columns /= self.counts[:, None, None]
        return Averages(total, work, columns, profile / self.counts[-1])

    def work_and_drift(self, batch: Batch) -> Summary:
        """All that is kept of trajectories that run backward from thermalised chains."""
        chunk = self(batch)
        return Summary({"work": chunk.total_work}, {"drift": chunk.drift(self.model.judged)})
