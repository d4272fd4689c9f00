"""Checking that a fitted flow reaches the whole of its target.

Forward trajectories cannot show what a flow never reaches, and their ln Z is then too low. So
Markov chains sample the target, with no help from the flow, and the flow is run backward from
them. That gives the weight which a forward trajectory would have had on the same path.
"""

import math

import numpy as np

from snfrun.backends.program import stream_key
from snfrun.compute import verdict
from snfrun.compute.averages import Averager
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.sampling import Samples, sample
from snfrun.flow.quartic import QuarticCoupling
from snfrun.physics.observables import JUDGED
from snfrun.stats.jackknife import Estimate

DOUBLINGS = 4  # of the thermalisation, while the chains drift
SHARE_OF_STEPS = 0.25  # of those of the measurement, at most, for more than `check_samples`


def is_needed(engine: Engine) -> bool:
    layers = engine.flow.couplings
    if not len(layers):
        return False
    return engine.config.train.method == "fit" or isinstance(layers[0], QuarticCoupling)


def _log_ratio(forward: Samples) -> Estimate:
    """ln(Z/Z₀) at the end of the protocol, which in a scan along κ is the first point."""
    scanned = "scan_work" in forward.kept
    tally = forward.tallies["scan"].at(0) if scanned else forward.tallies["final"]
    return Estimate.of(tally.log_ratio())


def _sample(
    engine: Engine, hook: Hook, samples: dict[str, Samples], sweeps: int, forward_steps: int
) -> Samples:
    forward, least = samples["forward"], engine.config.measure.check_samples
    averager = Averager(engine, engine.flow.check_steps(sweeps), forward.columns[:JUDGED])

    # To see a missing share of the target as small as the error of ln Z takes about 1/error chains.
    wanted = 3 / max(_log_ratio(forward).error, 1e-12)
    affordable = SHARE_OF_STEPS * forward.total * forward_steps / averager.program.length
    fresh = Samples(max(least, int(min(wanted, affordable))), columns=forward.columns)
    check = samples.setdefault(f"check {sweeps}", fresh)
    key = stream_key(engine.streams.key("check"), sweeps)
    sample(engine, hook, "Checking the flow", averager.program, key, check, averager.work_and_drift)
    return check


def take(engine: Engine, hook: Hook, samples: dict[str, Samples], forward_steps: int) -> Samples:
    """After the forward trajectories. Its time counts as training."""

    def note_progress() -> None:
        for name, some in samples.items():
            if name.startswith("check "):
                hook.saved.measurement[name] = some.state()

    with hook.phase("train", note_progress):
        for doublings in range(DOUBLINGS + 1):
            sweeps = engine.config.measure.thermalisation * 2**doublings
            check = _sample(engine, hook, samples, sweeps, forward_steps)
            if not verdict.of_thermalisation(check.tallies["drift"], "")[1]:
                break
    return check


def missed_share(forward: Samples, check: Samples, floor: float) -> tuple[float, float]:
    """The share of the target that is out of the flow's reach, and the error of ln Z.

    A path is out of reach if one forward trajectory on it would move ln Z by more than its error.
    """
    log_ratio = _log_ratio(forward)
    error = max(log_ratio.error, floor, 1e-9)
    log_weights = check.kept["work"] - log_ratio.value  # the mean forward weight is then 1
    return float(np.mean(log_weights > math.log1p(forward.total * error))), error
