"""The φ⁴ action, S[φ] = Σ_x (−2κ Σ_μ φ_x φ_{x+μ} + a φ_x² + λ φ_x⁴), and its extension."""

from typing import Any, NamedTuple, overload

import numpy as np
import torch
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.physics import terms
from snfrun.theories.scalar.neighbours import add_scaled, lattice_sum, links, seam_sum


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
    def phi4(
        cls,
        kappa: float,
        lam: float,
        name: str = "phi4",
        field: float = 0.0,
        sextic: float = 0.0,
        seam: float = 1.0,
    ) -> Any:
        """It takes the `action` section of a config.

        With a field, a sextic term or a seam, the action has three more coefficients.
        """
        plain = cls(kappa, 1 - 2 * lam, lam)
        if (field, sextic, seam) == (0, 0, 1):
            return plain
        return ExtendedAction(*plain, field, sextic, 0.0 + kappa * (seam - 1))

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


class ExtendedAction(NamedTuple):
    """It adds Σ_x (−hφ_x + gφ_x⁶), and the links of the seam have κ + `seam_shift` for κ."""

    kappa: Any
    a: Any
    lam: Any
    field: Any = 0.0
    sextic: Any = 0.0
    seam_shift: Any = 0.0

    @property
    def plain(self) -> Action:
        return Action(self.kappa, self.a, self.lam)

    def __call__(self, phi: Any) -> Any:
        """S of each field of the batch, in float64. numpy fields give a numpy array."""
        if not isinstance(phi, Tensor):
            return self(torch.from_numpy(np.array(phi, float))).numpy(force=True)
        added = self.sextic * lattice_sum(phi**6) - self.field * lattice_sum(phi)
        return self.plain(phi) + added - 2 * self.seam_shift * seam_sum(phi)

    def plus(self, other: Any, factor: float) -> "ExtendedAction":
        """S + factor · S′, which is again an action."""
        return terms.plus(self, ExtendedAction(*other), factor)

    def normalisable_in(self, dim: int) -> bool:
        """For a free field with a seam this is sufficient, and not necessary."""
        if self.sextic or self.lam:
            return bool((self.sextic or self.lam) > 0)
        seam = max(abs(self.kappa), abs(self.kappa + self.seam_shift))
        return bool(self.a > (2 * dim - 1) * abs(self.kappa) + seam)
