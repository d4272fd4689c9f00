"""One site in the field of its neighbours: the distribution exp(2jφ − P(φ²)).

P(y) = ay + λy² + gy³, and the *source* j holds the neighbours, the seam and the external field.
An action's coefficients are arrays here, which broadcast against j.
"""

from typing import Any

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.theories.scalar.action import ExtendedAction

KINKS = 4  # of a broken line over |j|. They are equally spaced, and the last is at a typical |j|
_GRID = np.linspace(-1, 1, 96)
_AT_ONCE = 2048
_TINY = 1e-30


def potential(action: ExtendedAction, y: Any) -> Any:
    return y * (action.a + y * (action.lam + y * action.sextic))


def outer_well(action: ExtendedAction, b: Any) -> Floats:
    """The y > 0 at which P(y) − by has a local minimum, or 0 if there is none."""
    lam, excess = action.lam, b - action.a
    discriminant = lam * lam + 3 * action.sextic * excess
    total = np.sqrt(np.maximum(discriminant, 0)) + np.abs(lam)
    y = np.where(lam < 0, total / (3 * action.sextic + _TINY), excess / (total + _TINY))
    return np.where(discriminant < 0, 0, np.maximum(y, 0))


def contact(action: ExtendedAction, b: Any) -> Floats:
    """The y ≥ 0 at which P(y) − by is least: there a multiple of e^{−by} touches e^{−P(y)}."""
    y = outer_well(action, b)
    return np.where(potential(action, y) < b * y, y, 0)


def mean_square(j: Any, b: Any) -> Any:
    """Of φ, in the Gaussian exp(2jφ − bφ²)."""
    return (j / b) ** 2 + 1 / (2 * b)


def envelope(action: ExtendedAction, j: Any = 0.0) -> Floats:
    """The b of the Gaussian exp(2jφ − bφ²) that bounds the distribution most tightly.

    It touches at its own mean square. The bisection ends below that b, where a bound exists.
    """
    b, factor = np.full(np.broadcast(j, *action).shape, 1e-8), 1e8
    for _ in range(28):
        trial = b * factor
        b = np.where(contact(action, trial) < mean_square(j, trial), trial, b)
        factor **= 0.5
    return b


def mean(action: ExtendedAction, j: Floats) -> Floats:
    """Roughly, on a grid."""
    b = envelope(action, j)
    quartic, sextic = np.maximum(action.lam, _TINY), np.maximum(action.sextic, _TINY)
    tail = np.minimum(4 / np.sqrt(b), np.minimum((14 / quartic) ** 0.25, (14 / sextic) ** (1 / 6)))
    reach = np.sqrt(np.maximum(mean_square(j, b), outer_well(action, b))) + tail
    rows, means = np.reshape(np.broadcast_arrays(j, reach, *action), (-1, b.size, 1)), []
    for start in range(0, b.size, _AT_ONCE):
        source, end, *coefficients = rows[:, start : start + _AT_ONCE]
        x = end * _GRID
        exponent = 2 * source * x - potential(ExtendedAction(*coefficients), x * x)
        weight = np.exp(exponent - exponent.max(1, keepdims=True))
        means.append((weight * x).sum(1) / weight.sum(1))
    return np.concatenate(means).reshape(b.shape)


def uniform(action: ExtendedAction, dim: int) -> ExtendedAction:
    """That of one site, if all its neighbours follow it."""
    return action._replace(a=action.a - 2 * dim * abs(action.kappa))


def nodes(action: ExtendedAction, dim: int) -> Floats:
    """(node, stage): the |j| through which a broken line goes. Mean field gives the typical one."""
    half = abs(action.field) / 2
    size = np.sqrt(mean_square(half, envelope(uniform(action, dim), half)))
    typical = np.maximum(2 * dim * abs(action.kappa) * size + half, 1e-3)
    return np.multiply.outer(np.arange(KINKS + 2) / KINKS, typical)


def broken_line(at: Floats, values: Floats) -> tuple[Floats, ...]:
    """The nodes' spacing, the value and the slope at 0, and the slope's change at each kink."""
    slopes = np.diff(values, axis=0) / at[1]
    return at[1], values[0], slopes[0], *np.diff(slopes, axis=0)
