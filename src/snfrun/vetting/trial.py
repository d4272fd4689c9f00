"""A trial run of a flow with a user's components, so that a slip in one is refused early."""

import contextlib
import re
import traceback
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from snfrun import theories
from snfrun.backends.eager import Noise, TorchProgram
from snfrun.backends.program import Batch
from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError, unknown_name
from snfrun.base.threads import one_thread
from snfrun.compute.build import build_flow
from snfrun.compute.columns import all_columns, own_shape, plain
from snfrun.compute.estimates import LOG_Z_NAMES
from snfrun.compute.fit import check_size
from snfrun.flow.flow import Flow
from snfrun.flow.model import Model
from snfrun.host import devices
from snfrun.physics.observables import scalars
from snfrun.schema import registry
from snfrun.schema.settings import FEWEST_SAMPLES, WHY_THAT_COUNT, Config

MOST_NUMBERS = 2**21  # in the fields of a probe
# The names in scan/, beside those of the observables.
IN_A_SCAN = r"(delta_)?(log_z(_lower|_upper)?|free_energy)|ess|reliable|pareto_k|n_eff"


def users_components(config: Config) -> list[str]:
    names = {kind: getattr(config, kind)["name"] for kind in registry.COMPONENTS}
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


def probe_fields(model: Model, most: int) -> Floats:
    """With many means and widths, so that some lie between an old threshold and a new one."""
    random, count = np.random.RandomState(20), max(4, min(most, MOST_NUMBERS // model.size))
    means = random.permutation(np.linspace(-1.3, 1.3, count)) ** 3
    widths = np.geomspace(0.05, 3, count)
    return model.probe_fields(
        (means + widths * random.standard_normal((count, *model.shape)).T).T.copy()
    )


@one_thread()
def try_out(flow: Flow) -> None:
    flow.place(torch.device("cpu"), torch.float32)
    flow.model.try_out(flow, lambda count: Noise(flow, Batch(0, 0, 0, count)))
    TorchProgram(flow, flow.forward_steps()).sample(Batch(0, 0, 0, 2))


def _check_dimension(config: Config) -> None:
    """A component that was written for other dimensions might run, and be wrong."""
    for kind in registry.KINDS:
        name = getattr(config, kind)["name"]
        dims = registry.lookup(kind, name, config.theory).lattice_dims
        if config.lattice.dim not in dims and (kind != "coupling" or config.n_ab):
            remedy = f"Choose another {kind}, such as coupling=stencil."
            if name in registry.users(kind):
                remedy = "If it works there too, add that to the lattice_dims of its class."
            raise InputError(
                f"{kind}={name} is written for lattice.dim={', '.join(map(str, dims))}, "
                f"not {config.lattice.dim}. {remedy}"
            )


def _check_target(config: Config, model: Model) -> None:
    name, measure = config.measure.target_of, config.measure
    if name.removeprefix("delta_") in LOG_Z_NAMES:
        return
    with blaming([f"the observable {own!r}" for own in registry.users("observable")]):
        columns = plain(all_columns(model))
    table = model.description.observables
    found = scalars(table, np.ones(len(columns)), columns, model.lattice)
    names = [*LOG_Z_NAMES, "ess", "work_mean", "work_variance"]
    names += [one for one, (_, value) in found.items() if np.ndim(value) == 0]
    if name not in names and name in theories.OBSERVABLES.keys() - table.keys():
        raise InputError(f"measure.target_of={name} is for another theory: choose it with action=.")
    if name not in names:
        raise unknown_name("scalar estimate for measure.target_of", name, names)
    if not (measure.target_error or measure.minutes):
        raise InputError(f"measure.target_of={name} needs measure.target_error or measure.minutes.")


def _check_names_in_scan(config: Config, model: Model) -> None:
    over = config.scan.over
    if over in registry.users("observable"):
        raise InputError(
            f"scan/ would hold both the coupling and your observable {over!r}. "
            "Rename the observable."
        )
    if over in model.description.observables or re.fullmatch(IN_A_SCAN, over):
        raise InputError(
            f"scan/ would hold both action.{over} and snfrun's own {over!r}. Rename the option."
        )


def check_flow(config: Config) -> None:
    """Let every component refuse its options. One affine block stands for all."""
    devices.check_names(config)
    if (count := config.measure.n_meas) < FEWEST_SAMPLES and not config.measure.round_trip:
        raise InputError(f"measure.n_meas={count} is too few: {WHY_THAT_COUNT}.")
    _check_dimension(config)
    foreign = users_components(config)
    with blaming(foreign):
        flow = build_flow(replace(config, n_ab=min(config.n_ab, 1)))
        flow.actions()
        if foreign:
            try_out(flow)
    if config.n_ab and config.measure.relative and not flow.couplings.follow_scans:
        raise InputError(
            f"coupling={config.coupling['name']} acts on the way to the first point of a scan, "
            "which measure.relative does not count. Set n_ab=0."
        )
    _check_target(config, flow.model)
    if config.scan.at:
        _check_names_in_scan(config, flow.model)
    if config.n_ab and config.train.method == "fit":
        check_size(config, len(flow.weights))
    for name in registry.users("observable"):
        with blaming([f"the observable {name!r}"]):
            own_shape(name, flow.model)
