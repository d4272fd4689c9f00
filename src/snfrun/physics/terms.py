"""Arithmetic on actions. An action is linear in its terms, S = Σ cᵢ Tᵢ(field), so it is held as
the named tuple of the cᵢ. Its theory knows the Tᵢ."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from snfrun.base.arrays import Floats

Coefficients: TypeAlias = Any  # a named tuple of floats, arrays or tensors


def plus(action: Coefficients, other: Coefficients, factor: float) -> Coefficients:
    """S + factor · S′."""
    return action._make([c + factor * d for c, d in zip(action, other, strict=True)])


def times(action: Coefficients, factor: float) -> Coefficients:
    return action._make([0.0 + factor * c for c in action])  # 0.0, so that no −0.0 is left


def between(start: Coefficients, end: Coefficients, fractions: Any) -> list[Coefficients]:
    change = plus(end, start, -1)
    return [plus(start, change, fraction) for fraction in fractions]


def stacked(actions: Sequence[Coefficients]) -> Coefficients:
    """One action whose coefficients are arrays, with an entry for each of these."""
    return actions[0]._make(np.array(actions, float).T)


def by_name(actions: Sequence[Coefficients]) -> dict[str, Floats]:
    return stacked(actions)._asdict()
