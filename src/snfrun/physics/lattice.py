"""The periodic lattice N_s^(dim−1) × N_t. A batch of fields has the shape (batch, *shape)."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from snfrun.base.arrays import Floats

DIMENSIONS = (1, 2, 3, 4)


@dataclass(frozen=True)
class Lattice:
    """`dim` − 1 space directions of `ns` sites each, then a time direction of `nt` sites.

    >>> import snfrun
    >>> lattice = snfrun.Lattice(8, 4, dim=3)
    >>> lattice.shape, lattice.volume
    ((8, 8, 4), 256)
    """

    ns: int
    nt: int
    dim: int = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.ns,) * (self.dim - 1) + (self.nt,)

    @property
    def volume(self) -> int:
        return math.prod(self.shape)

    def sites(self, parity: int) -> Tensor:
        """The mask of the even (0) or the odd (1) sites."""
        coordinates = (np.arange(n) for n in self.shape)
        return torch.as_tensor(functools.reduce(np.add.outer, coordinates) % 2 == parity)

    def momenta(self) -> list[Floats]:
        """The values of p_μ, for each direction."""
        return [2 * np.pi * np.arange(n) / n for n in self.shape]

    def cosines(self) -> Floats:
        """Σ_μ cos p_μ, for every mode."""
        return functools.reduce(np.add.outer, map(np.cos, self.momenta()))
