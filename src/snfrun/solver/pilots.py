"""Short runs whose samples are thrown away. Only a few numbers of each are kept."""

import contextlib
import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from snfrun.backends.program import stream_key
from snfrun.compute.analysis import analyse
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Advance, Hook
from snfrun.compute.measure import Measurement, safe_spread
from snfrun.compute.prepare import prepare
from snfrun.compute.saved import Saved
from snfrun.flow.protocols import AdaptiveProtocol
from snfrun.schema.settings import Config, without_execution
from snfrun.solver import cost
from snfrun.solver.wish import changed
from snfrun.words.notation import describe_flow, lattice_name

log = logging.getLogger(__name__)

_PLAIN_MEASUREMENT = {
    "measure.scan": False,
    "measure.reverse": False,
    "measure.independence_mh": False,
    "measure.save_configs": 0,
    "measure.target_error": None,
    "measure.minutes": None,
    "measure.extended": None,
}


class Outcome(NamedTuple):
    variance: float  # Var w; of round trips, the gap between their bounds, which is about the same
    spread: float  # N Δ(ln Z)², on the safe side
    reliable: bool
    log_z: list[float]  # at each point
    errors: list[float]
    floor: float  # the least error of ln Z that rounding allows
    knots: list[float] | None  # of an adaptive protocol
    seconds_per_work: float  # of one busy worker, by the clock: never for choosing a flow
    chunk: int = 1  # the trajectories that a worker takes at a time
    workers: int = 1  # of all ranks
    lanes: int = 1  # the fewest trajectories that keep a worker busy
    unsettled: bool = False  # whether its chains were out of equilibrium
    tau: float = 0.0  # of round trips: the longest autocorrelation time, in blocks
    target_spread: float = 0.0  # N Δ² of the observable that a target is for

    def seconds(self, work: float, samples: int) -> float:
        """For a run of so many trajectories, which may fill more workers than the pilot did."""
        return work * self.seconds_per_work * cost.busiest_share(samples, self.chunk, self.workers)


class _PilotHook(Hook):
    """Stops with its caller, and keeps its progress to itself."""

    def __init__(self, caller: Hook, saved: Saved) -> None:
        super().__init__(saved, caller.ranks)
        self.caller = caller

    def progress(
        self, title: str, start: int, total: int, quietly: bool = False
    ) -> contextlib.AbstractContextManager[Advance]:
        return self.caller.progress("Pilot", start, total, quietly=True)

    def told_to_stop(self) -> bool:
        return self.caller.told_to_stop()

    def tick(self) -> None:
        self.caller.tick()


def _run(config: Config, hook: Hook) -> Outcome:
    flow = build_flow(config)
    if hook.saved.protocol:
        flow.protocol.load_state_dict(hook.saved.protocol)
    with contextlib.closing(Engine(config, flow, pilot=True)) as engine:
        prepare(engine, hook, training=config.n_ab > 0)
        measurement = Measurement(engine, hook)
        analysis = analyse(engine, measurement.take())
    estimates, log_z = analysis.estimates, analysis.at_each_point("log_z")
    protocol, variance = flow.protocol, float(estimates["work_variance"].value)
    if config.measure.round_trip:  # each of these tells the same, within its noise
        back = analysis.datasets["reverse_work"].var(ddof=1)
        variance = float(variance + back + 2 * max(analysis.evidence["gap"], 0)) / 4
        # A lag during short stays cancels by the last point, but biases those in the middle.
        lagging = np.r_[~analysis.verdict.reliable[:-1], False]
        log_z = replace(log_z, error=np.where(lagging, np.inf, log_z.error))
    seconds = max(hook.ranks.gather(hook.saved.seconds["measure"]))
    samples, chunk = config.measure.n_meas, measurement.program.chunk_size()
    workers = hook.ranks.size * min(hook.ranks.gather(engine.workers))
    busiest = samples * cost.busiest_share(samples, chunk, workers)
    aim, ess = analysis.at_each_point(config.measure.target_of), estimates["ess"].jackknife
    assert ess is not None
    return Outcome(
        variance,
        safe_spread(ess),
        bool(analysis.diagnostics["reliable"]),
        log_z.value.tolist(),
        log_z.error.tolist(),
        analysis.floor,
        protocol.fractions[1:-1].tolist() if isinstance(protocol, AdaptiveProtocol) else None,
        seconds / (busiest * cost.of_trajectory(config)),
        chunk,
        workers,
        measurement.lanes,
        analysis.unsettled,
        analysis.evidence.get("tau_int", 0.0),
        samples * float(np.nanmax(aim.error, initial=0)) ** 2,
    )


class Pilots:
    def __init__(self, hook: Hook, state: dict[str, Any]) -> None:
        """`state` is saved with the run: the finished pilots, and the one under way."""
        self.hook, self.outcomes = hook, state.setdefault("pilots", {})
        self.under_way = state.setdefault("under_way", {})

    def _resumed(self, key: str, config: Config) -> Outcome:
        """A pilot that trains is short, and starts again, as its weights are not saved."""
        hook = _PilotHook(self.hook, Saved(**self.under_way.get(key, {})))

        def note_progress() -> None:
            hook.update_saved()
            self.under_way[key] = (
                {} if config.n_ab and config.train.steps else dict(vars(hook.saved))
            )

        with self.hook.phase("pilots", note_progress):
            outcome = _run(config, hook)
        self.under_way.clear()
        return outcome

    def run(self, config: Config, samples: int, title: str = "Pilot", stay: int = 0) -> Outcome:
        sizes = {"measure.n_meas": samples, "measure.stay": stay}
        config = changed(config, _PLAIN_MEASUREMENT | sizes)
        key = str(stream_key(without_execution(config.as_dict())))
        if key not in self.outcomes:
            outcome = self._resumed(key, config)
            self.outcomes[key] = list(outcome)
            flow = f"{lattice_name(vars(config.lattice))}, {describe_flow(config.as_dict())}"
            log.info("%s: %s, %d samples: Var w = %.3g", title, flow, samples, outcome.variance)
        return Outcome(*self.outcomes[key])
