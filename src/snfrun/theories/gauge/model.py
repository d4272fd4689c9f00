"""A gauge theory as a flow sees it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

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
from snfrun.theories.gauge import cases, matrices, observables, recipe, sums
from snfrun.theories.gauge.components import Action, Haar, Heatbath, Hybrid
from snfrun.theories.gauge.description import DESCRIPTION
from snfrun.theories.gauge.groups import GROUPS, RECORD_ROWS, to_matrices
from snfrun.theories.gauge.mobius import Mobius

if TYPE_CHECKING:
    from snfrun.kernels.tile import KernelSet

TORCH_FIELDS = 24  # at the peak of a heatbath, with its random numbers
SHOWN_FIELDS = 12  # for each trajectory of a chunk: copies, and complex matrices in float64


class Gauge(Model):
    description = DESCRIPTION
    components = {  # noqa: RUF012
        "prior": {"haar": Haar},
        "coupling": {"mobius": Mobius},
        "update": {"heatbath": Heatbath, "hybrid": Hybrid},
    }
    field_name, record_rows = "links", len(RECORD_ROWS)

    def __init__(self, lattice: Lattice, actions: Sequence[Choice]) -> None:
        super().__init__(lattice, actions)
        self.group = GROUPS[self.name]
        self.points = [Action(**action.options) for action in actions]
        self.shape = (*lattice.shape, lattice.dim, self.group.components)
        self.primaries, self.judged = observables.primaries(self.group, lattice.dim)

    def kernels(self) -> "KernelSet":
        from snfrun.theories.gauge.kernels.table import kernels  # numba takes a while to import

        return kernels(self.group)

    def energy(self, action: Action, field: Tensor) -> Tensor:
        return action.beta * sums.action(self.group, field)

    def record(self, action: Action, field: Tensor, work: Tensor) -> Tensor:
        return sums.record(self.group, field, work)

    def sums(self, records: Floats, action: Action) -> observables.Sums:
        return observables.Sums(records, action, self.lattice)

    def shown(self, fields: Floats) -> Floats:
        return to_matrices(self.group, fields)

    def probe_fields(self, real: Floats) -> Floats:
        links = matrices.unpack(self.group, torch.as_tensor(real))
        links = matrices.unitarised(self.group, matrices.unitarised(self.group, links, near=False))
        return matrices.pack(self.group, links, self.lattice.shape).numpy()

    def check_action(self, action: Action, stage: int) -> None:
        if not 0 <= action.beta < math.inf:
            raise InputError(
                f"stage {stage} of the protocol has β = {action.beta}. The heatbath needs β ≥ 0."
            )

    def _built_in(self, kind: str, choice: Choice) -> Choice:
        if choice.is_users:
            raise InputError(
                f"your {kind}={choice.name} is written for a scalar field, and action={self.name} "
                f"has links. Leave out that plugin, and use snfrun's own "
                f"{kind}={' or '.join(self.components[kind])}."
            )
        return choice

    def prior(self, choice: Choice) -> Source:
        return self._built_in("prior", choice)(self.group, self.lattice.shape)

    def update(self, choice: Choice) -> Updater:
        return self._built_in("update", choice)(self.group, self.lattice.dim)

    def layers(self, choice: Choice, blocks: int) -> Layers:
        make = self._built_in("coupling", choice)
        return make(self.group, self.lattice.dim, blocks) if blocks else Layers()

    def chain(self, action: Action, thermalisation: int) -> Source:
        chain: Source = Haar(self.group, self.lattice.shape)
        chain.action, chain.log_z0, chain.thermalisation = action, None, thermalisation
        return chain

    def chain_update(self, update: Updater | None) -> Updater:
        return update if isinstance(update, Hybrid) else Hybrid(self.group, self.lattice.dim)

    def rounding(self, flow: Flow, means: Means, in_kernels: bool) -> float:
        """The factors bound the differences between float32 and float64 on the same noise.

        A heatbath shifts a plaquette's action s by up to 2s + 0.02 units, and s is at most 1 and
        at most N²/β. A layer adds up to 2×10⁻⁵ units of work.
        """
        path = [flow.prior.action] * (not flow.settling) + flow.points
        betas, bend = np.array([action.beta for action in path]), self.group.n**2
        integral = np.minimum(betas, bend) + bend * np.log(np.maximum(betas / bend, 1))
        stages = flow.n_sb * (not flow.settling) + flow.blocks_between * (len(flow.points) - 1)
        layers = getattr(flow.couplings, "blocks", 0) * max(stages, 1) / max(flow.n_sb, 1)
        a_plaquette = np.abs(np.diff(2 * integral + 0.02 * betas)).sum() + 2e-5 * layers
        return float(a_plaquette * self.lattice.volume * math.comb(self.lattice.dim, 2))

    def field_bytes(self, threads: int, in_kernels: bool, training: bool, shown: bool) -> float:
        sites, dim = self.lattice.volume, self.lattice.dim
        if not in_kernels:
            tables = 8 * sites * dim * 6 * dim
            return tables + threads * 8 * self.size * (TORCH_FIELDS + SHOWN_FIELDS * shown)
        from snfrun.kernels.simd import LANES, MAX_LANES

        tile = LANES * (self.size * (3 if training else 1) + sites)
        return 24 * sites * dim + threads * 4 * (
            tile + shown * MAX_LANES * SHOWN_FIELDS * self.size
        )

    def recipe(self) -> Recipe:
        return recipe.for_group(self.group, self.lattice.dim)

    @staticmethod
    def cases() -> Sequence[Case]:
        return cases.all_cases()
