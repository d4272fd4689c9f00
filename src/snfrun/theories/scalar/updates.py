"""The built-in Monte Carlo updates. Given h, a site has the action −2κhφ + aφ² + λφ⁴."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from snfrun.base.ranges import Range
from snfrun.flow.base import Move, Randomness, Updater
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar import site
from snfrun.theories.scalar.action import Action
from snfrun.theories.scalar.clusters import Cluster
from snfrun.theories.scalar.neighbours import add_scaled, neighbour_sum

Repeats = Annotated[int, Range(1, 1000)]


HYBRID_RECORD_EVERY = 4  # its sweeps cost little more than a record, and change the field little


class SiteMove(Move):
    """It updates the even sites and then the odd ones; its reverse takes the odd ones first."""

    def move(
        self, phi: Tensor, h: Tensor, constants: Sequence[Any], normal: Tensor, uniform: Tensor
    ) -> Tensor:
        """Each site's new value, given its surroundings h."""
        raise NotImplementedError

    def surroundings(self, field: Tensor, constants: Sequence[Any]) -> Tensor:
        return neighbour_sum(field)

    def sweep(
        self,
        field: Tensor,
        masks: Sequence[Tensor],
        constants: Sequence[Any],
        inverse: bool,
        noise: Sequence[Any],
    ) -> Tensor:
        for active in reversed(masks) if inverse else masks:
            new = self.move(field, self.surroundings(field, constants), constants, *noise)
            field = torch.where(active, new, field)
        return field


class SiteUpdate(SiteMove, Updater):
    """An update whose every sweep is this one move."""

    def __init__(self, lattice: Lattice, *, sweeps: Repeats = 1) -> None:
        super().__init__()
        self.sweeps = sweeps

    def moves(self, sweep: int) -> Sequence[Move]:
        return (self,)


def _envelope(action: Action) -> Any:
    """The b of the Gaussian e^{−bφ²} that bounds e^{−aφ² − λφ⁴} most tightly, for any a."""
    return (action.a + (action.a**2 + 4 * action.lam) ** 0.5) / 2


def _metropolis(
    phi: Tensor, new: Tensor, h: Tensor, constants: Sequence[Any], uniform: Tensor
) -> Tensor:
    """Accept with probability min(1, e^{−ΔS}). The constants are 2κ, a and λ."""
    two_kappa, a, lam = constants
    squares = torch.addcmul(phi * phi, new, new)
    slope = add_scaled((new + phi) * (a + lam * squares), -two_kappa, h)  # ΔS/Δφ
    return torch.where(uniform <= torch.exp((phi - new) * slope), new, phi)


class Heatbath(SiteUpdate):
    """Propose φ′ ~ N(κh/b, 1/2b) and accept it with probability exp(−λ(φ′² − 1/2b)²).

    The gradient passes through h or the old value, and not through the decision.
    """

    fused_kernel = "heatbath"

    def constants(self, action: Action) -> tuple[Any, ...]:
        b = _envelope(action)
        return action.kappa / b, (2 * b) ** -0.5, action.lam, 1 / (2 * b)

    def move(
        self, phi: Tensor, h: Tensor, constants: Sequence[Any], normal: Tensor, uniform: Tensor
    ) -> Tensor:
        pull, width, lam, centre = constants
        new = add_scaled(width * normal, pull, h)
        excess = new.detach().square() - centre
        return torch.where(uniform <= torch.exp(-lam * excess.square()), new, phi)


class Metropolis(SiteUpdate):
    """A Gaussian random-walk proposal, by default 2.4 times as wide as the heatbath's."""

    fused_kernel = "metropolis"

    def __init__(
        self,
        lattice: Lattice,
        *,
        sweeps: Repeats = 1,
        step: Annotated[float, Range(1e-6, 1e3)] | None = None,
    ) -> None:
        super().__init__(lattice, sweeps=sweeps)
        self.step = step

    def constants(self, action: Action) -> tuple[Any, ...]:
        step = self.step or 2.4 * (2 * _envelope(action)) ** -0.5
        return 2 * action.kappa, action.a, action.lam, step

    def move(
        self, phi: Tensor, h: Tensor, constants: Sequence[Any], normal: Tensor, uniform: Tensor
    ) -> Tensor:
        return _metropolis(phi, add_scaled(phi, constants[3], normal), h, constants[:3], uniform)


