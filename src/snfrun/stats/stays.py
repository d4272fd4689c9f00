"""Whether independent chains are in equilibrium, from the windows of their stays."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, stdtrit

from snfrun.base.arrays import Floats
from snfrun.stats.jackknife import estimate_of

FALSE_ALARMS = 2e-5  # the chance of one, for a quantity and a check
MAX_RATIO = 2.5  # reached when a window is about as long as the autocorrelation time
# Neighbouring windows are correlated, which raises the ratio by about this slope times τ/window.
# That is allowed for as far as a sound stay goes, whose windows last three τ.
SLOPE, LONGEST_TAU = 1.4, 1 / 3


class Stays(NamedTuple):
    """Each is (point, quantity)."""

    r_hat: Floats  # Gelman and Rubin's, of the windows' means
    slow: Floats  # whether chains differ far more than the windows of one do, or still drift
    drifts: Floats
    tau: Floats  # the integrated autocorrelation time in windows, if that is well below ½


def differs_from_zero(jackknife: Floats, chains: int) -> Floats:
    """By Student's test. Its first axis after the bins is that of the points."""
    found, chance = estimate_of(jackknife), FALSE_ALARMS / jackknife.shape[1]
    return np.abs(found.value) > -stdtrit(chains - 1, chance / 2) * found.error + 1e-300


def judge(moments: Floats, chains: int, windows: int) -> Stays:
    """`moments` is a jackknife array (bin, visit, 5 × quantity) of means over the chains: of a
    chain's mean, of its square, of the variance of its windows, of a record's square, and of the
    first window less the later ones. The visits run there and back."""
    mean, square, within, record_square, drift = np.split(moments, 5, -1)

    def by_point(array: Floats) -> Floats:
        return (array + array[::-1])[: len(array) // 2 + 1] / 2

    tiny = 1e-12 * record_square[0] + 1e-300  # a quantity that never varies passes
    between = by_point(np.maximum(square[0] - mean[0] ** 2 - tiny, 0) * chains / (chains - 1))
    within, single = (
        by_point(np.maximum(v, tiny)) for v in (within[0], record_square[0] - mean[0] ** 2)
    )
    ratio, of_windows = windows * between / within, between + within * (windows - 1) / windows
    tau = of_windows / (2 * single)
    by_chance = fdtri(chains - 1, chains * (windows - 1), 1 - FALSE_ALARMS / len(ratio))
    limit = np.maximum(by_chance * (1 + SLOPE * np.minimum(tau, LONGEST_TAU)), MAX_RATIO)
    drifts = by_point(1.0 * differs_from_zero(drift, chains)) > 0
    return Stays(np.sqrt(of_windows / within), (ratio > limit) | drifts, drifts, tau)
