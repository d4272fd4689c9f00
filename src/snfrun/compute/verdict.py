"""Whether a result can be trusted. Each check gives its doubts as advice to the user."""

import math
from typing import Any

import numpy as np

from snfrun.arrays import Floats
from snfrun.stats.jackknife import Estimate
from snfrun.stats.pareto import pareto_k
from snfrun.stats.weights import Tally

# Above k = 0.5 the weights have no variance, and from about 0.7 error bars fail badly. The limit
# lies between the two because k̂ scatters.
MAX_PARETO_K = 0.6
MIN_EFFECTIVE_SAMPLES = 100
MIN_OVERLAP = 10
MIN_CHAIN_IN_TAU = 400
MAX_SIGMAS = 4.0

LONGER_FLOW = (
    "Raise n_sb (and n_ab with it). Near the transition or beyond, it takes hundreds of sweeps or "
    "more, and the best flow there is prior=free_field update=hybrid n_ab=0."
)


def of_weights(work: Floats, tally: Tally) -> tuple[dict[str, Any], list[str]]:
    ess = Estimate.of(tally.ess())
    k, effective, doubts = pareto_k(work), ess.value * len(work), []
    if k > MAX_PARETO_K:
        doubts.append(
            f"A few weights dominate (Pareto k = {k:.2f}, limit {MAX_PARETO_K}), so the values "
            f"may be off by far more than their errors. {LONGER_FLOW}"
        )
    elif ess.error > ess.value:  # k̂ fits the whole tail, and misses one weight far beyond it
        doubts.append(
            "One trajectory makes most of the variance, so the errors are themselves unknown. "
            f"{LONGER_FLOW}"
        )
    if effective < MIN_EFFECTIVE_SAMPLES:
        doubts.append(
            f"Only {effective:.0f} samples count, and {MIN_EFFECTIVE_SAMPLES} are needed. "
            "Raise measure.n_meas or n_sb."
        )
    return {"pareto_k": k, "n_eff": effective}, doubts


def of_thermalisation(drift: Tally, key: str) -> tuple[float, list[str]]:
    """In equilibrium no observable changes over the second half of the chains."""
    change = Estimate.of(drift.averages())
    sigmas = float(np.max(np.abs(change.value) / np.maximum(change.error, 1e-300)))
    if sigmas <= MAX_SIGMAS:
        return sigmas, []
    return sigmas, [f"The Markov chains still drift, by {sigmas:.0f}σ. Double {key}."]


def of_agreement(forward: Estimate, reverse: Estimate) -> tuple[float, list[str]]:
    sigmas = abs(forward.value - reverse.value) / max(
        math.hypot(forward.error, reverse.error), 1e-9
    )
    if sigmas <= MAX_SIGMAS:
        return sigmas, []
    return sigmas, [f"Forward and reverse disagree by {sigmas:.1f}σ. {LONGER_FLOW}"]


def of_overlap(samples: float) -> list[str]:
    if samples >= MIN_OVERLAP:
        return []
    return [f"The forward and reverse work hardly overlap, so no estimate holds. {LONGER_FLOW}"]


def of_coverage(missed: float, error: float) -> list[str]:
    """Missing a share of the target lowers ln Z by about that share."""
    if missed <= error:
        return []
    return [
        f"The flow does not reach {100 * missed:.2g} % of the target, as reverse trajectories "
        f"show, so ln Z is too low. {LONGER_FLOW}"
    ]


def below_the_floor(target: float, floor: float) -> str:
    return (
        f"measure.target_error={target:g} is below {floor:.2g}, the least error that rounding "
        "allows here, and more samples cannot help. Use dtype=float64."
    )


def of_chain(tau: float, steps: int) -> list[str]:
    if steps >= MIN_CHAIN_IN_TAU * tau:
        return []
    return [f"The Metropolis–Hastings chain is too short for τ = {tau:.1f}. Raise measure.n_meas."]
