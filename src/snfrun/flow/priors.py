"""The built-in priors."""

import math
from typing import Annotated

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from snfrun.errors import InputError
from snfrun.flow.base import Prior
from snfrun.physics.action import Action
from snfrun.physics.lattice import Lattice
from snfrun.ranges import Kappa, Lambda, Range, Sweeps
from snfrun.registry import register


@register("prior", "gaussian")
class GaussianPrior(Prior):
    """Independent sites: S₀ = Σ φ²/2σ²."""

    def __init__(
        self,
        lattice: Lattice,
        target: Action,
        *,
        sigma: Annotated[float, Range(1e-3, 1e3)] = math.sqrt(0.5),
    ) -> None:
        super().__init__(lattice, target)
        self.sigma = sigma
        self.action = Action(0.0, 1 / (2 * sigma**2), 0.0)
        self.log_z0 = lattice.volume / 2 * math.log(2 * math.pi * sigma**2)

    def sample(self, normal: Tensor) -> Tensor:
        return self.sigma * normal


@register("prior", "chain")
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
        if not self.action.normalisable:
            raise InputError(
                f"prior.kappa={kappa} with prior.lam=0 has no partition function: "
                "the free field needs |κ| < 0.25."
            )


@register("prior", "free_field")
class FreeFieldPrior(Prior):
    """The Gaussian with the target's κ, λ = 0 and a = a₀, drawn mode by mode.

    With K(p) = a₀ − 2κ Σ_μ cos p_μ, a mode has the variance 1/2K and ln Z₀ = ½ Σ_p ln(π/K).
    K is even in each p_μ, so the real Hartley transform diagonalises the action.
    """

    widths: Tensor
    space: Tensor
    time: Tensor

    def __init__(self, lattice: Lattice, target: Action) -> None:
        super().__init__(lattice, target)
        space, time = (2 * np.pi * np.arange(n) / n for n in (lattice.ns, lattice.nt))
        edge = 4 * abs(target.kappa)
        dispersion = edge - 2 * target.kappa * np.add.outer(np.cos(space), np.cos(time))

        def excess(gap: float) -> float:
            """Zero at the variational a₀ = a + 6λ⟨φ²⟩₀, where gap = a₀ − 4|κ|."""
            return float(gap + edge - target.a - 3 * target.lam * np.mean(1 / (gap + dispersion)))

        a0 = target.a
        if target.lam > 0:
            highest = abs(target.a) + 3 * target.lam + 1
            lowest = min(1.0, target.lam / (lattice.volume * (highest + edge)))
            a0 = edge + math.exp(
                brentq(lambda x: excess(math.exp(x)), math.log(lowest), math.log(highest))
            )
        self.action = Action(target.kappa, a0, 0.0)
        if not self.action.normalisable:
            raise InputError(
                f"prior=free_field has no mass left at κ={target.kappa}, λ={target.lam}. "
                "Use prior=gaussian."
            )
        kinetic = a0 - edge + dispersion
        self.log_z0 = float(0.5 * np.log(np.pi / kinetic).sum())
        self.register_buffer("widths", torch.tensor((2 * kinetic) ** -0.5), persistent=False)
        for name, momenta in (("space", space), ("time", time)):
            phase = np.outer(np.arange(len(momenta)), momenta)
            hartley = (np.cos(phase) + np.sin(phase)) / math.sqrt(len(momenta))
            self.register_buffer(name, torch.tensor(hartley), persistent=False)

    def sample(self, normal: Tensor) -> Tensor:
        modes = (self.widths * normal).double()  # a GPU may round float32 products to 10 bits
        return (self.space.double() @ modes @ self.time.double()).to(normal.dtype)
