"""A trial run of a flow with a user's components, so that a slip in one is refused early."""

import contextlib
import traceback
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from snfrun import registry
from snfrun.backends.eager import Noise, TorchProgram
from snfrun.backends.program import Batch
from snfrun.compute.averages import own_values
from snfrun.compute.build import build_flow
from snfrun.compute.fit import check_size
from snfrun.errors import InputError
from snfrun.flow.flow import Flow
from snfrun.host import devices
from snfrun.physics.action import Action
from snfrun.settings import Config

PRIOR_SITES = 400_000
MAX_SIGMAS = 6


def users_components(config: Config) -> list[str]:
    names = {kind: getattr(config, kind)["name"] for kind in registry.KINDS}
    return [f"{kind}={name}" for kind, name in names.items() if name in registry.users(kind)]


@contextlib.contextmanager
def blaming(components: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not components:
            raise
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(
            f"{', '.join(components)} fails in a trial run: {error!r}, in {frame.name} "
            f"({frame.filename}, line {frame.lineno})."
        ) from None


def _check_prior(flow: Flow) -> None:
    """In e^{−S}, ⟨φ ∂S/∂φ⟩ = 1 at every site."""
    (kappa, a, lam), volume = flow.prior.action, flow.lattice.volume
    normal = Noise(flow, Batch(0, 0, 0, max(32, PRIOR_SITES // volume))).normal_and_uniform(0)[0]
    virial = Action(2 * kappa, 2 * a, 4 * lam)(flow.prior.sample(normal)) / volume
    if abs(virial.mean() - 1) > MAX_SIGMAS * virial.std() / len(virial) ** 0.5:
        raise InputError(
            f"the prior's samples do not follow its action: ⟨φ ∂S/∂φ⟩ = {virial.mean():.3f} ≠ 1."
        )


def try_out(flow: Flow) -> None:
    if not hasattr(flow.prior, "log_z0"):
        raise InputError("the prior must set log_z0, to None if it is unknown.")
    flow.place(torch.device("cpu"), torch.float32)
    if not flow.prior.thermalisation:
        _check_prior(flow)
    TorchProgram(flow, flow.forward_steps()).sample(Batch(0, 0, 0, 2))


def _check_dimension(config: Config) -> None:
    """A component that was written for other dimensions might run, and be wrong."""
    for kind in registry.KINDS:
        name = getattr(config, kind)["name"]
        dims = registry.lookup(kind, name).lattice_dims
        if config.lattice.dim not in dims and (kind != "coupling" or config.n_ab):
            remedy = f"Choose another {kind}, such as coupling=stencil."
            if name in registry.users(kind):
                remedy = "If it works there too, add that to the lattice_dims of its class."
            raise InputError(
                f"{kind}={name} is written for lattice.dim={', '.join(map(str, dims))}, "
                f"not {config.lattice.dim}. {remedy}"
            )


def check_flow(config: Config) -> None:
    """Let every component refuse its options. One affine block stands for all."""
    devices.check_names(config)
    _check_dimension(config)
    foreign = users_components(config)
    with blaming(foreign):
        flow = build_flow(replace(config, n_ab=min(config.n_ab, 1)))
        flow.actions()
        if foreign:
            try_out(flow)
    if config.n_ab and config.train.method == "fit":
        check_size(config, len(flow.weights))
    for name in registry.users("observable"):
        with blaming([f"the observable {name!r}"]):
            own_values(name, np.random.default_rng(0).normal(size=(3, *flow.lattice.shape)))
