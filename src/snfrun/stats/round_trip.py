"""ln Z from the work w on the way there and the work r on the way back, at any speed.

−⟨w⟩ ≤ ln(Z/Z₀) ≤ ⟨r⟩. The midpoint of the two bounds cancels their bias at first order, and
(Var r − Var w)/12 is the next term (Hummer, J. Chem. Phys. 114, 7330).

That is a rule for integrating the slope of ln⟨e^{−sw}⟩ from s = 0 to 1, where the way back gives
the far end. A soft mode bends the slope sharply near one end, and the rule then overshoots. So a
short piece at each end is taken from the weights e^{−sw} and e^{−sr}, and the rule covers the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snfrun.base.arrays import Floats
from snfrun.stats import bennett, jackknife
from snfrun.stats.jackknife import estimate_of
from snfrun.stats.weights import Tally

BAR_OVERLAP = 30  # trajectories where the two directions meet, from which on BAR is taken
# What may be left of the bias, as shares of the gap, of the correction, and of that part of the
# gap which the variances do not account for, as with hysteresis.
OF_GAP, OF_CORRECTION, OF_MISMATCH = 0.015, 0.2, 0.25
TILT = 1.5  # s times the spread of the work, if one way has all the variance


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


def _unevenness(var_w: Floats, var_r: Floats) -> float:
    return float(abs(var_r[0] - var_w[0]) / (var_r[0] + var_w[0] + 1e-300))


def _tilt(var_w: Floats, var_r: Floats, trips: int) -> float:
    """Weights add noise, so s is 0 unless the variances differ by more than chance."""
    uneven = max(_unevenness(var_w, var_r) - trips**-0.5, 0)
    return float(min(TILT * uneven / np.sqrt((var_w[0] + var_r[0]) / 2 + 1e-300), 0.5))


def _tilted(work: Floats, s: float, edges: NDArray[np.int64]) -> tuple[Floats, Floats, Floats]:
    """ln⟨e^{−sw}⟩, and the mean and the variance of w with those weights."""
    centre, count = work.mean(), len(work)
    tally = Tally.of(edges, s * work, np.stack([work - centre, (work - centre) ** 2]))
    shift, square = tally.averages().T
    return tally.log_ratio(), centre + shift, (square - shift**2) * count / (count - 1)


def stretch(there: Floats, back: Floats, edges: NDArray[np.int64]) -> Stretch:
    """Of the way between two points at which the trajectories are in equilibrium."""
    (w, var_w), (r, var_r) = (jackknife.mean_and_variance(work, edges) for work in (there, back))
    mismatch = w + r - (var_w + var_r) / 2
    if len(there) >= 2 * BAR_OVERLAP and np.ptp(there) > 0:
        both_ways = bennett.log_ratio(there, back, edges)
        if bennett.overlap(there, both_ways[0]) >= BAR_OVERLAP:
            return Stretch(-w, r, both_ways, mismatch, 0.0)
    s = _tilt(var_w, var_r, len(there))
    (first, w_s, var_w), (last, r_s, var_r) = (_tilted(work, s, edges) for work in (there, back))
    rest = 1 - 2 * s
    correction = rest**2 * (var_r - var_w) / 12
    bias = OF_GAP * max(w[0] + r[0], 0)
    bias += max(OF_CORRECTION, 2 * _unevenness(var_w, var_r)) * _beyond_noise(correction, 1)
    bias += OF_MISMATCH * _beyond_noise(mismatch, 2) * (mismatch[0] > 0)
    return Stretch(-w, r, first - last + rest * (r_s - w_s) / 2 - correction, mismatch, bias)
