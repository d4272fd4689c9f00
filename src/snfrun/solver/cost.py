"""Counted work: what a flow costs, without a look at the clock.

The unit is about a nanosecond of the fused kernels on one core. Only ratios decide anything.
"""

from snfrun.compute.build import build_model
from snfrun.compute.coverage import SHARE_OF_STEPS
from snfrun.schema.settings import Config

TRAJECTORY = 200.0  # the statistics, once
GRADIENT = 5.0  # a trajectory of a fit, in trajectories


def of_sweep(config: Config, layers: int = 0) -> float:
    recipe = build_model(config).recipe()
    a_site = recipe.cost_of_sums + recipe.cost_of_sweep(config.update)
    return config.lattice.volume * (a_site + layers * recipe.cost_of_layers)


def of_trajectory(config: Config) -> float:
    recipe, ways = build_model(config).recipe(), 2 if config.measure.round_trip else 1
    sweeps = recipe.cost_of_sweep(config.update) * config.update.get("sweeps", 1)
    stochastic = config.blocks * (recipe.cost_of_sums + sweeps)
    layers = config.n_ab * (not config.measure.relative)
    if recipe.layers_a_block:  # such layers go on between the points of a scan
        moves = config.blocks_between * (len(config.points) - 1)
        layers += config.n_ab * moves // max(config.n_sb, 1)
    affine = ways * layers * recipe.cost_of_layers
    return TRAJECTORY + config.lattice.volume * (recipe.cost_of_start + stochastic + affine)


def of_training(config: Config) -> float:
    if not config.n_ab:
        return 0.0
    return GRADIENT * config.train.steps * config.train.batch_size * of_trajectory(config)


def busiest_share(samples: int, chunk: int, workers: int) -> float:
    """The share of the trajectories that falls to the busiest worker. Each takes whole chunks."""
    rounds, rest = divmod(samples, chunk * workers)
    return (rounds * chunk + min(rest, chunk)) / samples


def of_run(config: Config, samples: int) -> float:
    passes = 2.0 if config.measure.reverse else 1.0
    if config.n_ab and not config.measure.round_trip:
        passes += SHARE_OF_STEPS  # the check for missed modes
    return of_training(config) + passes * samples * of_trajectory(config)
