"""Where two curves cross, from estimates at points along each."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from snfrun.stats.jackknife import Estimate

SIGMAS = 2.0  # by which the curves must differ on both sides of a crossing


class Curve(NamedTuple):
    x: Sequence[float]  # rising
    y: Sequence[Estimate]

    def around(self, low: float, high: float) -> range:
        """The points that the values from `low` to `high` are made of."""
        first = int(np.searchsorted(self.x, low, "right")) - 1
        return range(first, int(np.searchsorted(self.x, high)) + 1)

    def at(self, x: float) -> Estimate:
        """On the straight line between the neighbouring points."""
        near = self.around(x, x)
        i, j = near[0], near[-1]
        if i == j:
            return self.y[i]
        share = (x - self.x[i]) / (self.x[j] - self.x[i])
        return (1 - share) * self.y[i] + share * self.y[j]

    def smooth(self, low: float, high: float) -> CubicSpline:
        """Through the points from `low` to `high` and one more on either side."""
        near = self.around(low, high)
        part = slice(max(near.start - 1, 0), near.stop + 1)
        return CubicSpline(self.x[part], [y.value for y in self.y[part]])


class Crossing(NamedTuple):
    x: Estimate
    y: Estimate
    low: float  # the points between which the curves were taken as straight
    high: float
    curvature: float  # how far smooth curves move the crossing; NaN without a third point
    resolved: bool  # whether the curves differ significantly on both sides


def _between(one: Curve, other: Curve, low: float, high: float, resolved: bool) -> Crossing:
    before, after = (one.at(x) - other.at(x) for x in (low, high))
    # To first order in the errors, which stays finite where leaving out a bin tilts a line over.
    share = before.value / (before.value - after.value)
    gap = (1 - share) * before + share * after
    moved = share + (gap - gap.value) / (before.value - after.value)
    x, rise = low + (high - low) * moved, one.at(high).value - one.at(low).value
    y = (1 - share) * one.at(low) + share * one.at(high) + (moved - share) * rise

    curvature = np.nan
    if min(len(one.x), len(other.x)) > 2:
        fine = np.linspace(low, high, 2001)
        gaps = one.smooth(low, high)(fine) - other.smooth(low, high)(fine)
        curvature = abs(fine[np.abs(gaps).argmin()] - x.value)
    return Crossing(x, y, low, high, float(curvature), resolved)


def crossings(one: Curve, other: Curve) -> list[Crossing]:
    """Those that are resolved or, if there is none, every change of sign."""
    start, end = max(one.x[0], other.x[0]), min(one.x[-1], other.x[-1])
    grid = sorted(x for x in {*one.x, *other.x} if start <= x <= end)
    gaps = [one.at(x) - other.at(x) for x in grid]
    above = [gap.value > 0 for gap in gaps]
    changes = [i for i in range(len(grid) - 1) if above[i] != above[i + 1]]
    clear = [i for i, gap in enumerate(gaps) if abs(gap.value) > SIGMAS * gap.error]
    found = []
    for i, j in itertools.pairwise(clear):
        if above[i] != above[j]:
            # Neighbouring points serve unless noise hides the slope between them.
            first, *more = (k for k in changes if i <= k < j)
            step = gaps[first + 1] - gaps[first]
            sharp = not more and abs(step.value) > 2 * SIGMAS * step.error
            low, high = (first, first + 1) if sharp else (i, j)
            found.append(_between(one, other, grid[low], grid[high], True))
    return found or [_between(one, other, grid[i], grid[i + 1], False) for i in changes]
