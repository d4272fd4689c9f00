"""Building a flow from the registry."""

from typing import Any

import torch

from snfrun import registry
from snfrun.compute.streams import Streams
from snfrun.flow.flow import Flow
from snfrun.physics.action import Action
from snfrun.physics.lattice import Lattice
from snfrun.settings import Config


def build_lattice(config: Config) -> Lattice:
    return Lattice(config.lattice.ns, config.lattice.nt, config.lattice.dim)


def build_component(config: Config, kind: str, *arguments: Any) -> Any:
    options = dict(getattr(config, kind))
    return registry.lookup(kind, options.pop("name"))(*arguments, **options)


def build_flow(config: Config, origin: str = "") -> Flow:
    """On the CPU, with its initial weights."""
    lattice = build_lattice(config)
    target, *onward = (Action.phi4(kappa, config.action.lam) for kappa in config.kappas)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(Streams(config, origin).key("weights"))
        return Flow(
            lattice,
            target,
            build_component(config, "prior", lattice, target),
            [
                build_component(config, "coupling", lattice, layer % 2)
                for layer in range(2 * config.n_ab)
            ],
            build_component(config, "update", lattice),
            build_component(config, "protocol", max(config.n_sb, 1)),
            config.n_sb,
            onward,
            config.blocks_between,
        )
