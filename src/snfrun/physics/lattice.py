"""The periodic N_s × N_t lattice. A batch of fields has the shape (batch, N_s, N_t)."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Lattice:
    ns: int
    nt: int

    @property
    def volume(self) -> int:
        return self.ns * self.nt

    def sites(self, parity: int) -> Tensor:
        """The (N_s, N_t) mask of the even (0) or the odd (1) sites."""
        return (torch.arange(self.ns)[:, None] + torch.arange(self.nt)) % 2 == parity


def neighbour_sum(phi: Tensor) -> Tensor:
    """h_x: the sum of the four nearest neighbours."""
    return phi.roll(1, 1) + phi.roll(-1, 1) + phi.roll(1, 2) + phi.roll(-1, 2)
