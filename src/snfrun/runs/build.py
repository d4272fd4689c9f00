"""Building a job's flow from the registry."""

from typing import Any

import torch

from snfrun import registry
from snfrun.backends.program import stream_key
from snfrun.errors import InputError
from snfrun.flow.flow import Flow
from snfrun.physics.action import Action
from snfrun.physics.lattice import Lattice
from snfrun.runs.job import Job
from snfrun.settings import FLOW_KEYS, Config, differences
from snfrun.storage.checkpoint import Checkpoint


def component(config: Config, kind: str, *arguments: Any) -> Any:
    options = dict(getattr(config, kind))
    return registry.lookup(kind, options.pop("name"))(*arguments, **options)


def build_flow(job: Job) -> Flow:
    """On the CPU, with its initial weights."""
    config = job.config
    lattice = Lattice(config.lattice.ns, config.lattice.nt)
    target = Action.phi4(config.action.kappa, config.action.lam)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(job.stream("weights"))
        return Flow(
            lattice,
            target,
            component(config, "prior", lattice, target),
            [component(config, "coupling", lattice, layer % 2) for layer in range(2 * config.n_ab)],
            component(config, "update", lattice),
            component(config, "protocol", max(config.n_sb, 1)),
            config.n_sb,
        )


def inherit(job: Job, source: Checkpoint) -> Checkpoint:
    """The first checkpoint of a job that starts from another run's flow."""
    config = job.config.as_dict()
    same_protocol = not differences(source.config, config, ("protocol", "n_sb"))
    protocol = source.protocol if same_protocol else {}
    # By content and not by path, so that the same commands give the same numbers anywhere.
    settings = [source.config[key] for key in (*FLOW_KEYS, "train", "seed")]
    origin = str(stream_key(job.command, source.origin, settings, len(source.history)))
    return Checkpoint(job.command, config, source.couplings, protocol, origin=origin)


def load_weights(flow: Flow, checkpoint: Checkpoint, origin: object) -> None:
    try:
        flow.couplings.load_state_dict(checkpoint.couplings)
        if checkpoint.protocol:
            flow.protocol.load_state_dict(checkpoint.protocol)
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(f"the weights in {origin} do not fit this flow: {reason}") from None
