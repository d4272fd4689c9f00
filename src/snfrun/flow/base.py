"""The four kinds of component, and what each must provide.

Fields have the shape (batch, N_s, N_t). Components draw no random numbers: they are handed
them. Constant tensors belong in buffers, so that they follow `device` and `dtype`.
"""

from typing import Annotated

import torch
from torch import Tensor, nn

from snfrun.physics.action import Action, lattice_sum
from snfrun.physics.lattice import Lattice
from snfrun.ranges import Range


class Prior(nn.Module):
    """The distribution e^{−S₀}/Z₀ in which trajectories start."""

    action: Action
    log_z0: float | None  # None if unknown: the run then gives differences only
    thermalisation = 0  # heatbath sweeps at `action` that follow `sample`

    def __init__(self, lattice: Lattice, target: Action) -> None:
        super().__init__()

    def sample(self, normal: Tensor) -> Tensor:
        """Fields, from one standard normal number per site."""
        raise NotImplementedError


class Coupling(nn.Module):
    """One affine layer: φ ← φ e^s + t on the sites of one parity, s and t given by the others."""

    size_independent = False  # whether trained weights fit a lattice of any size
    hidden_fields = 1  # the size of a network's hidden layers, which limits that of a chunk
    active: Tensor

    def __init__(self, lattice: Lattice, parity: int) -> None:
        super().__init__()
        self.parity = parity
        self.register_buffer("active", lattice.sites(parity).float(), persistent=False)

    def scale_and_shift(self, frozen: Tensor) -> tuple[Tensor, Tensor]:
        """(s, t) from the field with zeros on the active sites; only active sites are used."""
        raise NotImplementedError

    def _masked(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        s, t = self.scale_and_shift(phi * (1 - self.active))
        return s * self.active, t * self.active

    def forward(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """The new field and ln|det J|."""
        s, t = self._masked(phi)
        return torch.addcmul(t, phi, s.exp()), lattice_sum(s)

    def reverse(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse map and its ln|det J|."""
        s, t = self._masked(phi)
        return (phi - t) * (-s).exp(), -lattice_sum(s)


class Update(nn.Module):
    """A single-site Monte Carlo update that obeys detailed balance."""

    def __init__(self, lattice: Lattice, *, sweeps: Annotated[int, Range(1, 1000)] = 1) -> None:
        super().__init__()
        self.sweeps = sweeps

    def forward(
        self, phi: Tensor, h: Tensor, action: Action, normal: Tensor, uniform: Tensor
    ) -> Tensor:
        """Each site's new value, given the sum h of its neighbours and two random numbers.

        The flow keeps the result on one parity at a time.
        """
        raise NotImplementedError


class Protocol(nn.Module):
    """The path from the prior's action to the target's."""

    def __init__(self, stages: int) -> None:
        super().__init__()
        self.stages = stages

    def fraction(self, stage: int) -> float:
        """How far along the line between the two actions a stage is, for 0 < stage < stages."""
        raise NotImplementedError

    def actions(self, start: Action, end: Action) -> list[Action]:
        """η₁ … η_{n−1}. The flow adds the two ends."""
        change = end.plus(start, -1)
        return [start.plus(change, self.fraction(stage)) for stage in range(1, self.stages)]
