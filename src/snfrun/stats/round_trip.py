"""ln Z from the work w on the way there and the work r on the way back, at any speed.

−⟨w⟩ ≤ ln(Z/Z₀) ≤ ⟨r⟩. The midpoint of the two bounds cancels their bias at first order, and
(Var r − Var w)/12 is the next term (Hummer, J. Chem. Phys. 114, 7330).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snfrun.base.arrays import Floats
from snfrun.stats import bennett, jackknife
from snfrun.stats.jackknife import estimate_of

BAR_OVERLAP = 30  # trajectories where the two directions meet, from which on BAR is taken
# What may be left of the bias, as shares of the gap, of the correction, and of that part of the
# gap which the variances do not account for, as with hysteresis.
OF_GAP, OF_CORRECTION, OF_MISMATCH = 0.015, 0.2, 0.25


class Stretch(NamedTuple):
    """Jackknife arrays, but for `bias`."""

    lower: Floats
    upper: Floats
    log_ratio: Floats
    mismatch: Floats  # the gap less the mean of the two variances; 0 in linear response
    bias: float  # the most that may be left in `log_ratio`


def _beyond_noise(array: Floats, sigmas: float) -> float:
    found = estimate_of(array)
    return max(abs(found.value) - sigmas * found.error, 0.0)


def stretch(there: Floats, back: Floats, edges: NDArray[np.int64]) -> Stretch:
    """Of the way between two points at which the trajectories are in equilibrium."""
    (w, var_w), (r, var_r) = (jackknife.mean_and_variance(work, edges) for work in (there, back))
    correction, mismatch = (var_r - var_w) / 12, w + r - (var_w + var_r) / 2
    if len(there) >= 2 * BAR_OVERLAP and np.ptp(there) > 0:
        both_ways = bennett.log_ratio(there, back, edges)
        if bennett.overlap(there, both_ways[0]) >= BAR_OVERLAP:
            return Stretch(-w, r, both_ways, mismatch, 0.0)
    # Where the variances differ much, a few soft modes make that, and the correction overshoots.
    lopsided = 2 * abs(var_r[0] - var_w[0]) / (var_r[0] + var_w[0] + 1e-300)
    bias = OF_GAP * max(w[0] + r[0], 0)
    bias += max(OF_CORRECTION, lopsided) * _beyond_noise(correction, 1)
    bias += OF_MISMATCH * _beyond_noise(mismatch, 2) * (mismatch[0] > 0)
    return Stretch(-w, r, (r - w) / 2 - correction, mismatch, bias)
