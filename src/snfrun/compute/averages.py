"""Running a list of steps, and averaging its records as they come."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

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
    squares: Floats | None = None  # as `columns`, if asked for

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


class Sums:
    """Adds up the records of a list of steps, point by point. Its state is a dict of arrays."""

    def __init__(
        self, engine: Engine, steps: Sequence[Step], columns: Sequence[str], squares: bool = False
    ) -> None:
        self.model, self.squares = engine.flow.model, squares
        self.columns = Columns(self.model, engine.config, columns)
        records = (step for step in steps if isinstance(step, Record))
        points = [(record.action, len(list(same))) for record, same in itertools.groupby(records)]
        self.actions = terms.stacked([action for action, _ in points])
        self.counts = np.array([count for _, count in points])
        self.point_of = np.repeat(np.arange(len(points)), self.counts)  # by the record's number
        self.profiled = range(len(points) - 1, len(points))
        self.needs_fields = bool(own_names(columns))

    def begin(self, size: int) -> dict[str, Floats]:
        columns = np.zeros((1 + self.squares, len(self.counts), len(self.columns.names), size))
        work = np.zeros((len(self.counts), size))
        return {"seen": np.array(0), "work": work, "columns": columns, "profile": np.array(0.0)}

    def add(
        self, batch: Batch, state: dict[str, Floats], records: Floats, fields: Floats | None
    ) -> None:
        if not len(records):
            return
        check_finite(batch, records)
        at = self.point_of[state["seen"] : state["seen"] + len(records)]
        state["seen"] += len(records)
        action = self.actions._make(c[at, None] for c in self.actions)
        firsts, here = np.flatnonzero(np.diff(at, prepend=-1)), slice(at[0], at[-1] + 1)
        state["work"][here] = records[firsts, 0]
        for number, values in enumerate(self.columns(records, action, fields)):
            for sums, power in zip(state["columns"], (1, 2), strict=False):
                part = values if power == 1 else values * values
                sums[here, number] += (
                    np.add.reduceat(part, firsts) if len(firsts) < len(at) else part
                )
        start, stop = np.searchsorted(at, [self.profiled.start, self.profiled.stop])
        if start < stop:
            state["profile"] = state["profile"] + self.model.profile(records[start:stop])

    def averages(self, batch: Batch, state: dict[str, Floats], total: Floats) -> Averages:
        check_finite(batch, total)
        columns, *squares = state["columns"] / self.counts[:, None, None]
        profile = state["profile"] / self.counts[self.profiled].sum()
        return Averages(total, state["work"], columns, profile, *squares)


class Averager(Sums):
    def __init__(self, engine: Engine, steps: Sequence[Step], columns: Sequence[str]) -> None:
        super().__init__(engine, steps, columns)
        self.program = engine.program(steps, shows_fields=self.needs_fields)

    def __call__(self, batch: Batch) -> Averages:
        state = self.begin(batch.size)
        total = self.program.sample(batch, observer=functools.partial(self.add, batch, state)).work
        return self.averages(batch, state, total)

    def work_and_drift(self, batch: Batch) -> Summary:
        """All that is kept of trajectories that run backward from thermalised chains."""
        chunk = self(batch)
        return Summary({"work": chunk.total_work}, {"drift": chunk.drift(self.model.judged)})
