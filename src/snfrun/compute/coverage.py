"""Looking for what the trajectories of a flow with layers have missed.

Forward trajectories cannot show what a flow never reaches, and their ln Z is then too low. So
Markov chains sample the target, with no help from the flow, and the flow is run backward from
them. That gives the weight which a forward trajectory would have had on the same path.

A nearly perfect flow has its variance in rare trajectories, which a short run may not hold. So many
more are run, for their spread alone.
"""

import math

import numpy as np

from snfrun.backends.program import Batch, stream_key
from snfrun.base.arrays import Floats
from snfrun.compute import checks
from snfrun.compute.averages import Averager, Averages, check_finite
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.samples import Samples
from snfrun.compute.sampling import Summary, sample
from snfrun.flow.flow import Flow
from snfrun.stats.jackknife import Estimate, estimate_of

DOUBLINGS = 4  # of the thermalisation, while the chains drift
SHARE_OF_STEPS = 0.25  # of those of the measurement, at most, for more than `check_samples`
PHASE_CHAINS, HUGE = 64, 1e20
SPREAD_SITES = 2**21  # trajectories × the numbers of a field, in which to look for rare ones


class _Chains(Averager):
    """A chain that runs away to infinity is beyond the flow's reach. It costs no result."""

    def add(
        self, batch: Batch, state: dict[str, Floats], records: Floats, fields: Floats | None
    ) -> None:
        super().add(batch, state, np.nan_to_num(records).clip(-HUGE, HUGE), fields)

    def averages(self, batch: Batch, state: dict[str, Floats], total: Floats) -> Averages:
        return super().averages(batch, state, np.where(np.isfinite(total), total, HUGE))


def _log_ratio(flow: Flow, forward: Samples) -> Estimate:
    """ln(Z/Z₀) after the last layer. In a scan that is the first point, unless layers follow it."""
    scanned = "scan_work" in forward.kept and not flow.couplings.follow_scans
    tally = forward.tallies["scan"].at(0) if scanned else forward.tallies["final"]
    return estimate_of(tally.log_ratio())


def _sample_back(
    engine: Engine, hook: Hook, samples: dict[str, Samples], sweeps: int, forward_steps: int
) -> Samples:
    forward, least = samples["forward"], engine.config.measure.check_samples
    averager = _Chains(
        engine, engine.flow.check_steps(sweeps), forward.columns[: engine.flow.model.judged]
    )

    # To see a missing share of the target as small as the error of ln Z takes about 1/error chains.
    wanted = 3 / max(_log_ratio(engine.flow, forward).error, 1e-12)
    affordable = SHARE_OF_STEPS * forward.total * forward_steps / averager.program.length
    fresh = Samples(max(least, int(min(wanted, affordable))), columns=forward.columns)
    check = samples.setdefault(f"check {sweeps}", fresh)
    key = stream_key(engine.streams.key("check"), sweeps)
    sample(engine, hook, "Checking the flow", averager.program, key, check, averager.work_and_drift)
    return check


def _sample_spread(engine: Engine, hook: Hook, samples: dict[str, Samples]) -> None:
    forward, count = samples["forward"], SPREAD_SITES // engine.flow.model.size
    nearly_perfect = (
        _log_ratio(engine.flow, forward).error < checks.UNSEEN_TRAJECTORIES / forward.total
    )
    if not nearly_perfect or not checks.SHOWS_A_TAIL <= forward.total <= count / 2:
        return
    program = engine.program(engine.flow.training_steps())

    def tallied(batch: Batch) -> Summary:
        work = program.sample(batch).work
        check_finite(batch, work)
        return Summary({}, {"final": (work, np.empty((0, batch.size)))})

    more = samples.setdefault("check spread", Samples(count, columns=forward.columns))
    sample(engine, hook, "Checking the error", program, engine.streams.key("spread"), more, tallied)


def take(engine: Engine, hook: Hook, samples: dict[str, Samples], forward_steps: int) -> None:
    """After the forward trajectories, add the samples named "check". This counts as training."""

    def note_progress() -> None:
        for name, some in samples.items():
            if name.startswith("check "):
                hook.saved.measurement[name] = some.state()

    with hook.phase("train", note_progress):
        for doublings in range(DOUBLINGS + 1):
            sweeps = engine.config.measure.thermalisation * 2**doublings
            samples["check"] = _sample_back(engine, hook, samples, sweeps, forward_steps)
            if not checks.of_thermalisation(samples["check"].tallies["drift"], "")[1]:
                break
        if len(engine.flow.couplings):
            _sample_spread(engine, hook, samples)


def take_phases(engine: Engine, hook: Hook, samples: dict[str, Samples]) -> None:
    """Round trips may all turn in one metastable phase. Chains that start in both would show it."""
    flow, columns = engine.flow, samples["forward"].columns
    steps = flow.start(flow.model.chain(flow.points[-1], engine.config.stay), check=True)
    averager = _Chains(engine, steps, columns[: flow.model.judged])

    def tallied(batch: Batch) -> Summary:
        return Summary({}, {"final": (np.zeros(batch.size), averager(batch).columns[-1])})

    chains = samples.setdefault("check phases", Samples(PHASE_CHAINS, columns=columns))
    key = engine.streams.key("check")
    sample(engine, hook, "Checking the phases", averager.program, key, chains, tallied)


def take_ways_back(engine: Engine, hook: Hook, samples: dict[str, Samples]) -> None:
    """Round trips come back from where their layers led them. Chains come from everywhere."""
    flow, columns = engine.flow, samples["forward"].columns
    steps = flow.check_steps(engine.config.measure.thermalisation)
    averager = _Chains(engine, steps, columns[: flow.model.judged])
    count, key = engine.config.measure.check_samples, stream_key(engine.streams.key("check"), 0)
    count = min(count, max(PHASE_CHAINS, samples["forward"].total))
    chains = samples.setdefault("check ways", Samples(count, columns=columns))
    program = averager.program
    sample(engine, hook, "Checking the flow", program, key, chains, averager.work_and_drift)


def spread(samples: dict[str, Samples]) -> float:
    """That of the weights, relative to their mean, if more trajectories were run to find it."""
    if "check spread" not in samples:
        return 0.0
    return math.sqrt(max(1 / samples["check spread"].tallies["final"].ess()[0] - 1, 0))


def missed_share(
    flow: Flow, samples: dict[str, Samples], least_error: float
) -> tuple[float, float]:
    """The share of the target that is out of the flow's reach, and the error of ln Z.

    A path is out of reach if one forward trajectory on it would move ln Z by more than its error.
    """
    log_ratio = _log_ratio(flow, samples["forward"])
    error = max(log_ratio.error, least_error, 1e-9)
    log_weights = samples["check"].kept["work"] - log_ratio.value  # the mean forward weight is 1
    return float(np.mean(log_weights > math.log1p(samples["forward"].total * error))), error
