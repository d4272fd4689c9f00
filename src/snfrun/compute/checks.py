"""The checks behind the verdict. Each gives its findings, with advice to the user."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.compute.verdict import Finding
from snfrun.stats import tails
from snfrun.stats.jackknife import Estimate, estimate_of
from snfrun.stats.pareto import pareto_k
from snfrun.stats.weights import Tally

# Above k = 0.5 the weights have no variance, and from about 0.7 error bars fail badly. The limit
# lies between the two because k̂ scatters.
MAX_PARETO_K = 0.6
LARGE_WEIGHT = 2.0  # times the mean. Below it, a heavy tail widens the error and is no doubt
MIN_EFFECTIVE_SAMPLES = 100
ENOUGH_CARRIERS, EVEN_ESS = 300, 0.75
MIN_FOR_A_MOMENT, PRECISE_MOMENT = 600, 0.02
MIN_OVERLAP = 10
MAX_MEMORY = 0.3
MIN_CHAIN_IN_TAU = 400
MAX_SIGMAS = 4.0
UNSEEN_TRAJECTORIES = 3.0  # a share of 4 × 3/N is missed by N samples once in 10⁵ runs
TAIL_MARGIN, SHOWS_A_TAIL = 4.0, 200

LONGER_FLOW = (
    "Raise n_sb (and n_ab with it). Near the transition or beyond, it takes hundreds of sweeps or "
    "more, with update=hybrid n_ab=0."
)
UNEVEN_AT_A_POINT = (
    f"At some points of the scan, the weights are too uneven or too few count. {LONGER_FLOW}"
)
FEW_CARRIERS = (
    "A few samples make most of its error, so the value may be off by far more than that. "
    "Take more samples, or a longer flow."
)
NEVER_VARIED = (
    "Every sample gave the same value, so its error of 0 says nothing of values that are rare."
)


def of_weights(work: Floats, tally: Tally) -> tuple[dict[str, Any], list[Finding]]:
    ess = estimate_of(tally.ess())
    k, effective, doubts = pareto_k(work), ess.value * len(work), []
    has_large_weight = -work.min() - tally.log_ratio()[0] > math.log(LARGE_WEIGHT)
    if k > MAX_PARETO_K and has_large_weight:
        doubts.append(
            f"A few weights dominate (Pareto k = {k:.2f}, limit {MAX_PARETO_K}), so the values "
            f"may be off by far more than their errors. {LONGER_FLOW}"
        )
    elif ess.error > ess.value:  # k̂ fits the whole tail, and misses one weight far beyond it
        doubts.append(
            "One trajectory makes most of the variance, so the errors are themselves unknown. "
            f"{LONGER_FLOW}"
        )
    elif are_uneven(tally):
        doubts.append(
            "A few trajectories make most of the variance, so the errors are themselves unknown. "
            f"{LONGER_FLOW}"
        )
    if effective < MIN_EFFECTIVE_SAMPLES:
        doubts.append(
            f"Only {effective:.0f} samples count, and {MIN_EFFECTIVE_SAMPLES} are needed. "
            "Raise measure.n_meas or n_sb."
        )
    return {"pareto_k": k, "n_eff": effective}, [Finding(doubt) for doubt in doubts]


def least_log_z_error(log_ratio: Floats, samples: int, spread: float = 0.0) -> Floats:
    """What the tails of w may hide, where the weights are so even that a rare one matters.

    `log_ratio` is a jackknife array, and `spread` the weights' relative spread in a larger sample.
    """
    if samples < SHOWS_A_TAIL:
        return np.zeros(log_ratio.shape[1:])
    hidden = np.maximum(TAIL_MARGIN * tails.largest_shift(log_ratio), spread / samples**0.5)
    return np.minimum(hidden, UNSEEN_TRAJECTORIES / samples)


def has_few_carriers(jackknife: Floats, samples: int, log_ratio: Floats | None = None) -> Floats:
    """More are needed where large values go with large weights, as the flow then samples them
    too rarely. `log_ratio` is the jackknife array of the weights' mean."""
    least: Any = min(max(1.5 * samples**0.5, 60), len(jackknife) / 8, MIN_EFFECTIVE_SAMPLES)
    if log_ratio is not None:
        aligned = log_ratio.reshape(log_ratio.shape + (1,) * (jackknife.ndim - log_ratio.ndim))
        unevenness = np.minimum(5 * samples * estimate_of(aligned).error ** 2, 1)  # 1 if ESS < 5/6
        together = unevenness * tails.correlation(jackknife, aligned)
        least = least * np.minimum(1 + 5 * together**2, 4)
    return tails.carriers(jackknife) < np.minimum(least, ENOUGH_CARRIERS)


