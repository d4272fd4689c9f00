"""The φ⁴ action, S[φ] = Σ_x (−2κ Σ_μ φ_x φ_{x+μ} + a φ_x² + λ φ_x⁴)."""

from typing import Any, NamedTuple, overload

import numpy as np
import torch
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.physics import terms
from snfrun.theories.scalar.neighbours import add_scaled, lattice_sum, links


class Action(NamedTuple):
    """The three coefficients: floats, or 0-dimensional tensors when a user's update gets them.

    >>> import snfrun, torch
    >>> action = snfrun.Action.phi4(kappa=0.25, lam=0.5)
    >>> action
    Action(kappa=0.25, a=0.0, lam=0.5)
    >>> action(torch.ones(1, 4, 4)).item()
    -8.0
    """

    kappa: Any
    a: Any
    lam: Any

    @classmethod
    def phi4(cls, kappa: float, lam: float, name: str = "phi4") -> "Action":
        """It takes the `action` section of a config."""
        return cls(kappa, 1 - 2 * lam, lam)

    @overload
    def __call__(self, phi: Tensor) -> Tensor: ...

    @overload
    def __call__(self, phi: Floats) -> Floats: ...

    def __call__(self, phi: Tensor | Floats) -> Tensor | Floats:
        """S of each field of the batch, in float64. numpy fields give a numpy array."""
        if not isinstance(phi, Tensor):
            return self(torch.from_numpy(np.array(phi, float))).numpy(force=True)
        square = phi * phi
        density = (self.a + self.lam * square) * square
        if isinstance(self.kappa, Tensor) or self.kappa != 0:  # a stage may leave κ as it is
            density = add_scaled(density, -2 * self.kappa, links(phi))
        return lattice_sum(density)

    def plus(self, other: "Action", factor: float) -> "Action":
        """S + factor · S′, which is again an action."""
        return terms.plus(self, other, factor)

    def normalisable_in(self, dim: int) -> bool:
        return bool(self.lam > 0 or (self.lam == 0 and self.a > 2 * dim * abs(self.kappa)))

    @property
    def normalisable(self) -> bool:
        """In two dimensions. Users' plugins may call it."""
        return self.normalisable_in(2)
