"""Building a flow from the registry."""

import torch

from snfrun.compute.streams import Streams
from snfrun.flow.flow import Flow
from snfrun.flow.model import Choice, Model
from snfrun.physics.lattice import Lattice
from snfrun.schema import registry
from snfrun.schema.settings import Config


def choice_of(config: Config, kind: str) -> Choice:
    options = dict(getattr(config, kind))
    name = options.pop("name")
    component = registry.lookup(kind, name, config.theory)
    return Choice(name, component, options, name in registry.users(kind))


def build_model(config: Config) -> Model:
    lattice = Lattice(config.lattice.ns, config.lattice.nt, config.lattice.dim)
    action = choice_of(config, "action")
    points = [action._replace(options=point) for point in config.points]
    return registry.model_of(config.theory).of(lattice, points)


def build_flow(config: Config, origin: str = "") -> Flow:
    """On the CPU, with its initial weights."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(Streams(config, origin).key("weights"))
        model = build_model(config)
        return Flow(
            model,
            model.prior(choice_of(config, "prior")),
            model.layers(choice_of(config, "coupling"), config.n_ab),
            model.update(choice_of(config, "update")),
            model.protocol(choice_of(config, "protocol"), max(config.n_sb, 1)),
            config.n_sb,
            config.blocks_between,
            config.measure.thermalisation if config.measure.relative else 0,
        )