def are_uneven(tally: Tally) -> Floats:
    """Whether few trajectories make the error of ln Z, among weights that differ much."""
    log_ratio, samples = tally.log_ratio(), int(tally.counts.sum())
    return has_few_carriers(log_ratio, samples, log_ratio) & (tally.ess()[0] < EVEN_ESS)


def may_lack_the_tail(moment: Floats, samples: int, log_ratio: Floats) -> Floats:
    """A small sample that lacks its tail looks well-behaved, and gives a high moment too low a
    value and far too small an error. Uneven weights count twice against it."""
    found, ess = estimate_of(moment), 1 / (1 + samples * estimate_of(log_ratio).error ** 2)
    return (samples * ess**2 < MIN_FOR_A_MOMENT) & (found.error > PRECISE_MOMENT * found.value)


def of_own_tail(
    jackknives: Sequence[Floats],
    samples: int,
    log_ratio: Floats | None = None,
    moment: Floats | None = None,
) -> dict[str, Floats]:
    """The doubts about an estimate, each with the elements that it touches.

    `jackknives` holds its own array, and then those of the averages that it is made of. A high
    moment also has the array of its size.
    """
    constant = [np.ptp(array, axis=0) <= 1e-13 * np.abs(array[0]) for array in jackknives]
    few = [has_few_carriers(array, samples, log_ratio) for array in jackknives]
    if moment is not None and log_ratio is not None:
        few[0] = few[0] | may_lack_the_tail(moment, samples, log_ratio)
    return {NEVER_VARIED: constant[0], FEW_CARRIERS: np.any(few & ~np.array(constant), axis=0)}


def of_thermalisation(drift: Tally, key: str) -> tuple[float, list[Finding]]:
    """In equilibrium no observable changes over the second half of the chains."""
    change = estimate_of(drift.averages())
    sigmas = float(np.max(np.abs(change.value) / np.maximum(change.error, 1e-300)))
    if sigmas <= MAX_SIGMAS:
        return sigmas, []
    return sigmas, [Finding(f"The Markov chains still drift, by {sigmas:.0f}σ. Double {key}.")]


def of_memory(memory: Tally, key: str) -> list[Finding]:
    """A frozen mode does not drift either, but a chain ends as it was half-way."""
    x, y, xx, yy, xy = np.split(memory.averages()[0], 5)
    spread = np.sqrt(np.maximum((xx - x * x) * (yy - y * y), 1e-300))
    varies = yy - y * y > 1e-12 * yy
    correlation = np.max((xy - x * y) / spread, initial=0, where=varies)
    if correlation <= MAX_MEMORY + MAX_SIGMAS / memory.counts.sum() ** 0.5:
        return []
    doubt = f"The Markov chains end much as they were half-way (correlation {correlation:.2f})"
    return [Finding(f"{doubt}, so they may not be in equilibrium. Double {key}.")]


def sigmas_apart(one: Estimate, other: Estimate) -> Any:
    return abs(one.value - other.value) / np.maximum(np.hypot(one.error, other.error), 1e-9)


def of_agreement(sigmas: float) -> list[Finding]:
    if sigmas <= MAX_SIGMAS:
        return []
    return [Finding(f"Forward and reverse disagree by {sigmas:.1f}σ. {LONGER_FLOW}")]


def of_overlap(samples: float) -> list[Finding]:
    if samples >= MIN_OVERLAP:
        return []
    doubt = "The forward and reverse work hardly overlap, so no estimate holds."
    return [Finding(f"{doubt} {LONGER_FLOW}")]


def of_coverage(missed: float, error: float) -> list[Finding]:
    """Missing a share of the target lowers ln Z by about that share."""
    if missed <= error:
        return []
    doubt = (
        f"The flow does not reach {100 * missed:.2g} % of the target, as reverse trajectories "
        "show, so ln Z is too low."
    )
    return [Finding(f"{doubt} {LONGER_FLOW}")]


def of_chain(tau: float, steps: int) -> list[Finding]:
    if steps >= MIN_CHAIN_IN_TAU * tau:
        return []
    doubt = f"The Metropolis–Hastings chain is too short for τ = {tau:.1f}. Raise measure.n_meas."
    return [Finding(doubt)]
