"""A coupling layer that is not affine in the site that it moves, and so can follow the φ⁴ term.

With h the sum of a site's neighbours and u = h²/(50 + h²),

    φ ← t + σ g(φ − p₀h),    t = (p₀ + p₃ + p₄u) h,    σ = e^{p₁} (1 − u + e^{p₂} u),
    g(y) = y √((1 + a y²)/(1 + b y²)).

a and b are positive, with b − a = p₅ and ab = (0.15 + p₆)² + 0.003². So g maps the line onto
itself. It starts as y − p₅y³/2, and p₆ sets where that cubic term levels off.
"""

import torch
from torch import Tensor, nn

from snfrun.physics.lattice import DIMENSIONS, Lattice
from snfrun.theories.scalar.bases import Coupling
from snfrun.theories.scalar.neighbours import lattice_sum, neighbour_sum


def _bend(y: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """g(y) and g′(y). Both hold the same rounded `factor`, so that its error biases nothing."""
    square = y * y
    above, below = 1 + a * square, 1 + b * square
    factor = (above / below).sqrt()
    return y * factor, factor - factor * ((b - a) * square / (above * below))


def _unbend(z: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The y with g(y) = z. Its square solves a quadratic equation."""
    square = z * z
    linear = 1 - b * square
    total = linear.abs() + (linear * linear + 4 * a * square).sqrt()
    return torch.where(linear > 0, z * (2 / total).sqrt(), z.sign() * (total / (2 * a)).sqrt())


class QuarticCoupling(Coupling):
    """It starts as the identity."""

    lattice_dims = DIMENSIONS
    fused_kernel = "quartic"
    size_independent = True

    def __init__(self, lattice: Lattice, parity: int) -> None:
        super().__init__(lattice, parity)
        self.weights = nn.Parameter(torch.zeros(7))

    def _a_and_b(self) -> tuple[Tensor, Tensor]:
        p = self.weights.double()
        mean = (p[5] ** 2 / 4 + (0.15 + p[6]) ** 2 + 0.003**2).sqrt()
        return (mean - p[5] / 2).to(self.weights.dtype), (mean + p[5] / 2).to(self.weights.dtype)

    def _centre_scale_shift(self, phi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        h, p = neighbour_sum(phi), self.weights
        u = h * h / (50 + h * h)
        return p[0] * h, p[1].exp() * (1 + p[2].expm1() * u), (p[0] + p[3] + p[4] * u) * h

    def _on_active(self, phi: Tensor, new: Tensor, log_slope: Tensor) -> tuple[Tensor, Tensor]:
        return torch.where(self.active > 0, new, phi), lattice_sum(log_slope * self.active)

    def forward(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        (centre, scale, shift), (a, b) = self._centre_scale_shift(phi), self._a_and_b()
        z, slope = _bend(phi - centre, a, b)
        return self._on_active(phi, shift + scale * z, scale.log() + slope.log())

    def reverse(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        (centre, scale, shift), (a, b) = self._centre_scale_shift(phi), self._a_and_b()
        y = _unbend((phi - shift) / scale, a, b)
        return self._on_active(phi, centre + y, -scale.log() - _bend(y, a, b)[1].log())