class Overrelaxation(SiteMove):
    """Reflect a site about μ(h) = h (c₀ + c₁h²)/(1 + c₂h²), then accept or reject.

    μ has the slope of the site's exact mean at h = 0, and its value and slope at a typical h.
    Any μ would leave the distribution as it is; a good one is nearly always accepted.
    """

    fused_kernel = "overrelaxation"

    def __init__(self, lattice: Lattice) -> None:
        super().__init__()
        self.neighbours = 2 * lattice.dim

    def noise(self, source: Randomness, draw: int) -> Sequence[Any]:
        return None, source.uniform(draw, 0)

    def constants(self, action: Action) -> tuple[Any, ...]:
        kappa, a, lam = (np.asarray(c, float) for c in action)
        mean_field = (self.neighbours * abs(kappa) - a) / np.maximum(2 * lam, 1e-300)
        typical = 0.85 * self.neighbours * np.sqrt(np.maximum(mean_field, 0.5))
        source = np.maximum(abs(kappa) * typical, 1e-3)
        _, spread = site.mean_and_variance(0 * source, a, lam)
        mean, variance = site.mean_and_variance(source, a, lam)
        value, slope = mean / (2 * spread * source), variance / spread  # 1 for a free field
        below = np.clip(2 * (1 - value) / np.maximum(value - slope, 1e-6), 1, 1e3)
        c0 = 2 * kappa * spread
        c1, c2 = c0 * (value * below - 1) / typical**2, (below - 1) / typical**2
        return 2 * kappa, a, lam, c0, c1, c2

    def move(
        self, phi: Tensor, h: Tensor, constants: Sequence[Any], normal: Any, uniform: Tensor
    ) -> Tensor:
        c0, c1, c2 = constants[3:]
        square = h * h
        twice_centre = h * (2 * c0 + 2 * c1 * square) / (1 + c2 * square)
        return _metropolis(phi, twice_centre - phi, h, constants[:3], uniform)


class LocalHeatbath(SiteMove):
    """Propose φ′ ~ N(κh/b, 1/2b) with the tightest envelope for this h, then accept or reject.

    That b solves b³ − ab² − λb = 2λκ²h². So, unlike `Heatbath`, it keeps moving where φ is far
    from 0. The gradient passes through κh, and not through b or the decision.
    """

    fused_kernel = "local_heatbath"

    def constants(self, action: Action) -> tuple[Any, ...]:
        """With b = b₀ + δ, the equation is linear · δ + square · δ² + δ³ = 2λκ²h²."""
        kappa, a, lam = action
        b0 = _envelope(action)
        return kappa, a, lam, b0, b0 * (2 * b0 - a), 3 * b0 - a, 2 * lam * kappa**2

    def move(
        self, phi: Tensor, h: Tensor, constants: Sequence[Any], normal: Tensor, uniform: Tensor
    ) -> Tensor:
        kappa, a, lam, b0, linear, square, strength = constants
        right = strength * h.detach().square()
        delta = 2 * right / (linear + (linear * linear + 4 * square * right).sqrt())
        b = b0 + delta - delta**3 / (linear + delta * (2 * square + 3 * delta))  # a Newton step
        new = kappa * h / b + normal * (2 * b).rsqrt()
        before, after = phi * phi, new * new
        gain = (before - after) * add_scaled(a - b, lam, before + after)
        return torch.where(uniform <= gain.exp(), new, phi)


class Hybrid(Updater):
    """Overrelaxation sweeps, of which every `heatbath_every`-th is a heatbath instead.

    A cluster update follows every `cluster_every`-th sweep.
    """

    def __init__(
        self,
        lattice: Lattice,
        *,
        sweeps: Repeats = 1,
        heatbath_every: Annotated[int, Range(1, 10**6, "overrelaxation alone is not ergodic")] = 8,
        cluster_every: Annotated[int, Range(0, 10**6)] = 32,
    ) -> None:
        super().__init__()
        self.sweeps, self.record_every = sweeps, -(-HYBRID_RECORD_EVERY // sweeps)
        self.heatbath_every, self.cluster_every = heatbath_every, cluster_every
        self.heatbath, self.overrelaxation, self.cluster = self.parts(lattice)

    def parts(self, lattice: Lattice) -> tuple[Move, Move, Move]:
        return LocalHeatbath(), Overrelaxation(lattice), Cluster(lattice.dim)

    def moves(self, sweep: int) -> Sequence[Move]:
        local = self.overrelaxation if sweep % self.heatbath_every else self.heatbath
        if self.cluster_every and (sweep + 1) % self.cluster_every == 0:
            return local, self.cluster
        return (local,)


UPDATES = {"heatbath": Heatbath, "metropolis": Metropolis, "hybrid": Hybrid}
