"""Where two curves cross, and where one peaks."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from snfrun.stats.interpolation import SIGMAS, Curve
from snfrun.stats.jackknife import Estimate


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
            span = None if sharp and not one.is_derivative else (grid[i], grid[j])
            found.append(_crossing(one, other, grid[k : k + 2], span, True))
    brackets = (grid[k : k + 2] for k in changes)
    return found or [_crossing(one, other, bracket, bracket, False) for bracket in brackets]


def _widest_error(curve: Curve, top: float) -> float:
    """Whatever the slopes say, a peak lies between the neighbours of a point that stands out."""
    i = max(range(len(curve.x)), key=lambda i: curve.y[i].value)
    if 0 < i < len(curve.x) - 1 and curve.x[i - 1] < top < curve.x[i + 1]:
        falls = [curve.y[i] - curve.y[j] for j in (i - 1, i + 1)]
        if all(fall.value > SIGMAS * fall.error for fall in falls):
            return max(top - curve.x[i - 1], curve.x[i + 1] - top) / 2
    return (curve.x[-1] - curve.x[0]) / 2


def peak(curve: Curve) -> Crossing | None:
    """The highest maximum, if it lies above both ends. It is where the slope crosses zero."""
    zero = Curve(curve.x, [Estimate(0.0, 0.0)] * len(curve.x))
    found = crossings(curve.derivative(), zero)
    best = max(found, key=lambda crossing: curve.value(crossing.x.value), default=None)
    if best is None:
        return None
    # Noise can raise a second hump between two points. The error then reaches to the first.
    grid = (np.linspace(low, high, 9)[1:-1] for low, high in itertools.pairwise(curve.x))
    top = float(max([best.x.value, *np.concatenate(list(grid))], key=curve.value))
    if shift := top - best.x.value:
        low, high = curve.between(top)
        best = best._replace(x=best.x + Estimate(shift, abs(shift)), low=low, high=high)
    if best.x.error > (most := _widest_error(curve, top)):
        best = best._replace(x=Estimate(top, most), curvature=most)
    best = best._replace(x=best.x + 0 * curve.within(top))  # with the doubts of the points there
    # The height is off by as much as the curve falls within the error of the place.
    slopes = [curve.derivative().value(x) for x in (best.low, best.high)]
    fall = abs(slopes[1] - slopes[0]) / (best.high - best.low) * best.x.error**2 / 2
    height = curve.within(top) + Estimate(0.0, fall)
    above_the_ends = height.value > max(curve.y[0].value, curve.y[-1].value)
    return best._replace(y=height) if above_the_ends else None
