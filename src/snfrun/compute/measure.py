"""Measurement: the forward trajectories and, if asked for, a pilot and the reverse ones."""

import itertools
import logging
import math
import time
from collections.abc import Iterator

import numpy as np

from snfrun.arrays import Floats
from snfrun.backends.program import Program, Trajectories
from snfrun.compute import verdict
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.sampling import Samples, Summary, batches, resumable, sample
from snfrun.notation import duration
from snfrun.physics import observables
from snfrun.physics.action import Action
from snfrun.physics.lattice import Lattice
from snfrun.stats.jackknife import Estimate

log = logging.getLogger(__name__)

PILOT_SAMPLES = 50_000
ERROR_MARGIN = 1.1  # over four times the 2.2 % by which a jackknife error scatters


def _drift(chunk: Trajectories, action: Action, lattice: Lattice) -> tuple[Floats, Floats]:
    """How each chain changed over the second half of its thermalisation."""
    half_way, end = (observables.primaries(record, action, lattice) for record in chunk.records[:2])
    return np.zeros_like(chunk.work), end - half_way


class Measurement:
    def __init__(self, engine: Engine, hook: Hook) -> None:
        self.engine, self.hook = engine, hook
        self.flow, self.settings = engine.flow, engine.config.measure
        self.actions = self.flow.actions()
        self.program = engine.program(self.flow.forward_steps(self.settings.scan))
        self.samples: dict[str, Samples] = {}

    def _forward_summary(self, chunk: Trajectories) -> Summary:
        lattice, final = self.flow.lattice, chunk.records[-1]
        primaries = observables.primaries(final, self.flow.target, lattice)
        values = np.concatenate([primaries, observables.correlator(final, lattice)])
        kept, tallied = {"work": chunk.work}, {"final": (chunk.work, values)}
        if self.settings.independence_mh:
            kept["primaries"] = primaries
        if self.settings.scan:
            for stage, record in enumerate(chunk.records[1 - len(self.actions) :], 1):
                at_stage = observables.primaries(record, self.actions[stage], lattice)
                tallied[f"stage {stage}"] = observables.work_of(record), at_stage
        if self.flow.prior.thermalisation:
            tallied["drift"] = _drift(chunk, self.flow.prior.action, lattice)
        return Summary(kept, tallied)

    def _reverse_summary(self, chunk: Trajectories) -> Summary:
        drift = _drift(chunk, self.flow.target, self.flow.lattice)
        return Summary({"work": chunk.work}, {"drift": drift})

    def _sample(self, name: str, program: Program, total: int) -> Samples:
        samples = self.samples.setdefault(name, Samples(total))
        title = {"forward": "Measuring", "reverse": "Measuring in reverse", "pilot": "Pilot"}[name]
        summary = self._reverse_summary if name == "reverse" else self._forward_summary
        sample(
            self.engine, self.hook, title, program, self.engine.streams.key(name), samples, summary
        )
        return samples

    def _count_for(self, target: float) -> int:
        """From a pilot that is then thrown away, so that the stopping rule adds no bias."""
        began, fresh = time.monotonic(), "pilot" not in self.samples
        pilot = self._sample("pilot", self.program, min(PILOT_SAMPLES, self.settings.max_n_meas))
        seconds, tally = time.monotonic() - began, pilot.tallies["final"]
        if verdict.of_weights(pilot.kept["work"], tally)[1]:
            log.warning("The pilot is unreliable, so it cannot tell how many samples are needed.")
            return self.settings.n_meas
        variance = Estimate.of(1 / tally.ess() - 1)  # N Δ(ln Z)²
        allowed = target * self.flow.lattice.volume / ERROR_MARGIN
        needed = max(0, math.ceil((variance.value + 3 * variance.error) / allowed**2))
        count = max(self.settings.n_meas, min(needed, self.settings.max_n_meas))
        estimate = f", about {duration(seconds * count / pilot.total)}" if fresh else ""
        log.info("Δ(a²f) = %g needs %d samples; taking %d%s.", target, needed, count, estimate)
        return count

    def take(self) -> dict[str, Samples]:
        engine, settings = self.engine, self.settings
        with resumable(self.hook, "measure") as self.samples:
            target = settings.target_error
            count = self._count_for(target) if target else settings.n_meas
            self._sample("forward", self.program, count)
            if settings.reverse:
                steps = self.flow.reverse_steps(settings.thermalisation)
                self._sample("reverse", engine.program(steps), count)
        return self.samples

    def configs(self) -> Iterator[tuple[Floats, Floats]]:
        """The first `save_configs` final fields. Their streams are run again, so that no field
        need be held in memory or in a checkpoint."""
        wanted, engine = self.settings.save_configs, self.engine
        chunks = batches(
            self.program, engine.streams.key("forward"), 0, self.samples["forward"].total
        )
        needed = itertools.takewhile(lambda batch: batch.first < wanted, chunks)
        done = 0
        for chunk in engine.map(lambda batch: self.program.sample(batch, True), needed):
            assert chunk.fields is not None
            yield chunk.fields[: wanted - done], chunk.work[: wanted - done]
            done += len(chunk.work)
