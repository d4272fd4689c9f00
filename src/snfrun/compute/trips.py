"""Running round trips. A long one is cut into legs, so that a stop loses only the leg in hand."""

import functools
from collections.abc import Sequence

import numpy as np

from snfrun.backends.program import Batch, Program, Trajectories
from snfrun.base.arrays import Floats
from snfrun.compute.averages import Averages, Sums
from snfrun.compute.columns import plain
from snfrun.compute.engine import Engine
from snfrun.compute.sampling import Summary
from snfrun.flow.steps import Step
from snfrun.schema.settings import WINDOWS

# Steps × the numbers of one field, on the kernels; and of all the fields of a chunk, on torch.
# A leg has random numbers of its own, so these are part of the file format.
LEG_NUMBERS = {"fused": 2**30, "torch": 2**29}
CHUNKS = 32  # at least, if there are enough trajectories, so that they fill many threads


class Trips:
    def __init__(self, engine: Engine, columns: Sequence[str], lanes: int) -> None:
        self.engine, self.flow, self.lanes = engine, engine.flow, lanes
        self.there, back = self.flow.round_trip_steps(engine.config.stay, WINDOWS)
        steps, self.points = self.there + back, len(self.flow.points)
        self.length, self.sums = len(steps), Sums(engine, steps, columns, squares=True)
        self.first = len(self.sums.counts) - WINDOWS * (2 * self.points - 1)  # after a chain's two
        turn = self.first + WINDOWS * self.points
        self.sums.profiled, self.plain = range(turn - WINDOWS, turn), len(plain(columns))

        numbers = self.flow.model.size
        if engine.backend == "torch":
            self.size = self._chunk_size(engine.program(steps[:1]))
            numbers = max(numbers * self.size if engine.device.type == "cpu" else numbers, 2**12)
        self.leg = max(1, LEG_NUMBERS[engine.backend] // numbers)
        self.legs = self._legs(steps)
        if engine.backend == "fused":
            self.size = self._chunk_size(self.legs[0])

    def _legs(self, steps: Sequence[Step]) -> list[Program]:
        parts = (steps[start : start + self.leg] for start in range(0, len(steps), self.leg))
        return [self.engine.program(part, shows_fields=self.sums.needs_fields) for part in parts]

    def _chunk_size(self, program: Program) -> int:
        measure, lanes = self.engine.config.measure, self.lanes
        if self.engine.device.type != "cpu":
            return program.chunk_size()
        first_count = int(measure.extended[0][0]) if measure.extended else measure.n_meas
        tiles = min(program.chunk_size() // (2 * lanes), first_count // (CHUNKS * lanes))
        return min(lanes * max(1, tiles), program.chunk_size())

    def chunk_size(self) -> int:
        return self.size

    def _run(self, batch: Batch, under_way: dict[int, dict[str, Floats]]) -> Averages:
        state = self.sums.begin(batch.size) | {"leg": np.array(0)}
        if len(under_way.get(batch.first, {}).get("total", ())) == batch.size:
            state = under_way[batch.first]
        if batch.watch:
            batch.watch.note(int(state["leg"]) * self.leg * batch.size)
        for number in range(int(state["leg"]), len(self.legs)):
            start = Trajectories(state["total"], state["work"], state["fields"]) if number else None
            state = {name: a.copy() for name, a in state.items() if name != "fields"}
            observer = functools.partial(self.sums.add, batch, state)
            goes_on = number < len(self.legs) - 1
            end = self.legs[number].sample(batch._replace(step=number), goes_on, observer, start)
            state |= {"leg": np.array(number + 1), "total": end.work.copy()}
            if end.fields is not None:
                state["fields"] = end.fields
            if len(self.legs) > 1:
                under_way[batch.first] = state
        return self.sums.averages(batch, state, state["total"])

    def summary(self, under_way: dict[int, dict[str, Floats]], batch: Batch) -> Summary:
        """A *visit* is one stay. The last point has one, and every other point two."""
        chunk, turn, even = self._run(batch, under_way), self.points - 1, np.zeros(batch.size)
        assert chunk.squares is not None
        shape = (2 * turn + 1, WINDOWS, -1, batch.size)
        windows = chunk.columns[self.first :].reshape(shape)
        means, visited = windows.mean(1), windows[:, :, : self.plain]
        of_stays = [
            plain_means := means[:, : self.plain],
            plain_means**2,
            visited.var(1, ddof=1),
            chunk.squares[self.first :].reshape(shape)[:, :, : self.plain].mean(1),
            visited[:, 0] - visited[:, WINDOWS // 2 :].mean(1),
        ]
        arrivals = chunk.work[self.first :: WINDOWS]
        works = np.diff(np.concatenate([arrivals, chunk.total_work[None]]), axis=0, prepend=0)
        kept = {"there": works[: turn + 1], "back": works[:turn:-1], "work": arrivals[turn]}
        tallied = {
            "final": (even, np.concatenate([means[turn], chunk.profile])),
            "scan": (np.zeros((turn + 1, batch.size)), (means + means[::-1])[: turn + 1] / 2),
            "scan stays": (np.zeros((len(means), batch.size)), np.concatenate(of_stays, 1)),
            "scan ways": (
                np.zeros((turn + 1, batch.size)),
                (plain_means - plain_means[::-1])[: turn + 1],
            ),
        }
        if self.first:
            judged = self.flow.model.judged
            tallied |= {"drift": chunk.drift(judged), "memory": chunk.memory(judged)}
        return Summary(kept, tallied)

    @functools.cached_property
    def _legs_there(self) -> list[Program]:
        return self._legs(self.there)

    def at_the_turn(self, batch: Batch) -> Trajectories:
        """The fields at the end of the last point's stay. They need no weights."""
        end = None
        for number, leg in enumerate(self._legs_there):
            end = leg.sample(batch._replace(step=number), True, lambda records, fields: None, end)
        assert end is not None
        return end._replace(work=np.zeros(batch.size))
