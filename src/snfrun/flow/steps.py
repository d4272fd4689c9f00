"""The steps of a trajectory. A flow is a list of them, and a backend runs such a list.

Calling a step gives the new field and what it adds to the work w, if anything.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from snfrun.flow.base import Coupling, Prior, Update
from snfrun.physics.action import Action, lattice_sum, links
from snfrun.physics.lattice import neighbour_sum


@dataclass(frozen=True)
class Start:
    """Draw from the prior."""

    prior: Prior

    def __call__(self, normal: Tensor) -> Tensor:
        return self.prior.sample(normal)


@dataclass(frozen=True)
class Transform:
    """One coupling layer: w −= ln|det J|."""

    coupling: Coupling
    inverse: bool = False

    def __call__(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        phi, log_det = self.coupling.reverse(phi) if self.inverse else self.coupling(phi)
        return phi, -log_det


@dataclass(frozen=True)
class Sweep:
    """Update the even sites and then the odd ones; its reverse takes the odd ones first."""

    update: Update
    action: Action
    inverse: bool = False

    def __call__(self, phi: Tensor, even: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
        for active in (~even, even) if self.inverse else (even, ~even):
            new = self.update(phi, neighbour_sum(phi), self.action, normal, uniform)
            phi = torch.where(active, new, phi)
        return phi


@dataclass(frozen=True)
class Work:
    """w += S[φ]. The action may be a negated one, or a difference of two."""

    action: Action

    def __call__(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        return phi, self.action(phi)


@dataclass(frozen=True)
class Record:
    """Note w and the lattice sums from which `physics.observables` works."""

    def __call__(self, phi: Tensor, work: Tensor) -> Tensor:
        square = phi * phi
        head = [work, lattice_sum(links(phi)), lattice_sum(square), lattice_sum(square * square)]
        return torch.cat([torch.stack(head), phi.sum(1, dtype=torch.float64).T])


Step = Start | Transform | Sweep | Work | Record
