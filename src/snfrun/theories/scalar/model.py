"""φ⁴ as a flow sees it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.flow.base import Source, Updater
from snfrun.flow.flow import Flow
from snfrun.flow.layers import Layers
from snfrun.flow.model import Case, Choice, Model, Recipe
from snfrun.physics.lattice import Lattice
from snfrun.physics.observables import Means
from snfrun.theories.scalar import cases, observables, plugins, recipe
from snfrun.theories.scalar.action import Action
from snfrun.theories.scalar.couplings import COUPLINGS
from snfrun.theories.scalar.description import DESCRIPTION
from snfrun.theories.scalar.neighbours import lattice_sum, links
from snfrun.theories.scalar.priors import PRIORS, GaussianPrior
from snfrun.theories.scalar.updates import UPDATES, Heatbath, Hybrid

if TYPE_CHECKING:
    from snfrun.kernels.tile import KernelSet


class Scalar(Model):
    description = DESCRIPTION
    components = {"prior": PRIORS, "coupling": COUPLINGS, "update": UPDATES}  # noqa: RUF012
    primaries, judged, field_name = observables.PRIMARIES, 6, "phi"
    local = ("phi2", "phi4", "action_density")

    def __init__(self, lattice: Lattice, actions: Sequence[Choice]) -> None:
        super().__init__(lattice, actions)
        self.points = [Action.phi4(**action.options) for action in actions]
        self.shape, self.record_rows = lattice.shape, observables.RECORD_HEAD + lattice.nt

    @classmethod
    def of(cls, lattice: Lattice, actions: Sequence[Choice]) -> Model:
        from snfrun.theories.scalar.extended.model import Extended, terms_in_use  # a subclass

        return (Extended if terms_in_use(actions) else cls)(lattice, actions)

    def kernels(self) -> "KernelSet":
        from snfrun.theories.scalar.kernels import KERNELS  # numba takes a while to import

        return KERNELS

    def energy(self, action: Action, field: Tensor) -> Tensor:
        return action(field)

    def record(self, action: Action, field: Tensor, work: Tensor) -> Tensor:
        square = field * field
        head = [work, lattice_sum(links(field)), lattice_sum(square), lattice_sum(square * square)]
        slices = field.reshape(len(field), -1, field.shape[-1]).sum(1, dtype=torch.float64)
        return torch.cat([torch.stack(head), slices.T])

    def sums(self, records: Floats, action: Action) -> observables.Sums:
        return observables.Sums(records, action, self.lattice)

    def profile(self, records: Floats) -> Floats:
        head = observables.RECORD_HEAD
        return observables.correlator(records[:, head : head + self.lattice.nt], self.lattice)

    def profiles(self, mean: Floats) -> dict[str, Floats]:
        return {"correlator": mean, "effective_mass": observables.effective_mass(mean)}

    def check_action(self, action: Action, stage: int) -> None:
        if not (all(map(math.isfinite, action)) and action.normalisable_in(self.lattice.dim)):
            raise InputError(
                f"stage {stage} of the protocol has no partition function: {action}. "
                f"It needs λ > 0, or λ = 0 and a > {2 * self.lattice.dim}|κ|."
            )

    def prior(self, choice: Choice) -> Source:
        prior = choice(self.lattice, self.points[0])
        return plugins.UsersPrior(prior) if choice.is_users else prior

    def update(self, choice: Choice) -> Updater:
        update = choice(self.lattice)
        return plugins.UsersUpdate(self.lattice, update) if choice.is_users else update

    def layers(self, choice: Choice, blocks: int) -> Layers:
        layers = [choice(self.lattice, number % 2) for number in range(2 * blocks)]
        built_in = layers and not choice.is_users
        return Layers(layers, getattr(layers[0], "fused_kernel", None) if built_in else None)

    def chain(self, action: Action, thermalisation: int) -> Source:
        chain = GaussianPrior(self.lattice, action)
        chain.action, chain.log_z0, chain.thermalisation = action, None, thermalisation
        return chain

    def chain_update(self, update: Updater | None) -> Updater:
        if update is None:
            return Hybrid(self.lattice, heatbath_every=4, cluster_every=16)
        return update if isinstance(update, Hybrid) else Heatbath(self.lattice)

    def magnitude(self, action: Any, means: Means) -> Any:
        """At most the sum of the absolute terms of an action, for one site."""
        quadratic = 2 * self.lattice.dim * abs(action.kappa) + abs(action.a)
        return quadratic * means["phi2"] + abs(action.lam) * means["phi4"]

    def rounding(self, flow: Flow, means: Means, in_kernels: bool) -> float:
        """The factors bound the differences between float32 and float64 on the same noise."""
        # The prior and the updates sample a slightly different action from the one in the work.
        changes = np.abs(np.diff([flow.prior.action, *flow.points], axis=0)).sum(0)
        a_site = 2 * self.magnitude(flow.target._make(changes), means)
        if layers := len(flow.couplings):
            # Every layer rounds the field. The kernels sum an action with float64 coefficients.
            share = (0.05 if in_kernels else 1.0) + 0.05 * math.sqrt(layers)
            a_site += share * self.magnitude(flow.target, means)
            if flow.couplings.fused_kernel == "quartic":  # its errors are alike in every layer
                a_site += 0.06 * layers
        return float(a_site * self.lattice.volume)

    def try_out(self, flow: Flow, source: Callable[[int], Any]) -> None:
        if isinstance(flow.prior, plugins.UsersPrior) and not flow.prior.thermalisation:
            flow.prior.check(self.lattice.volume, source)

    def probes(self) -> Mapping[str, Callable[..., Any]]:
        return plugins.PROBES

    def recipe(self) -> Recipe:
        return recipe.for_action(self.points[-1])

    @staticmethod
    def cases() -> Sequence[Case]:
        return cases.all_cases(Scalar.components)
