"""A user's theory as a flow sees it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.flow.base import Source, Updater
from snfrun.flow.flow import Flow
from snfrun.flow.layers import Layers
from snfrun.flow.model import Choice, Model, Recipe
from snfrun.physics.lattice import Lattice
from snfrun.physics.observables import Means
from snfrun.physics.terms import Coefficients
from snfrun.theories.custom import pilots, trials
from snfrun.theories.custom.description import DESCRIPTION, GROUPS
from snfrun.theories.custom.terms import Terms
from snfrun.theories.custom.updates import Gaussian, Hmc
from snfrun.theories.scalar import observables, plugins
from snfrun.theories.scalar.couplings import COUPLINGS

RECORD_HEAD = 3  # the work, S and Σφ². Each component's sums over the time slices follow
COST_OF_FORCE = 15.0  # for one real number


class Sums(NamedTuple):
    """For one site. Squares are summed over the components."""

    action: Floats
    phi2: Floats
    m2: Floats


PRIMARIES: dict[str, Callable[[Sums], Floats]] = {
    "phi2": lambda s: s.phi2,
    "abs_m": lambda s: np.sqrt(s.m2),
    "m2": lambda s: s.m2,
    "m4": lambda s: s.m2**2,
    "action_density": lambda s: s.action,
}


class ForEachComponent(nn.Module):
    """A layer for a field of several components: each has one of its own, which sees only it."""

    def __init__(self, layers: Sequence[Any]) -> None:
        super().__init__()
        self.layers, self.hidden_fields = nn.ModuleList(layers), layers[0].hidden_fields

    def _through(self, maps: Sequence[Any], phi: Tensor) -> tuple[Tensor, Tensor]:
        parts = (one(part) for one, part in zip(maps, phi.unbind(-1), strict=True))
        fields, log_dets = zip(*parts, strict=True)
        return torch.stack(fields, -1), torch.stack(log_dets).sum(0)

    def forward(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        return self._through(list(self.layers), phi)

    def reverse(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        return self._through([layer.reverse for layer in self.layers], phi)


class Custom(Model):
    description = DESCRIPTION
    components = {  # noqa: RUF012
        "prior": {"gaussian": Gaussian},
        "coupling": {name: COUPLINGS[name] for name in ("cnn", "mlp", "stencil")},
        "update": {"hmc": Hmc},
    }
    primaries, judged, field_name = PRIMARIES, len(PRIMARIES), "phi"
    local = ("phi2", "action_density")
    sigma: float  # the width of the flow's prior, which is built before its other parts

    def __init__(self, lattice: Lattice, actions: Sequence[Choice]) -> None:
        super().__init__(lattice, actions)
        self.terms = Terms(lattice, actions)
        self.points = [self.terms.point(point) for point in range(len(actions))]
        self.shape = self.terms.shape
        self.record_rows = RECORD_HEAD + self.terms.components * lattice.nt

    def energy(self, action: Coefficients, field: Tensor) -> Tensor:
        return self.terms.energy(action, field)

    def record(self, action: Coefficients, field: Tensor, work: Tensor) -> Tensor:
        field = field.double()
        head = [work, self.energy(action, field), field.square().flatten(1).sum(1)]
        slices = field.reshape(len(field), -1, self.lattice.nt, self.terms.components).sum(1)
        return torch.cat([torch.stack(head), slices.permute(2, 1, 0).flatten(0, 1)])

    def _slices(self, records: Floats) -> Floats:
        """(record, component, time, trajectory)"""
        shape = len(records), self.terms.components, self.lattice.nt, -1
        return records[:, RECORD_HEAD:].reshape(shape)

    def sums(self, records: Floats, action: Coefficients) -> Sums:
        volume = self.lattice.volume
        m = self._slices(records).sum(2) / volume
        return Sums(records[:, 1] / volume, records[:, 2] / volume, (m**2).sum(1))

    def profile(self, records: Floats) -> Floats:
        """The plain correlator, and then the slices, whose means connect it."""
        plain = observables.correlator(np.concatenate(self._slices(records)), self.lattice)
        return np.concatenate([plain, records[:, RECORD_HEAD:].sum(0)])

    def profiles(self, mean: Floats) -> dict[str, Floats]:
        plain, slices = np.split(mean, [self.lattice.nt // 2 + 1], axis=1)
        slices = slices.T.reshape(self.terms.components, self.lattice.nt, -1)
        connected = plain - observables.correlator(slices, self.lattice).T
        return {"correlator": connected, "effective_mass": observables.effective_mass(connected)}

    def check_action(self, action: Coefficients, stage: int) -> None:
        if not (all(0 <= c < math.inf for c in action) and any(action)):
            raise InputError(
                f"stage {stage} of the protocol may have no partition function: {action}. "
                "Keep its fractions between 0 and 1."
            )

    def _refuse_users(self, kind: str, choice: Choice) -> None:
        if choice.is_users:
            remedy = "Rename yours" if choice.name == GROUPS[kind] else f"Use {kind}={GROUPS[kind]}"
            raise InputError(
                f"your {kind}={choice.name} is written for φ⁴, and does not serve "
                f"action={self.name}. {remedy}."
            )

    def prior(self, choice: Choice) -> Source:
        self._refuse_users("prior", choice)
        prior = choice(self.terms)
        self.sigma = prior.sigma
        return prior

    def update(self, choice: Choice) -> Updater:
        self._refuse_users("update", choice)
        return choice(self.terms, self.sigma)

    def layers(self, choice: Choice, blocks: int) -> Layers:
        def layer(parity: int) -> nn.Module:
            parts = [choice(self.lattice, parity) for _ in range(self.terms.components)]
            return ForEachComponent(parts) if len(parts) > 1 else parts[0]

        return Layers([layer(number % 2) for number in range(2 * blocks)])

    def chain(self, action: Coefficients, thermalisation: int) -> Source:
        chain = Gaussian(self.terms, sigma=self.sigma)
        chain.action, chain.log_z0, chain.thermalisation = action, None, thermalisation
        return chain

    def chain_update(self, update: Updater | None) -> Updater:
        return update or Hmc(self.terms, self.sigma)

    def rounding(self, flow: Flow, means: Means, in_kernels: bool) -> float:
        """Actions are summed in float64, so what is rounded is the field: once in the prior, and
        by a factor that may be the same at every site in each layer. A user's float32 constants
        round the action itself."""
        action = abs(means["action_density"]) * self.lattice.volume
        return float(self.size * (4 + len(flow.couplings) / 2) + action)

    def try_out(self, flow: Flow, source: Callable[[int], Any]) -> None:
        trials.check(self.terms, self.sigma)

    def probes(self) -> Mapping[str, Callable[..., Any]]:
        return {"action": _probe_action, "coupling": _probe_coupling}

    def recipe(self) -> Recipe:
        force = COST_OF_FORCE * self.terms.components
        return Recipe(
            starts=[{"prior": {"name": "gaussian", "sigma": pilots.fitted_width(self.terms)}}],
            second={},
            cost_of_start=force,
            cost_of_sums=force,
            cost_of_layers=4 * force,
            cost_of_sweep=lambda update: force * (3 + (update["leapfrogs"] or self.size**0.25)),
        )


def _probe_action(model: Custom, choice: Choice, fields: plugins.Fields) -> Iterator[Any]:
    """At every point of a scan, and on small and large fields too."""
    phi = fields(32).double()
    for point in range(len(model.points)):
        yield from (model.terms.at(point, size * phi) for size in (1 / 64, 1, 64))


def _probe_coupling(model: Custom, choice: Choice, fields: plugins.Fields) -> Iterator[Any]:
    def first_component(most: int) -> Tensor:
        return fields(most)[..., 0] if model.terms.components > 1 else fields(most)

    return plugins.PROBES["coupling"](model, choice, first_component)
