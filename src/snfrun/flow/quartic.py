"""A coupling layer that is not affine in the site that it moves.

With h the sum of a site's neighbours and u = h²/(50 + h²),

    φ ← t + e^s g(φ − p₀h),    s = p₁ + p₂u,    t = (p₀ + p₃ + p₄u) h.

For c = p₅ ≥ 0, g(y) = y (1 + c y²)^(−1/4), which turns Gaussian tails into quartic ones. For
c < 0, g is the inverse of that map at |c|. Both are y − c y³/4 + …, so g is smooth in c.
"""

import torch
from torch import Tensor, nn

from snfrun.flow.base import Coupling
from snfrun.physics.lattice import DIMENSIONS, Lattice, lattice_sum, neighbour_sum


def _log_slope(q: Tensor) -> Tensor:
    """ln d/dy [y (1 + c y²)^(−1/4)], at q = c y²."""
    return torch.log1p(q / 2) - 1.25 * torch.log1p(q)


def bend(y: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """g(y) and ln g′(y). The opposite c gives the inverse."""
    inward = c >= 0
    q = torch.where(inward, c, -c) * y * y  # unlike abs, this has a gradient at c = 0
    growth = q / 2 + (1 + q * q / 4).sqrt()  # of y², on the way out
    factor = torch.where(inward, (1 + q) ** -0.25, growth.sqrt())
    return y * factor, torch.where(inward, _log_slope(q), -_log_slope(q * growth))


class QuarticCoupling(Coupling):
    """It starts as the identity."""

    lattice_dims = DIMENSIONS
    fused_kernel = "quartic"
    size_independent = True

    def __init__(self, lattice: Lattice, parity: int) -> None:
        super().__init__(lattice, parity)
        self.weights = nn.Parameter(torch.zeros(6))

    def _centre_scale_shift(self, phi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        h, p = neighbour_sum(phi * (1 - self.active)), self.weights
        u = h * h / (50 + h * h)
        return p[0] * h, p[1] + p[2] * u, (p[0] + p[3] + p[4] * u) * h

    def _on_active(self, phi: Tensor, new: Tensor, log_slope: Tensor) -> tuple[Tensor, Tensor]:
        return torch.where(self.active > 0, new, phi), lattice_sum(log_slope * self.active)

    def forward(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        centre, s, t = self._centre_scale_shift(phi)
        z, log_slope = bend(phi - centre, self.weights[5])
        return self._on_active(phi, t + s.exp() * z, log_slope + s)

    def reverse(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        centre, s, t = self._centre_scale_shift(phi)
        y, log_slope = bend((phi - t) * (-s).exp(), -self.weights[5])
        return self._on_active(phi, centre + y, log_slope - s)
