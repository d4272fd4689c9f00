"""The updates of `scalar.updates`, for a site with the action −2jφ + aφ² + λφ⁴ + gφ⁶.

The constants of every move start with the action's six coefficients.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from snfrun.flow.base import Move
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar import clusters, updates
from snfrun.theories.scalar.action import ExtendedAction
from snfrun.theories.scalar.extended import site
from snfrun.theories.scalar.neighbours import across_the_seam, neighbour_sum

OWN = len(ExtendedAction._fields)  # where a move's own constants start


class SourcedMove(updates.SiteMove):
    """Its `move` gets the source j in place of the sum of the neighbours."""

    def surroundings(self, field: Tensor, constants: Sequence[Any]) -> Tensor:
        action = ExtendedAction(*constants[:OWN])
        seam = action.seam_shift * across_the_seam(field)
        return action.kappa * neighbour_sum(field) + seam + action.field / 2


def _chord(before: Tensor, after: Tensor, constants: Sequence[Any]) -> Tensor:
    """ΔP/Δy between two values of y = φ²."""
    action, total = ExtendedAction(*constants[:OWN]), before + after
    return action.a + action.lam * total + action.sextic * (total * total - before * after)


def _metropolis(
    phi: Tensor, new: Tensor, j: Tensor, constants: Sequence[Any], uniform: Tensor
) -> Tensor:
    gain = (new - phi) * (2 * j - (new + phi) * _chord(phi * phi, new * new, constants))
    return torch.where(uniform <= gain.exp(), new, phi)


def _on_the_line(size: Tensor, constants: Sequence[Any]) -> Tensor:
    spacing, value, slope, *kinks = constants[OWN:]
    value = value + slope * size
    for number, kink in enumerate(kinks, 1):
        value = value + kink * (size - number * spacing).relu()
    return value


class Heatbath(SourcedMove, updates.Heatbath):
    """Propose φ′ ~ N(j/b, 1/2b), and accept it with the ratio of the weight to its envelope.

    Minus the logarithm of that ratio is a cubic in φ′² − y₀, where y₀ is the point of contact.
    """

    def constants(self, action: Any) -> tuple[Any, ...]:
        b = site.envelope(action)
        y0 = site.contact(action, b)
        linear, square = (y0 == 0) * (action.a - b), action.lam + 3 * action.sextic * y0
        return *action, 1 / b, (2 * b) ** -0.5, y0, linear, square

    def move(
        self, phi: Tensor, j: Tensor, constants: Sequence[Any], normal: Tensor, uniform: Tensor
    ) -> Tensor:
        pull, width, y0, linear, square = constants[OWN:]
        new = pull * j + width * normal
        excess, sextic = new.detach().square() - y0, ExtendedAction(*constants[:OWN]).sextic
        cost = excess * (linear + excess * (square + excess * sextic))
        return torch.where(uniform <= torch.exp(-cost), new, phi)


class Metropolis(SourcedMove, updates.Metropolis):
    def constants(self, action: Any) -> tuple[Any, ...]:
        return *action, self.step or 2.4 * (2 * site.envelope(action)) ** -0.5

    def move(
        self, phi: Tensor, j: Tensor, constants: Sequence[Any], normal: Tensor, uniform: Tensor
    ) -> Tensor:
        return _metropolis(phi, phi + constants[OWN] * normal, j, constants, uniform)


class Overrelaxation(SourcedMove, updates.Overrelaxation):
    """Reflect a site about a broken line through its exact mean, then accept or reject."""

    def constants(self, action: Any) -> tuple[Any, ...]:
        nodes = site.nodes(action, self.neighbours // 2)
        return *action, *site.broken_line(nodes, 2 * site.mean(action, nodes))

    def move(
        self, phi: Tensor, j: Tensor, constants: Sequence[Any], normal: Any, uniform: Tensor
    ) -> Tensor:
        twice = _on_the_line(j.abs(), constants)
        return _metropolis(phi, torch.where(j < 0, -twice, twice) - phi, j, constants, uniform)


class LocalHeatbath(SourcedMove, updates.LocalHeatbath):
    """Propose φ′ ~ N(j/b, 1/2b), with b on a broken line through the tightest envelopes."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def constants(self, action: Any) -> tuple[Any, ...]:
        nodes = site.nodes(action, self.dim)
        return *action, *site.broken_line(nodes, site.envelope(action, nodes))

    def move(
        self, phi: Tensor, j: Tensor, constants: Sequence[Any], normal: Tensor, uniform: Tensor
    ) -> Tensor:
        b = _on_the_line(j.detach().abs(), constants)
        new = j / b + normal * (2 * b).rsqrt()
        before, after = phi * phi, new * new
        gain = (before - after) * (_chord(before, after, constants) - b)
        return torch.where(uniform <= gain.exp(), new, phi)


class Cluster(clusters.Cluster):
    """A bond across the seam takes its factor. A cluster whose sum of φ is M changes sign with
    probability 1/(1 + e^{2hM}), which is a heatbath in the external field h."""

    def sweep(
        self,
        field: Tensor,
        masks: Sequence[Tensor],
        constants: Sequence[Any],
        inverse: bool,
        noise: Sequence[Any],
    ) -> Tensor:
        action, phi = ExtendedAction(*constants), field.detach()
        in_time = phi.new_full(phi.shape[-1:], action.kappa)
        in_time[0] += action.seam_shift
        first = clusters.grow(phi, [action.kappa] * (self.dim - 1) + [in_time], noise[:-1])
        sums = torch.zeros_like(phi.flatten(1)).scatter_add(1, first, phi.flatten(1))
        flips = noise[-1].flatten(1) < torch.sigmoid(-2 * action.field * sums)
        return torch.where(flips.gather(1, first).view_as(phi), -field, field)


class Hybrid(updates.Hybrid):
    def parts(self, lattice: Lattice) -> tuple[Move, Move, Move]:
        return LocalHeatbath(lattice.dim), Overrelaxation(lattice), Cluster(lattice.dim)


UPDATES = {"heatbath": Heatbath, "metropolis": Metropolis, "hybrid": Hybrid}
