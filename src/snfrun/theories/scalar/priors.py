"""The built-in priors."""

import math
from typing import Annotated

import numpy as np
import torch
from scipy.integrate import cumulative_simpson
from scipy.optimize import brentq
from scipy.special import ndtri
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.base.ranges import Range, Sweeps
from snfrun.flow.base import Source
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar import site
from snfrun.theories.scalar.action import Action
from snfrun.theories.scalar.description import Kappa, Lambda
from snfrun.theories.scalar.neighbours import axes

TABLE_POINTS = 2**14 + 1
DENSE_EXTENTS = 256  # the largest sum of the extents for which the free field has a kernel


class GaussianPrior(Source):
    """Independent sites: S₀ = Σ φ²/2σ²."""

    fused_kernel = "gaussian"

    def __init__(
        self,
        lattice: Lattice,
        target: Action,
        *,
        sigma: Annotated[float, Range(1e-3, 1e3)] = math.sqrt(0.5),
    ) -> None:
        super().__init__()
        self.sigma = sigma
        self.action = Action(0.0, 1 / (2 * sigma**2), 0.0)
        self.log_z0 = lattice.volume / 2 * math.log(2 * math.pi * sigma**2)

    def constants(self) -> list[float]:
        return [self.sigma]

    def sample(self, normal: Tensor) -> Tensor:
        return self.sigma * normal


class ChainPrior(GaussianPrior):
    """The φ⁴ theory at other couplings. Every trajectory thermalises a Markov chain of its own
    from a hot start, so trajectories are independent whatever the autocorrelation time."""

    def __init__(
        self,
        lattice: Lattice,
        target: Action,
        *,
        kappa: Kappa = 0.0,
        lam: Lambda = 0.0,
        thermalisation: Sweeps = 200,
    ) -> None:
        super().__init__(lattice, target)
        self.action, self.log_z0 = Action.phi4(kappa, lam), None
        self.thermalisation = thermalisation
        if not self.action.normalisable_in(lattice.dim):
            raise InputError(
                f"prior.kappa={kappa} with prior.lam=0 has no partition function: "
                f"the free field needs |κ| < {1 / (2 * lattice.dim):.4g}."
            )


def hartley_matrices(lattice: Lattice) -> list[Floats]:
    phases = [np.outer(np.arange(len(p)), p) for p in lattice.momenta()]
    return [(np.cos(phase) + np.sin(phase)) / math.sqrt(len(phase)) for phase in phases]


class FreeFieldPrior(Source):
    """The Gaussian with the target's κ, λ = 0 and a = a₀, drawn mode by mode.

    With K(p) = a₀ − 2κ Σ_μ cos p_μ, a mode has the variance 1/2K and ln Z₀ = ½ Σ_p ln(π/K).
    K is even in each p_μ, so the real Hartley transform diagonalises the action.
    """

    widths: Tensor

    def __init__(self, lattice: Lattice, target: Action) -> None:
        super().__init__()
        self.lattice = lattice
        edge = 2 * lattice.dim * abs(target.kappa)
        dispersion = edge - 2 * target.kappa * lattice.cosines()

        def excess(gap: float) -> float:
            """Zero at the variational a₀ = a + 6λ⟨φ²⟩₀, where gap = a₀ − 2·dim·|κ|."""
            return float(gap + edge - target.a - 3 * target.lam * np.mean(1 / (gap + dispersion)))

        a0 = target.a
        if target.lam > 0:
            highest = abs(target.a) + 3 * target.lam + 1
            lowest = min(1.0, target.lam / (lattice.volume * (highest + edge)))
            a0 = edge + math.exp(
                brentq(lambda x: excess(math.exp(x)), math.log(lowest), math.log(highest))
            )
        self.action = Action(target.kappa, a0, 0.0)
        if not self.action.normalisable_in(lattice.dim):
            raise InputError(
                f"prior=free_field has no mass left at κ={target.kappa}, λ={target.lam}. "
                "Use prior=gaussian."
            )
        kinetic = a0 - edge + dispersion
        self.log_z0 = float(0.5 * np.log(np.pi / kinetic).sum())
        self.register_buffer("widths", torch.tensor((2 * kinetic) ** -0.5), persistent=False)
        # The kernel multiplies by dense matrices, which beats an FFT on short extents only.
        self.fused_kernel = "free_field" if sum(lattice.shape) <= DENSE_EXTENTS else None

    def constants(self) -> Floats:
        """The width of every mode, then the Hartley matrix of each direction."""
        matrices = hartley_matrices(self.lattice)
        return np.concatenate([array.ravel() for array in (self.widths.numpy(), *matrices)])

    def sample(self, normal: Tensor) -> Tensor:
        field = self.widths * normal
        for axis in axes(field):
            modes = torch.fft.fft(field, dim=axis, norm="ortho")
            field = modes.real - modes.imag
        return field.contiguous()


class SingleSitePrior(Source):
    """The target at κ = 0, whose sites are independent. It suits a large λ.

    A normal number z becomes the φ of the same quantile, from a table of z over a fine grid of φ.
    """

    fused_kernel = "single_site"
    quantiles: Tensor

    def __init__(self, lattice: Lattice, target: Action) -> None:
        super().__init__()
        self.action = Action(0.0, target.a, target.lam)
        grid, self.spacing = site.even_grid(target.a, target.lam, TABLE_POINTS)
        exponent = -(target.a + target.lam * grid**2) * grid**2
        density = np.exp(exponent - exponent.max())
        beyond = cumulative_simpson(density[::-1], dx=self.spacing, initial=0)[::-1]
        self.log_z0 = lattice.volume * float(math.log(2 * beyond[0]) + exponent.max())
        quantiles = np.maximum.accumulate(-ndtri(np.maximum(beyond / (2 * beyond[0]), 1e-30)))
        self.register_buffer("quantiles", torch.tensor(quantiles), persistent=False)

    def constants(self) -> Floats:
        return np.concatenate([[self.spacing, TABLE_POINTS], self.quantiles.numpy()])

    def sample(self, normal: Tensor) -> Tensor:
        size = normal.abs()
        cell = torch.searchsorted(self.quantiles, size, right=True) - 1
        low, high = self.quantiles[cell], self.quantiles[cell + 1]
        return torch.copysign(self.spacing * (cell + (size - low) / (high - low)), normal)


PRIORS = {
    "gaussian": GaussianPrior,
    "chain": ChainPrior,
    "free_field": FreeFieldPrior,
    "single_site": SingleSitePrior,
}
