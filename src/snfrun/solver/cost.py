"""Counted work: what a flow costs, without a look at the clock.

The unit is about a nanosecond of the fused kernels on one core. Only ratios decide anything.
"""

from snfrun.compute.coverage import SHARE_OF_STEPS
from snfrun.settings import Config

# For each site:
START, SUMS, LAYER = 4.0, 0.2, 0.7
HEATBATH, LOCAL_HEATBATH, OVERRELAXATION, CLUSTER = 2.5, 3.2, 1.2, 9.0
TRAJECTORY = 200.0  # the statistics, once
GRADIENT = 5.0  # a trajectory of a fit, in trajectories


def of_trajectory(config: Config) -> float:
    update, sweep = config.update, HEATBATH
    if "heatbath_every" in update:
        sweep = OVERRELAXATION + (LOCAL_HEATBATH - OVERRELAXATION) / update["heatbath_every"]
        sweep += CLUSTER / update["cluster_every"] if update["cluster_every"] else 0
    stochastic = config.blocks * (SUMS + sweep * update.get("sweeps", 1))
    affine = config.n_ab * (2 * LAYER + SUMS)
    return TRAJECTORY + config.lattice.volume * (START + stochastic + affine)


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
    if config.n_ab:
        passes += SHARE_OF_STEPS  # the check for missed modes
    return of_training(config) + passes * samples * of_trajectory(config)
