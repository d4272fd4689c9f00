"""The φ⁴ action, S[φ] = Σ_x (−2κ Σ_μ φ_x φ_{x+μ} + a φ_x² + λ φ_x⁴)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Action(NamedTuple):
    """The three coefficients: floats, or inside a flow pass 0-dimensional tensors."""

    kappa: Any
    a: Any
    lam: Any

    @classmethod
    def phi4(cls, kappa: float, lam: float) -> "Action":
        return cls(kappa, 1 - 2 * lam, lam)

    def __call__(self, phi: Tensor) -> Tensor:
        """S of each field of the batch, in float64."""
        square = phi * phi
        return lattice_sum((self.a + self.lam * square) * square - 2 * self.kappa * links(phi))

    def plus(self, other: "Action", factor: float) -> "Action":
        """S + factor · S′, which is again an action."""
        return Action(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def normalisable(self) -> bool:
        return bool(self.lam > 0 or (self.lam == 0 and self.a > 4 * abs(self.kappa)))


ZERO = Action(0.0, 0.0, 0.0)


def links(phi: Tensor) -> Tensor:
    """Σ_μ φ_x φ_{x+μ} at each site."""
    return phi * (phi.roll(-1, 1) + phi.roll(-1, 2))


def lattice_sum(density: Tensor) -> Tensor:
    return density.sum((1, 2), dtype=torch.float64)
