"""The steps of a trajectory. A flow is a list of them, and a backend runs such a list.

Calling a step gives the new field and what it adds to the work w, if anything.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from snfrun.flow.base import Coupling, Prior, Update
from snfrun.flow.clusters import swendsen_wang
from snfrun.physics.action import Action
from snfrun.physics.lattice import lattice_sum, links, neighbour_sum


@dataclass(frozen=True, slots=True)
class Start:
    """Draw from the prior."""

    prior: Prior

    def __call__(self, normal: Tensor) -> Tensor:
        return self.prior.sample(normal)


@dataclass(frozen=True, slots=True)
class Transform:
    """One coupling layer: w −= ln|det J|."""

    coupling: Coupling
    inverse: bool = False

    def __call__(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        phi, log_det = self.coupling.reverse(phi) if self.inverse else self.coupling(phi)
        return phi, -log_det


@dataclass(frozen=True, slots=True)
class Sweep:
    """Update the even sites and then the odd ones; its reverse takes the odd ones first."""

    update: Update
    action: Action
    inverse: bool = False
    constants: Sequence[Any] = ()  # a built-in update's, if the backend has worked them out

    def __call__(self, phi: Tensor, masks: Sequence[Tensor], *noise: Any) -> Tensor:
        """`masks` are those of the even and the odd sites; `noise` is (normal, uniform)."""
        update: Any = self.update
        for active in reversed(masks) if self.inverse else masks:
            if self.constants:
                new = update.move(phi, neighbour_sum(phi), self.constants, *noise)
            else:
                new = update(phi, neighbour_sum(phi), self.action, *noise)
            phi = torch.where(active, new, phi)
        return phi


@dataclass(frozen=True, slots=True)
class Flip:
    """A cluster update of the signs. It is its own reverse."""

    action: Action
    fused_kernel = "cluster"

    def __call__(self, phi: Tensor, uniforms: Sequence[Tensor]) -> Tensor:
        return swendsen_wang(phi, self.action.kappa, uniforms)


@dataclass(frozen=True, slots=True)
class Work:
    """w += S[φ]. The action may be a negated one, or a difference of two."""

    action: Action
    fused_kernel = "work"

    def __call__(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        return phi, self.action(phi)


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """Note w and the lattice sums from which `physics.observables` works.

    Where the same object stands several times in a list of steps, its records are averaged.
    """

    action: Action  # in force at that point
    fused_kernel = "record"

    def __call__(self, phi: Tensor, work: Tensor) -> Tensor:
        square = phi * phi
        head = [work, lattice_sum(links(phi)), lattice_sum(square), lattice_sum(square * square)]
        slices = phi.reshape(len(phi), -1, phi.shape[-1]).sum(1, dtype=torch.float64)
        return torch.cat([torch.stack(head), slices.T])


Step = Start | Transform | Sweep | Flip | Work | Record
RANDOM_STEPS = (Start, Sweep, Flip)  # each takes one draw of random numbers
