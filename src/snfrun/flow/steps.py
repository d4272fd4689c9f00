"""The steps of a trajectory. A flow is a list of them, and a backend runs such a list.

Calling a step gives the new field, what it adds to the work w, or both. `kernel` names the fused
kernel that does the same, if there is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from snfrun.flow.base import Move, Source
from snfrun.flow.model import Model
from snfrun.physics.terms import Coefficients


@dataclass(frozen=True, slots=True)
class Start:
    """Draw from the prior."""

    prior: Source

    @property
    def kernel(self) -> str | None:
        return self.prior.fused_kernel


@dataclass(frozen=True, slots=True)
class Transform:
    """One coupling layer: w −= ln|det J|."""

    coupling: Any
    kernel: str | None
    inverse: bool = False

    def __call__(self, field: Tensor) -> tuple[Tensor, Tensor]:
        field, log_det = self.coupling.reverse(field) if self.inverse else self.coupling(field)
        return field, -log_det


@dataclass(frozen=True, slots=True)
class Sweep:
    """A Monte Carlo move at one action."""

    move: Move
    action: Coefficients
    inverse: bool = False
    constants: Sequence[Any] = ()  # the move's, once the backend has worked them out

    @property
    def kernel(self) -> str | None:
        return self.move.fused_kernel

    def __call__(self, field: Tensor, masks: Sequence[Tensor], noise: Sequence[Any]) -> Tensor:
        return self.move.sweep(field, masks, self.constants, self.inverse, noise)


@dataclass(frozen=True, slots=True)
class Work:
    """w += S[field]. The action may be a negated one, or a difference of two."""

    model: Model
    action: Coefficients
    kernel = "work"

    def __call__(self, field: Tensor) -> tuple[Tensor, Tensor]:
        return field, self.model.energy(self.action, field)


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """Note w and the lattice sums from which the observables follow.

    Where the same object stands several times in a list of steps, its records are averaged.
    """

    model: Model
    action: Coefficients  # in force at that point
    kernel = "record"

    def __call__(self, field: Tensor, work: Tensor) -> Tensor:
        return self.model.record(self.action, field, work)


Step = Start | Transform | Sweep | Work | Record
RANDOM_STEPS = (Start, Sweep)  # each takes one draw of random numbers
