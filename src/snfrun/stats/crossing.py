"""Where two curves cross, from estimates at points along each."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from scipy.optimize import brentq

from snfrun.stats.jackknife import Estimate, budget_of, from_budget
from snfrun.stats.propagation import linear

SIGMAS = 2.0  # by which a difference must stand out from its noise


class Curve(NamedTuple):
    """Between two points, the cubic through them and one more on either side."""

    x: Sequence[float]  # rising
    y: Sequence[Estimate]

    def _neighbours(self, x: float) -> list[int]:
        right = min(max(bisect.bisect(self.x, x), 1), len(self.x) - 1)
        return [right - 1, right]

    def between(self, x: float) -> tuple[float, float]:
        """The points on either side."""
        left, right = self._neighbours(x)
        return self.x[left], self.x[right]

    def _points(self, x: float, before: int = 1, after: int = 1) -> list[int]:
        """The neighbours, and up to so many more. Points much closer together than the
        neighbours are passed over, since a curve through them would magnify their noise."""
        points = self._neighbours(x)
        apart = (self.x[points[1]] - self.x[points[0]]) / 3
        for _ in range(before):
            if (i := bisect.bisect(self.x, self.x[points[0]] - apart) - 1) >= 0:
                points.insert(0, i)
        for _ in range(after):
            if (i := bisect.bisect(self.x, self.x[points[-1]] + apart)) < len(self.x):
                points.append(i)
        return points

    def _shares(self, x: float, points: Sequence[int]) -> dict[int, float]:
        """Of each point in the value at x, by Lagrange's formula."""
        return {
            i: math.prod((x - self.x[j]) / (self.x[i] - self.x[j]) for j in points if j != i)
            for i in points
        }

    def _sum(self, shares: dict[int, float]) -> Estimate:
        return from_budget(linear([budget_of(self.y[i]) for i in shares], list(shares.values())))

    def value(self, x: float) -> float:
        return sum(share * self.y[i].value for i, share in self._shares(x, self._points(x)).items())

    def at(self, x: float) -> Estimate:
        """With the statistical error alone."""
        return (
            self.y[self.x.index(x)] if x in self.x else self._sum(self._shares(x, self._points(x)))
        )

    def bend(self, x: float) -> float:
        """The error of interpolating: how far curves through one point more or fewer lie from
        this one, beyond their noise. NaN if there is no third point to tell."""
        points = self._points(x)
        if len(points) == 2:
            return math.nan
        if x in self.x:
            return 0.0
        choices = {tuple(self._points(x, *more)) for more in ((0, 1), (1, 0), (2, 1), (1, 2))}
        here, squares = self._shares(x, points), [0.0]
        for choice in choices - {tuple(points)}:
            there = self._shares(x, choice)
            gap = self._sum({i: there.get(i, 0) - here.get(i, 0) for i in here | there})
            squares.append(gap.value**2 - (SIGMAS * gap.error) ** 2)
        return math.sqrt(max(squares))

    def within(self, x: float) -> Estimate:
        """With the error of interpolating too."""
        bend = self.bend(x)
        return self.at(x) + Estimate(0.0, bend) if bend > 0 else self.at(x)


class Crossing(NamedTuple):
    x: Estimate
    y: Estimate
    low: float  # the points on either side, on the curve where they are further apart
    high: float
    curvature: float  # the part of the error of x that interpolating makes; NaN if unknown
    resolved: bool  # whether the curves differ significantly on both sides
    coarser: int | None  # that curve, 0 or 1, unless both have the same points there


def _crossing(
    one: Curve, other: Curve, bracket: Sequence[float], span: Sequence[float] | None, resolved: bool
) -> Crossing:
    """The one in the `bracket`. Slopes are taken over the `span`, or else at the crossing."""
    root = float(brentq(lambda x: one.value(x) - other.value(x), *bracket, xtol=1e-15))
    step = 1e-3 * (bracket[1] - bracket[0])
    start, end = span or (max(root - step, bracket[0]), min(root + step, bracket[1]))
    rise, other_rise = ((c.value(end) - c.value(start)) / (end - start) for c in (one, other))
    # To first order in the errors, which stays finite where leaving out a bin tilts a curve over.
    height = one.within(root)
    gap = height - other.within(root)
    moved = (gap - gap.value) / (other_rise - rise)
    curvature = math.hypot(one.bend(root), other.bend(root)) / abs(other_rise - rise)

    sides = [one.between(root), other.between(root)]
    widths = [high - low for low, high in sides]
    coarser = None if math.isclose(*widths) else widths.index(max(widths))
    low, high = sides[coarser or 0]
    return Crossing(root + moved, height + rise * moved, low, high, curvature, resolved, coarser)


def crossings(one: Curve, other: Curve) -> list[Crossing]:
    """Those that are resolved or, if there is none, every change of sign."""
    start, end = max(one.x[0], other.x[0]), min(one.x[-1], other.x[-1])
    grid = sorted(x for x in {*one.x, *other.x} if start <= x <= end)
    gaps = [one.within(x) - other.within(x) for x in grid]
    above = [one.value(x) > other.value(x) for x in grid]
    changes = [i for i in range(len(grid) - 1) if above[i] != above[i + 1]]
    clear = [i for i, gap in enumerate(gaps) if abs(gap.value) > SIGMAS * gap.error]
    found = []
    for i, j in itertools.pairwise(clear):
        if above[i] != above[j]:
            inside = [k for k in changes if i <= k < j]
            k = inside[len(inside) // 2]
            # The slope at the crossing serves unless noise hides it.
            step = gaps[k + 1] - gaps[k]
            sharp = len(inside) == 1 and abs(step.value) > 2 * SIGMAS * step.error
            span = None if sharp else (grid[i], grid[j])
            found.append(_crossing(one, other, grid[k : k + 2], span, True))
    brackets = (grid[k : k + 2] for k in changes)
    return found or [_crossing(one, other, bracket, bracket, False) for bracket in brackets]
