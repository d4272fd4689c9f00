"""The public base classes of a prior, a layer and an update of a real field.

Fields have the shape (batch, *lattice.shape). Components draw no random numbers: they are handed
them. Constant tensors belong in buffers, so that they follow `device` and `dtype`. A component is
refused on a lattice whose dimension is not among its `lattice_dims`.
"""

from typing import Annotated

import torch
from torch import Tensor, nn

from snfrun.base.ranges import Range
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar.action import Action
from snfrun.theories.scalar.neighbours import lattice_sum


class Prior(nn.Module):
    """The distribution e^{−S₀}/Z₀ in which trajectories start.

    >>> import math, snfrun
    >>> class Narrow(snfrun.Prior):
    ...     def __init__(self, lattice, target):
    ...         super().__init__(lattice, target)
    ...         self.action = snfrun.Action(kappa=0, a=2, lam=0)
    ...         self.log_z0 = lattice.volume / 2 * math.log(math.pi / 2)
    ...     def sample(self, normal):
    ...         return normal / 2
    >>> round(Narrow(snfrun.Lattice(2, 2), snfrun.Action.phi4(0.2, 0.022)).log_z0, 3)
    0.903
    """

    lattice_dims: tuple[int, ...] = (2,)
    action: Action
    log_z0: float | None  # None if unknown: the run then gives differences only
    thermalisation = 0  # Monte Carlo sweeps at `action` that follow `sample`

    def __init__(self, lattice: Lattice, target: Action) -> None:
        super().__init__()

    def sample(self, normal: Tensor) -> Tensor:
        """Fields, from one standard normal number per site."""
        raise NotImplementedError


class Coupling(nn.Module):
    """One affine layer: φ ← φ e^s + t on the sites of one parity, s and t given by the others.

    >>> import snfrun, torch
    >>> class Shift(snfrun.Coupling):
    ...     def scale_and_shift(self, frozen):
    ...         return torch.zeros_like(frozen), 0.5 * frozen.roll(1, 1)
    >>> phi, log_det = Shift(snfrun.Lattice(2, 2), parity=0)(torch.ones(1, 2, 2))
    >>> phi.tolist()
    [[[1.5, 1.0], [1.0, 1.5]]]
    """

    lattice_dims: tuple[int, ...] = (2,)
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
    """A single-site Monte Carlo update that obeys detailed balance.

    >>> import snfrun, torch
    >>> class ChangeSign(snfrun.Update):
    ...     def forward(self, phi, h, action, normal, uniform):
    ...         return torch.where(uniform < torch.exp(-4 * action.kappa * h * phi), -phi, phi)
    >>> phi, action = torch.tensor([-1.0, 1.0]), snfrun.Action.phi4(0.3, 1)
    >>> ChangeSign(snfrun.Lattice(2, 2))(phi, 4.0, action, None, torch.tensor(0.5)).tolist()
    [1.0, 1.0]
    """

    lattice_dims: tuple[int, ...] = (2,)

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
