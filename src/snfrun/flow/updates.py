"""The built-in Monte Carlo updates. Given h, a site has the action −2κhφ + aφ² + λφ⁴."""

from typing import Annotated, Any

import torch
from torch import Tensor

from snfrun.flow.base import Update
from snfrun.physics.action import Action
from snfrun.physics.lattice import Lattice
from snfrun.ranges import Range
from snfrun.registry import register


def _envelope(action: Action) -> Any:
    """The b of the Gaussian e^{−bφ²} that bounds e^{−aφ² − λφ⁴} most tightly, for any a."""
    return (action.a + (action.a**2 + 4 * action.lam) ** 0.5) / 2


@register("update", "heatbath")
class Heatbath(Update):
    """Propose φ′ ~ N(κh/b, 1/2b) and accept it with probability exp(−λ(φ′² − 1/2b)²).

    The gradient passes through h or the old value, and not through the decision.
    """

    def constants(self, action: Action) -> tuple[Any, ...]:
        b = _envelope(action)
        return action.kappa / b, (2 * b) ** -0.5, action.lam, 1 / (2 * b)

    def forward(
        self, phi: Tensor, h: Tensor, action: Action, normal: Tensor, uniform: Tensor
    ) -> Tensor:
        pull, width, lam, centre = self.constants(action)
        new = pull * h + width * normal
        excess = new.detach().square() - centre
        return torch.where(uniform <= torch.exp(-lam * excess.square()), new, phi)


@register("update", "metropolis")
class Metropolis(Update):
    """A Gaussian random-walk proposal, by default 2.4 times as wide as the heatbath's."""

    def __init__(
        self,
        lattice: Lattice,
        *,
        sweeps: Annotated[int, Range(1, 1000)] = 1,
        step: Annotated[float, Range(1e-6, 1e3)] | None = None,
    ) -> None:
        super().__init__(lattice, sweeps=sweeps)
        self.step = step

    def constants(self, action: Action) -> tuple[Any, ...]:
        step = self.step or 2.4 * (2 * _envelope(action)) ** -0.5
        return 2 * action.kappa, action.a, action.lam, step

    def forward(
        self, phi: Tensor, h: Tensor, action: Action, normal: Tensor, uniform: Tensor
    ) -> Tensor:
        two_kappa, a, lam, step = self.constants(action)
        new = phi + step * normal
        cost = (new - phi) * ((new + phi) * (a + lam * (new * new + phi * phi)) - two_kappa * h)
        return torch.where(uniform <= torch.exp(-cost), new, phi)
