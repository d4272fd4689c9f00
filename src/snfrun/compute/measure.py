"""Measurement: the forward trajectories and, if asked for, a pilot and the reverse ones."""

import functools
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from snfrun.backends.program import AbandonedError, Batch, Program, Trajectories
from snfrun.base.arrays import Floats
from snfrun.base.text import duration
from snfrun.compute import coverage
from snfrun.compute.analysis import analyse
from snfrun.compute.averages import Averager, check_finite
from snfrun.compute.columns import all_columns
from snfrun.compute.engine import Engine
from snfrun.compute.estimates import LOG_Z_NAMES
from snfrun.compute.hook import Hook
from snfrun.compute.rounding import below_the_floor
from snfrun.compute.samples import Samples
from snfrun.compute.sampling import Chunked, Summary, batches, resumable, sample
from snfrun.compute.saved import Saved
from snfrun.compute.trips import Trips
from snfrun.stats.jackknife import MAX_BINS, estimate_of

log = logging.getLogger(__name__)

ERROR_MARGIN = 1.1  # over four times the 2.2 % by which a jackknife error scatters
SCAN_CELLS, MIN_BINS = 500_000, 20  # a long scan has fewer jackknife bins, to stay small


def scan_bins(points: int) -> int:
    """A divisor of MAX_BINS, so that each is made of whole bins of the other estimates."""
    most = max(SCAN_CELLS // points, MIN_BINS)
    return max(n for n in range(1, MAX_BINS + 1) if MAX_BINS % n == 0 and n <= most)


def safe_spread(ess: Floats) -> float:
    """N Δ(ln Z)², plus three of its own errors, from the jackknife array of a pilot's ESS."""
    spread = estimate_of(1 / ess - 1)
    return max(0.0, float(spread.value + 3 * spread.error))


class Measurement:
    def __init__(self, engine: Engine, hook: Hook) -> None:
        self.engine, self.hook = engine, hook
        self.flow, self.settings = engine.flow, engine.config.measure
        self.columns = stored_columns(hook.saved) or all_columns(self.flow.model)
        self.first_point = 2 if self.flow.starts_from_chain else 0
        self.samples: dict[str, Samples] = {}
        self.lanes = max(hook.ranks.gather(engine.lanes))  # all ranks must cut the same chunks
        self.trips = Trips(engine, self.columns, self.lanes) if self.settings.round_trip else None
        if self.trips is None:
            steps = self.flow.forward_steps(self.settings.scan, self.settings.stay)
            self.forward = Averager(engine, steps, self.columns)
        self.program: Chunked = self.trips or self.forward.program

    def _forward_summary(self, batch: Batch) -> Summary:
        chunk, points = self.forward(batch), slice(self.first_point, None)
        work, final = chunk.total_work, chunk.columns[-1]
        kept, tallied = {"work": work}, {"final": (work, np.concatenate([final, chunk.profile]))}
        if self.settings.independence_mh:
            kept["primaries"] = final
        if self.settings.scan or self.engine.config.scan.at:
            tallied["scan"] = chunk.work[points], chunk.columns[points]
        if self.engine.config.scan.at:
            kept["scan_work"] = chunk.work[points]
        if self.flow.starts_from_chain:
            tallied["memory"] = chunk.memory(self.flow.model.judged)
            tallied["drift"] = chunk.drift(self.flow.model.judged)
        return Summary(kept, tallied)

    def _samples(self, name: str, total: int) -> Samples:
        if name not in self.samples:
            points = max(self.flow.n_sb, 1) if self.settings.scan else len(self.flow.points)
            earlier = [] if name == "pilot" else self.settings.earlier_counts
            self.samples[name] = Samples(total, MAX_BINS, self.columns, scan_bins(points), earlier)
        elif self.samples[name].total < total:
            self.samples[name] = self.samples[name].grown(total)
            for check in [name for name in self.samples if name.startswith("check")]:
                del self.samples[check]  # a more precise result needs a finer one
        return self.samples[name]

    def _sample(
        self, name: str, total: int, program: Chunked, summarise: Callable[[Batch], Summary]
    ) -> Samples:
        title = {"forward": "Measuring", "reverse": "Measuring in reverse", "pilot": "Pilot"}[name]
        samples, key = self._samples(name, total), self.engine.streams.key(name)
        sample(self.engine, self.hook, title, program, key, samples, summarise, bool(self.trips))
        return samples

    def _sample_forward(self, name: str, total: int) -> Samples:
        if self.trips is None:
            return self._sample(name, total, self.program, self._forward_summary)
        summarise = functools.partial(self.trips.summary, self._samples(name, total).under_way)
        return self._sample(name, total, self.program, summarise)

    def _sample_reverse(self, total: int) -> None:
        steps = self.flow.reverse_steps(self.settings.thermalisation, self.settings.stay)
        reverse = Averager(self.engine, steps, self.columns[: self.flow.model.judged])
        self._sample("reverse", total, reverse.program, reverse.work_and_drift)

    def _needed(self, target: float, pilot: Samples) -> int | None:
        """None if the pilot cannot tell."""
        found, name = analyse(self.engine, {"forward": pilot}), self.settings.target_of
        if not found.diagnostics["reliable"]:
            return None
        if name.removeprefix("delta_") in LOG_Z_NAMES:
            unit = self.flow.lattice.volume if name.endswith("free_energy") else 1
            if target * unit < found.floor:
                log.warning("%s", below_the_floor(target, found.floor / unit))
                target = found.floor / unit
            if self.trips and target * unit < (bias := found.floors.max()):
                log.warning("No number of trips brings Δ ln Z below %.2g. Take longer ones.", bias)
                target = bias / unit
            if not self.trips:
                allowed = target * unit / ERROR_MARGIN
                return math.ceil(safe_spread(pilot.tallies["final"].ess()) / allowed**2)
        error = np.nanmax(found.at_each_point(name).error, initial=0)
        on_the_safe_side = pilot.total * (1 + 3 / pilot.total**0.5)
        return math.ceil(on_the_safe_side * (ERROR_MARGIN * error / target) ** 2)

    def _count_for(self, target: float) -> int:
        """From a pilot that is then thrown away, so that the stopping rule adds no bias."""
        settings, began = self.settings, time.monotonic()
        fresh, size = "pilot" not in self.samples, min(settings.pilot_samples, settings.max_n_meas)
        if not fresh:
            size = self.samples["pilot"].total
        elif self.trips:  # they are few and long
            size = min(size, int(settings.extended[0][0]) if settings.extended else settings.n_meas)
        pilot = self._sample_forward("pilot", size)
        seconds = time.monotonic() - began
        if (needed := self._needed(target, pilot)) is None:
            log.warning("The pilot is unreliable, so it cannot tell how many samples are needed.")
            return settings.n_meas
        count = max(settings.n_meas, min(needed, settings.max_n_meas))
        estimate = f", about {duration(seconds * count / pilot.total)}" if fresh else ""
        taking = "" if count == needed else f"; taking {count}"
        log.info("An error of %g needs %d samples%s%s.", target, needed, taking, estimate)
        return count

    def _check_trips(self) -> None:
        """Layers that work untrained cannot learn to drop a mode."""
        if self.flow.model.may_be_metastable:
            coverage.take_phases(self.engine, self.hook, self.samples)
        if len(self.flow.couplings) and not self.flow.model.description.portable_layers:
            coverage.take_ways_back(self.engine, self.hook, self.samples)

    def take(self) -> dict[str, Samples]:
        settings, count = self.settings, self.settings.n_meas
        with resumable(self.hook, "measure") as self.samples:
            if settings.target_error and settings.pilot_samples:
                count = self._count_for(settings.target_error)
            count = max([count, *settings.earlier_counts])
            self._sample_forward("forward", count)
            if settings.reverse:
                self._sample_reverse(count)
            if self.trips:
                self._check_trips()
        may_miss_modes = len(self.flow.couplings) or self.flow.model.may_be_metastable
        untrained_pilot = self.engine.is_pilot and not self.engine.config.train.steps
        if may_miss_modes and not (self.trips or untrained_pilot):
            coverage.take(self.engine, self.hook, self.samples, self.program.length)
        return self.samples

    def configs(self) -> Iterator[tuple[Floats, Floats]]:
        """The first `save_configs` final fields. Their streams are run again, so that no field
        need be held in memory or in a checkpoint."""
        key, ends = self.engine.streams.key("forward"), self.samples["forward"].ends
        run = self.trips.at_the_turn if self.trips else with_fields(self.forward.program)
        chunks = batches(self.program, key, 0, ends)
        return final_fields(self.engine, self.hook, run, chunks, self.settings.save_configs)


def stored_columns(saved: Saved) -> list[str]:
    """What a measurement under way averages. It goes on with just those."""
    return next((samples["columns"] for samples in saved.measurement.values()), [])


def with_fields(program: Program) -> Callable[[Batch], Trajectories]:
    return lambda batch: program.sample(batch, True, lambda records, fields: None)


def final_fields(
    engine: Engine,
    hook: Hook,
    sampled: Callable[[Batch], Trajectories],
    chunks: Iterable[Batch],
    wanted: int,
) -> Iterator[tuple[Floats, Floats]]:
    """The fields of the first `wanted` trajectories with their work, a chunk at a time."""

    def run(batch: Batch) -> tuple[Floats, Floats]:
        work, _, fields = sampled(batch)
        assert fields is not None
        check_finite(batch, work)
        return engine.flow.model.shown(fields[: wanted - batch.first]), work[: wanted - batch.first]

    for chunk in engine.map(run, itertools.takewhile(lambda b: b.first < wanted, chunks), hook):
        if hook.told_to_stop():
            raise AbandonedError
        yield chunk
