"""Exact values, from numpy alone: nothing here shares code with a flow.

A source j adds −j Σ φ to the action, so that the observables are derivatives of ln Z.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import logsumexp

Shape = tuple[int, ...]

MOST_SITES = 8  # with λ > 0
GRID = np.linspace(-3, 3, 25)  # good to 10⁻⁶ for λ near 0.5
STEP = 1e-3


def _free_log_z(shape: Shape, kappa: float, a: float, source: float) -> float:
    """Each Fourier mode is a Gaussian integral, and the source shifts the constant one."""
    momenta = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in shape))
    kinetic = a - 2 * kappa * np.cos(momenta).sum(0)
    shift = math.prod(shape) * source**2 / (4 * (a - 2 * kappa * len(shape)))
    return float(0.5 * np.log(np.pi / kinetic).sum() + shift)


def _quadrature_log_z(
    shape: Shape, kappa: float, a: float, lam: float, source: float, sextic: float, seam: int
) -> float:
    """A sum over a grid for each even site. Given those, the odd sites are single integrals."""
    assert math.prod(shape) <= MOST_SITES and seam in (1, -1)
    spacing, neighbours = GRID[1] - GRID[0], 2 * len(shape)
    alone = math.log(spacing) + source * GRID - a * GRID**2 - lam * GRID**4 - sextic * GRID**6
    sums = neighbours * GRID[0] + spacing * np.arange(neighbours * (len(GRID) - 1) + 1)
    odd_site = logsumexp(alone + 2 * kappa * np.outer(sums, GRID), axis=1)  # for each of `sums`

    even = [site for site in np.ndindex(shape) if sum(site) % 2 == 0]
    point = dict(zip(even, np.indices([len(GRID)] * len(even), sparse=True), strict=True))
    exponent = sum(alone[point[site]] for site in even)
    steps = [sign * step for step in np.eye(len(shape), dtype=int) for sign in (1, -1)]
    for site in np.ndindex(shape):
        if site not in point:
            around: Any = 0
            for step in steps:
                index = point[tuple((site + step) % shape)]
                negated = seam == -1 and not 0 <= site[-1] + step[-1] < shape[-1]
                around = around + (len(GRID) - 1 - index if negated else index)
            exponent = exponent + odd_site[around]
    return float(logsumexp(exponent))


@functools.cache
def log_z(
    shape: Shape,
    kappa: float,
    a: float,
    lam: float,
    source: float = 0.0,
    sextic: float = 0.0,
    seam: int = 1,
) -> float:
    if (lam, sextic, seam) == (0, 0, 1):
        return _free_log_z(shape, kappa, a, source)
    return _quadrature_log_z(shape, kappa, a, lam, source, sextic, seam)


def exact_values(
    shape: Shape, kappa: float, lam: float, field: float = 0.0, sextic: float = 0.0, seam: int = 1
) -> dict[str, float]:
    """By the names of a run's estimates."""

    def moved(a: float = 0.0, source: float = 0.0) -> float:
        return log_z(shape, kappa, 1 - 2 * lam + a, lam, field + source, sextic, seam)

    volume, up, down = math.prod(shape), moved(source=STEP), moved(source=-STEP)
    found = {
        "log_z": moved(),
        "phi2": (moved(a=-STEP) - moved(a=STEP)) / (2 * STEP * volume),
        "susceptibility": (up + down - 2 * moved()) / (STEP**2 * volume),
    }
    return found | ({"magnetisation": (up - down) / (2 * STEP * volume)} if field else {})
