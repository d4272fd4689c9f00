"""Users' priors and updates as a flow takes them, and the trials of users' components.

A flow reads nothing from a user's object but what its public base class documents, so a plugin's
own attributes may have any names.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snfrun.base.errors import InputError
from snfrun.flow.base import Randomness, Source
from snfrun.flow.model import Choice, Model
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar.action import Action
from snfrun.theories.scalar.bases import Prior, Update
from snfrun.theories.scalar.neighbours import neighbour_sum
from snfrun.theories.scalar.updates import SiteUpdate

PRIOR_SITES = 400_000
MAX_SIGMAS = 6
PROBED_SITES = 1024

Fields = Callable[[int], Tensor]  # gives up to so many, always the same


class UsersPrior(Source):
    def __init__(self, prior: Prior) -> None:
        super().__init__()
        if not hasattr(prior, "log_z0"):
            raise InputError("the prior must set log_z0, to None if it is unknown.")
        if len(prior.action) != len(Action._fields):
            raise InputError("the action of a user's prior has no field, sextic term or seam.")
        self.prior, self.action, self.log_z0 = prior, Action(*prior.action), prior.log_z0
        self.thermalisation = prior.thermalisation

    def sample(self, normal: Tensor) -> Tensor:
        return self.prior.sample(normal)

    def check(self, volume: int, source: Callable[[int], Randomness]) -> None:
        """In e^{−S}, ⟨φ ∂S/∂φ⟩ = 1 at every site."""
        kappa, a, lam = self.action[:3]
        phi = self.sample(*self.noise(source(max(32, PRIOR_SITES // volume)), 0))
        virial = Action(2 * kappa, 2 * a, 4 * lam)(phi) / volume
        if abs(virial.mean() - 1) > MAX_SIGMAS * virial.std() / len(virial) ** 0.5:
            raise InputError(
                "the prior's samples do not follow its action: "
                f"⟨φ ∂S/∂φ⟩ = {virial.mean():.3f} ≠ 1."
            )


class UsersUpdate(SiteUpdate):
    takes_tensors = True

    def __init__(self, lattice: Lattice, update: Update) -> None:
        super().__init__(lattice, sweeps=update.sweeps)
        self.update = update

    def move(
        self, phi: Tensor, h: Tensor, constants: Sequence[Any], normal: Tensor, uniform: Tensor
    ) -> Tensor:
        return self.update(phi, h, Action(*constants), normal, uniform)


def _probe_prior(model: Model, choice: Choice, fields: Fields) -> Iterator[Any]:
    prior = choice(model.lattice, Action(*model.points[0][:3])).to(fields(4).dtype)
    yield from (*prior.action, prior.thermalisation, prior.log_z0)
    yield prior.sample(fields(16))


def _probe_coupling(model: Model, choice: Choice, fields: Fields) -> Iterator[Any]:
    """A new layer is often the identity, whatever its formula, so it gets other weights."""
    layers = [choice(model.lattice, parity).to(fields(4).dtype) for parity in (0, 1)]
    random = np.random.RandomState(20)
    for weight in (p for layer in layers for p in layer.parameters() if p.requires_grad):
        width = 0.3 / max(weight.shape, default=1) ** 0.5
        weight.copy_(torch.tensor(random.normal(0, width, weight.shape)))
    for direction in ("forward", "reverse"):
        for layer in layers:
            yield from getattr(layer, direction)(fields(16))


def _probe_update(model: Model, choice: Choice, fields: Fields) -> Iterator[Any]:
    """Only some sites count. Among very many, rounding would turn a decision to accept."""
    phi, random = fields(256), np.random.RandomState(21)  # independent of the fields
    update = choice(model.lattice).to(phi.dtype)
    noise = random.standard_normal(phi.shape), 1 - random.random_sample(phi.shape)
    sites = random.randint(phi.numel(), size=PROBED_SITES)
    yield update.sweeps
    for action in (model.points[0][:3], Action(0.15, 0.9, 0.4)):
        coefficients = Action(*torch.tensor(action, dtype=torch.float64))
        new = update(phi, neighbour_sum(phi), coefficients, *map(phi.new_tensor, noise))
        yield new.flatten()[sites]


PROBES = {"prior": _probe_prior, "coupling": _probe_coupling, "update": _probe_update}
