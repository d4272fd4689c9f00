"""The Swendsen–Wang update of the signs of φ (Brower and Tamayo's embedding).

Two neighbours are bonded with probability 1 − exp(−4κ φ_x φ_y) if that is positive, and each
cluster of bonded sites then changes sign with probability ½.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from snfrun.flow.base import Move, Randomness
from snfrun.theories.scalar.neighbours import axes


def _first_sites(bonds: Sequence[Tensor]) -> Tensor:
    """(batch, site): the lowest site of each site's cluster. bonds[μ] joins x and x − μ."""
    like = bonds[0]
    sites = torch.arange(like[0].numel(), device=like.device).view(like.shape[1:]).expand_as(like)
    # Both ends of every link; a link without a bond leads from a site to itself.
    here = torch.cat([sites.flatten(1)] * len(bonds), 1)
    there = torch.cat(
        [
            torch.where(bond, sites.roll(1, axis), sites).flatten(1)
            for axis, bond in zip(axes(like), bonds, strict=True)
        ],
        1,
    )
    first = sites.flatten(1)
    while True:
        a, b = first.gather(1, here), first.gather(1, there)
        if torch.equal(a, b):
            return first
        first = first.scatter_reduce(1, a.maximum(b), a.minimum(b), "amin")
        while not torch.equal(further := first.gather(1, first), first):
            first = further


def grow(phi: Tensor, kappas: Sequence[Any], uniforms: Sequence[Tensor]) -> Tensor:
    """(batch, site): the lowest site of each site's cluster, from each direction's κ and noise."""
    bonds = [
        uniform > torch.exp(-4 * kappa * phi * phi.roll(1, axis))
        for axis, kappa, uniform in zip(axes(phi), kappas, uniforms, strict=True)
    ]
    return _first_sites(bonds)


def swendsen_wang(phi: Tensor, kappa: float, uniforms: Sequence[Tensor]) -> Tensor:
    """`uniforms` holds a field for the bonds of each direction, then one for the signs."""
    first = grow(phi.detach(), [kappa] * (phi.ndim - 1), uniforms[:-1])
    coins = uniforms[-1].flatten(1).gather(1, first).view_as(phi)
    return torch.where(coins < 0.5, -phi, phi)


class Cluster(Move):
    """It is its own reverse."""

    fused_kernel = "cluster"
    compiles = False

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def noise(self, source: Randomness, draw: int) -> Sequence[Any]:
        return [source.uniform(draw, number) for number in range(self.dim + 1)]

    def sweep(
        self,
        field: Tensor,
        masks: Sequence[Tensor],
        constants: Sequence[Any],
        inverse: bool,
        noise: Sequence[Any],
    ) -> Tensor:
        return swendsen_wang(field, constants[0], noise)
