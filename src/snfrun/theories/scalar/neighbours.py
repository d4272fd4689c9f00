"""Sums over a real field and its neighbours, on torch."""

import functools

import torch
from torch import Tensor


def axes(phi: Tensor) -> tuple[int, ...]:
    """The axes of a batch of fields that are the lattice's directions."""
    return tuple(range(1, phi.ndim))


def neighbour_sum(phi: Tensor) -> Tensor:
    """h_x: the sum of the 2·dim nearest neighbours."""
    return functools.reduce(torch.add, (phi.roll(n, axis) for axis in axes(phi) for n in (1, -1)))


def links(phi: Tensor) -> Tensor:
    """Σ_μ φ_x φ_{x+μ} at each site."""
    return phi * functools.reduce(torch.add, (phi.roll(-1, axis) for axis in axes(phi)))


def across_the_seam(phi: Tensor) -> Tensor:
    """The last time slice in place of the first, the first in place of the last, and 0 between."""
    return torch.cat([phi[..., -1:], torch.zeros_like(phi[..., 2:]), phi[..., :1]], -1)


def seam_sum(phi: Tensor) -> Tensor:
    """Σ φ_x φ_y over the links from the last time slice to the first."""
    return lattice_sum(phi[..., :1] * phi[..., -1:])


def add_scaled(field: Tensor, factor: float | Tensor, other: Tensor) -> Tensor:
    """field + factor · other, in one operation. On a GPU each one costs a launch."""
    if isinstance(factor, Tensor):
        return torch.addcmul(field, factor, other)
    return torch.add(field, other, alpha=factor)


def lattice_sum(density: Tensor) -> Tensor:
    return density.sum(axes(density), dtype=torch.float64)
