"""φ⁴ with a field, a sextic term or a seam at any point of a run, as a flow sees it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.flow.base import Protocol, Source, Updater
from snfrun.flow.model import Choice
from snfrun.physics.lattice import Lattice
from snfrun.physics.observables import Means
from snfrun.theories.scalar import observables, plugins
from snfrun.theories.scalar.action import ExtendedAction
from snfrun.theories.scalar.description import Phi4
from snfrun.theories.scalar.extended.priors import PRIORS, EitherPhase, Modes
from snfrun.theories.scalar.extended.updates import UPDATES, Hybrid
from snfrun.theories.scalar.model import Scalar
from snfrun.theories.scalar.neighbours import lattice_sum, seam_sum
from snfrun.theories.scalar.priors import DENSE_EXTENTS

if TYPE_CHECKING:
    from snfrun.kernels.tile import KernelSet


def terms_in_use(actions: Sequence[Choice]) -> list[str]:
    points = [Phi4(**action.options) for action in actions]
    return [
        term
        for term in ("field", "sextic", "seam")
        if any(getattr(point, term) != getattr(Phi4, term) for point in points)
    ]


class Extended(Scalar):
    def __init__(self, lattice: Lattice, actions: Sequence[Choice]) -> None:
        super().__init__(lattice, actions)
        self.points = [ExtendedAction(*point) for point in self.points]
        self.terms = terms_in_use(actions)
        self.has_field, self.has_seam = "field" in self.terms, "seam" in self.terms
        self.primaries = observables.extended_primaries(self.has_field, self.has_seam)
        self.record_rows += 2
        self.may_be_metastable = any(point.lam < 0 for point in self.points)

    def kernels(self) -> "KernelSet":
        from snfrun.theories.scalar.kernels import EXTENDED_KERNELS  # numba takes a while to import

        return EXTENDED_KERNELS

    def record(self, action: Any, field: Tensor, work: Tensor) -> Tensor:
        further = torch.stack([lattice_sum(field**6), seam_sum(field)])
        return torch.cat([super().record(action, field, work), further])

    def profile(self, records: Floats) -> Floats:
        """The correlator, unless a seam makes the slices differ. With a field, m follows it."""
        if self.has_seam:
            return np.empty((0, records.shape[-1]))
        correlator = super().profile(records)
        if not self.has_field:
            return correlator
        return np.vstack([correlator, self.sums(records, self.points[-1]).m.sum(0)])

    def profiles(self, mean: Floats) -> dict[str, Floats]:
        if self.has_seam:
            return {}
        if self.has_field:
            mean = mean[..., :-1] - self.lattice.volume / self.lattice.nt * mean[..., -1:] ** 2
        return super().profiles(mean)

    def _normalisable(self, action: ExtendedAction) -> bool:
        """A frustrated seam lets a free field have a smaller a than its strongest links suggest."""
        if action.normalisable_in(self.lattice.dim):
            return True
        if action.lam or action.sextic or self.lattice.nt > DENSE_EXTENTS:
            return False
        return bool(action.a > Modes(self.lattice, action.kappa, action.seam_shift).hopping.max())

    def check_action(self, action: Any, stage: int) -> None:
        if not (all(map(math.isfinite, action)) and self._normalisable(action)):
            raise InputError(
                f"stage {stage} of the protocol has no partition function: {action}. It needs "
                "g > 0, or g = 0 and λ > 0, or else an a above the sum of |κ| over a site's links."
            )

    def _refusal(self, kind: str, choice: Choice, why: str) -> InputError:
        keys = " or ".join(f"action.{term}" for term in self.terms)
        return InputError(f"{kind}={choice.name} cannot serve {keys}: {why}")

    def prior(self, choice: Choice) -> Source:
        """One that knows nothing of the new terms leaves them to the protocol."""
        target = self.points[0]
        if choice.is_users:
            prior: Source = plugins.UsersPrior(choice(self.lattice, target.plain))
        else:
            component = PRIORS.get(choice.name, choice.component)
            prior = component(self.lattice, target, **choice.options)
        prior.action = ExtendedAction(*prior.action)
        return prior

    def update(self, choice: Choice) -> Updater:
        if choice.is_users:
            why = f"a user's update is given only κ, a and λ. Use one of {', '.join(UPDATES)}."
            raise self._refusal("update", choice, why)
        return UPDATES[choice.name](self.lattice, **choice.options)

    def protocol(self, choice: Choice, stages: int) -> Protocol:
        if choice.is_users and choice.component.actions is not Protocol.actions:
            why = "its own `actions` knows only κ, a and λ. Define `fraction` instead."
            raise self._refusal("protocol", choice, why)
        return choice(stages)

    def chain(self, action: Any, thermalisation: int) -> Source:
        if action.lam >= 0:
            return super().chain(action, thermalisation)
        chain = EitherPhase(self.lattice, action)
        chain.action, chain.log_z0, chain.thermalisation = action, None, thermalisation
        return chain

    def chain_update(self, update: Updater | None) -> Updater:
        """Always with clusters: in a field, nothing else weighs the two signs of φ rightly."""
        if isinstance(update, Hybrid) and update.cluster_every:
            return update
        return Hybrid(self.lattice, heatbath_every=4, cluster_every=16)

    def magnitude(self, action: Any, means: Means) -> Any:
        seam = 2 * abs(action.seam_shift) * means["phi2"] / self.lattice.nt
        added = abs(action.field) * means["phi2"] ** 0.5 + abs(action.sextic) * means["phi6"]
        return super().magnitude(action, means) + added + seam
