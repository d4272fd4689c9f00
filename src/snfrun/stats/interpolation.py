"""A curve through estimates, and the error of interpolating between them."""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from snfrun.stats.jackknife import Estimate, budget_of, from_budget
from snfrun.stats.propagation import linear

SIGMAS = 2.0  # by which a difference must stand out from its noise

Datum = tuple[int, bool]  # a point, and whether its slope is meant or its value
Shares = dict[Datum, float]


class Curve(NamedTuple):
    """Between two points, the cubic with their values and slopes (Hermite's).

    Where a slope is missing, it is the cubic through them and one more point on either side.
    """

    x: Sequence[float]  # rising
    y: Sequence[Estimate]
    slopes: Sequence[Estimate | None] = ()
    is_derivative: bool = False  # then it stands for the slope of that curve

    def derivative(self) -> "Curve":
        return self._replace(is_derivative=True)

    def _has_slope(self, point: int) -> bool:
        return bool(self.slopes) and self.slopes[point] is not None

    def _neighbours(self, x: float) -> list[int]:
        right = min(max(bisect.bisect(self.x, x), 1), len(self.x) - 1)
        return [right - 1, right]

    def between(self, x: float) -> tuple[float, float]:
        """The points on either side."""
        left, right = self._neighbours(x)
        return self.x[left], self.x[right]

    def _points(self, x: float, before: int, after: int) -> list[int]:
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

    def _data(self, x: float) -> Iterator[tuple[Datum, ...]]:
        """What fixes the curve at x, and then what fixes each curve that it is compared with."""
        sloped = all(map(self._has_slope, self._neighbours(x)))
        if sloped:
            reaches = [(0, 0), (0, 1), (1, 0), (0, 2), (2, 0)]
        else:
            reaches = [(1, 1), (0, 1), (1, 0), (2, 1), (1, 2)]
        for reach in reaches:
            points = self._points(x, *reach)
            slopes = [(i, True) for i in points if sloped and self._has_slope(i)]
            yield (*((i, False) for i in points), *slopes)

    def _shares(self, x: float, data: Sequence[Datum]) -> Shares:
        """Of each datum in the polynomial that has them all, at x."""
        low, high = self.between(x)
        powers, width = range(len(data)), high - low

        def row(at: float, of_slope: bool) -> list[float]:
            t = float(at - low) / width - 0.5
            return [n * t ** max(n - 1, 0) / width if of_slope else t**n for n in powers]

        rows = np.array([row(self.x[i], of_slope) for i, of_slope in data])
        shares = np.linalg.solve(rows.T, row(x, self.is_derivative))
        return dict(zip(data, shares.tolist(), strict=True))

    def _estimate(self, datum: Datum) -> Estimate:
        point, of_slope = datum
        return (of_slope and self.slopes[point]) or self.y[point]

    def _measured(self, x: float) -> Estimate | None:
        if x not in self.x:
            return None
        point = self.x.index(x)
        if self.is_derivative:
            return self.slopes[point] if self.slopes else None
        return self.y[point]

    def _sum(self, shares: Shares) -> Estimate:
        budgets = [budget_of(self._estimate(datum)) for datum in shares]
        return from_budget(linear(budgets, list(shares.values())))

    def value(self, x: float) -> float:
        if measured := self._measured(x):
            return float(measured.value)
        shares = self._shares(x, next(self._data(x)))
        return float(sum(share * self._estimate(datum).value for datum, share in shares.items()))

    def at(self, x: float) -> Estimate:
        """With the statistical error alone."""
        return self._measured(x) or self._sum(self._shares(x, next(self._data(x))))

    def bend(self, x: float) -> float:
        """The error of interpolating: how far curves through more or fewer points lie from this
        one, beyond their noise. NaN if there is no third point to tell."""
        own, *others = dict.fromkeys(self._data(x))
        if not others:
            return math.nan
        if self._measured(x):
            return 0.0
        here, squares = self._shares(x, own), [0.0]
        for data in others:
            there = self._shares(x, data)
            gap = self._sum({i: there.get(i, 0) - here.get(i, 0) for i in here | there})
            squares.append(gap.value**2 - (SIGMAS * gap.error) ** 2)
        return math.sqrt(max(squares))

    def within(self, x: float) -> Estimate:
        """With the error of interpolating too."""
        bend = self.bend(x)
        return self.at(x) + Estimate(0.0, bend) if bend > 0 else self.at(x)

    def slope_at(self, x: Estimate) -> Estimate:
        """With every error, also that of x.

        Between close points the derivative is noisy, and a curve through the slopes is better.
        """
        curves, slopes = [self.derivative()], [slope for slope in self.slopes if slope]
        if len(slopes) == len(self.x) > 2:
            curves.append(Curve(self.x, slopes))
        best = min(curves, key=lambda curve: curve.within(x.value).error)
        low, high = self.between(x.value)
        rise = (best.value(high) - best.value(low)) / (high - low)
        return best.within(x.value) + rise * (x - x.value)
