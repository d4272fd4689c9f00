"""One site in the field of its neighbours: the distribution exp(2jφ − aφ² − λφ⁴), with j = κh."""

import math

import numpy as np

from snfrun.base.arrays import Floats

_GRID = np.linspace(-1, 1, 96)
_AT_ONCE = 2048


def _reach(j: Floats, a: Floats, lam: Floats) -> Floats:
    """A |φ| beyond which the distribution has fallen to below 10⁻⁶ of its peak, for j ≥ 0."""
    lam, mass = np.maximum(lam, 1e-100), np.maximum(a, 1e-100)
    quartic = np.cbrt(j / (2 * lam)) + np.sqrt(np.maximum(-a, 0) / (2 * lam)) + (14 / lam) ** 0.25
    return np.minimum(quartic, j / mass + 4 / np.sqrt(mass))


def even_grid(a: float, lam: float, points: int) -> tuple[Floats, float]:
    """Values of φ from 0 to where the weight at j = 0 is e⁻⁴⁵ of its peak, and their spacing."""
    if a >= 0:
        end = 90 / (a + math.sqrt(a * a + 180 * lam))
    else:
        end = -a / (2 * lam) + math.sqrt(45 / lam)
    grid, spacing = np.linspace(0, math.sqrt(end), points, retstep=True)
    return grid, float(spacing)


def mean_and_variance(j: Floats, a: Floats, lam: Floats) -> tuple[Floats, Floats]:
    """Roughly, on a grid. The arguments are arrays of one shape."""
    rows = np.stack([j, a, lam, _reach(j, a, lam)]).reshape(4, -1, 1)
    moments = []
    for start in range(0, rows.shape[1], _AT_ONCE):
        source, mass, quartic, end = rows[:, start : start + _AT_ONCE]
        x = end * _GRID
        exponent = x * (2 * source - x * (mass + quartic * x * x))
        weight = np.exp(exponent - exponent.max(1, keepdims=True))
        weight /= weight.sum(1, keepdims=True)
        mean = (weight * x).sum(1)
        moments.append([mean, (weight * (x - mean[:, None]) ** 2).sum(1)])
    mean, variance = np.concatenate(moments, 1).reshape(2, *np.shape(j))
    return mean, variance
