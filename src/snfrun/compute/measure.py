"""Measurement: the forward trajectories and, if asked for, a pilot and the reverse ones."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from snfrun.backends.program import AbandonedError, Batch, Program
from snfrun.base.arrays import Floats
from snfrun.base.text import duration
from snfrun.compute import checks, coverage
from snfrun.compute.averages import Averager, check_finite
from snfrun.compute.columns import all_columns
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.rounding import below_the_floor, log_z_floor
from snfrun.compute.sampling import Samples, Summary, batches, resumable, sample
from snfrun.compute.saved import Saved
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
        steps = self.flow.forward_steps(self.settings.scan, self.settings.stay)
        self.forward = Averager(engine, steps, self.columns)
        self.first_point = 2 if self.flow.starts_from_chain else 0
        self.samples: dict[str, Samples] = {}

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

    def _sample(
        self, name: str, total: int, program: Program, summarise: Callable[[Batch], Summary]
    ) -> Samples:
        bins = scan_bins(len(self.forward.counts) - self.first_point)
        samples = self.samples.setdefault(
            name, Samples(total, columns=self.columns, scan_bins=bins)
        )
        title = {"forward": "Measuring", "reverse": "Measuring in reverse", "pilot": "Pilot"}[name]
        key = self.engine.streams.key(name)
        sample(self.engine, self.hook, title, program, key, samples, summarise)
        return samples

    def _sample_forward(self, name: str, total: int) -> Samples:
        return self._sample(name, total, self.forward.program, self._forward_summary)

    def _sample_reverse(self, total: int) -> None:
        steps = self.flow.reverse_steps(self.settings.thermalisation, self.settings.stay)
        reverse = Averager(self.engine, steps, self.columns[: self.flow.model.judged])
        self._sample("reverse", total, reverse.program, reverse.work_and_drift)

    def _count_for(self, target: float) -> int:
        """From a pilot that is then thrown away, so that the stopping rule adds no bias."""
        began, fresh = time.monotonic(), "pilot" not in self.samples
        pilot = self._sample_forward(
            "pilot", min(self.settings.pilot_samples, self.settings.max_n_meas)
        )
        seconds, tally = time.monotonic() - began, pilot.tallies["final"]
        if checks.of_weights(pilot.kept["work"], tally)[1]:
            log.warning("The pilot is unreliable, so it cannot tell how many samples are needed.")
            return self.settings.n_meas
        floor = log_z_floor(self.engine, tally, self.columns) / self.flow.lattice.volume
        if target < floor:
            log.warning("%s", below_the_floor(target, floor))
            target = floor
        allowed = target * self.flow.lattice.volume / ERROR_MARGIN
        needed = math.ceil(safe_spread(tally.ess()) / allowed**2)
        count = max(self.settings.n_meas, min(needed, self.settings.max_n_meas))
        estimate = f", about {duration(seconds * count / pilot.total)}" if fresh else ""
        taking = "" if count == needed else f"; taking {count}"
        log.info("Δ(a²f) = %g needs %d samples%s%s.", target, needed, taking, estimate)
        return count

    def take(self) -> dict[str, Samples]:
        settings, count = self.settings, self.settings.n_meas
        with resumable(self.hook, "measure") as self.samples:
            if settings.target_error and settings.pilot_samples:
                count = self._count_for(settings.target_error)
            self._sample_forward("forward", count)
            if settings.reverse:
                self._sample_reverse(count)
        if len(self.flow.couplings):
            coverage.take(self.engine, self.hook, self.samples, self.forward.program.length)
        return self.samples

    def configs(self) -> Iterator[tuple[Floats, Floats]]:
        """The first `save_configs` final fields. Their streams are run again, so that no field
        need be held in memory or in a checkpoint."""
        key, total = self.engine.streams.key("forward"), self.samples["forward"].total
        return final_fields(
            self.engine, self.hook, self.forward.program, key, self.settings.save_configs, total
        )


def stored_columns(saved: Saved) -> list[str]:
    """What a measurement under way averages. It goes on with just those."""
    return next((samples["columns"] for samples in saved.measurement.values()), [])


def final_fields(
    engine: Engine, hook: Hook, program: Program, key: int, wanted: int, total: int
) -> Iterator[tuple[Floats, Floats]]:
    """Chunks of fields with their work: the first `wanted` of a stream of `total` trajectories."""

    def run(batch: Batch) -> tuple[Floats, Floats]:
        work, _, fields = program.sample(batch, True, lambda records, fields: None)
        assert fields is not None
        check_finite(batch, work)
        return engine.flow.model.shown(fields[: wanted - batch.first]), work[: wanted - batch.first]

    chunks = batches(program, key, 0, total)
    for chunk in engine.map(run, itertools.takewhile(lambda b: b.first < wanted, chunks), hook):
        if hook.told_to_stop():
            raise AbandonedError
        yield chunk
