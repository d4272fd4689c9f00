"""Finding the prior's width and the steps of hybrid Monte Carlo.

The pilots run on the CPU in float64, on fixed random numbers of their own, and their results are
rounded. So every rank, and a resumed run, finds the same, and no measured trajectory has a say.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.base.threads import one_thread
from snfrun.physics.terms import between
from snfrun.theories.custom.leapfrog import each, jittered, propose
from snfrun.theories.custom.terms import Terms

NARROWEST, WIDEST = 1e-3, 1e3
PILOT_NUMBERS = 2**12  # in the fields of a pilot together, unless it would then have under four
ROUNDS, ACCEPTANCE = 6, 0.75  # the trajectories at a knot, and the share to be accepted


class Pace(NamedTuple):
    """At each of `fractions` of the way to the first point, and then at each later point."""

    fractions: Floats
    steps: Floats
    lengths: Floats  # of a trajectory


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def normal_fields(terms: Terms, random: np.random.RandomState, count: int = 0) -> Tensor:
    count = count or min(max(4, PILOT_NUMBERS // terms.size), 256)
    return torch.from_numpy(random.standard_normal((count, *terms.shape)))


@functools.lru_cache(maxsize=256)
@torch.no_grad()
@one_thread()
def fitted_width(terms: Terms, point: int = 0) -> float:
    """The σ whose Gaussian gives the best variational bound, ln Z ≥ N ln σ − ⟨S⟩ + constant."""
    normal = normal_fields(terms, np.random.RandomState(0))
    normal = torch.cat([normal, -normal]) / normal.square().mean().sqrt()

    def best(widths: Floats) -> float:
        means = np.array([float(terms.at(point, width * normal).mean()) for width in widths])
        if not np.isfinite(means).any():
            raise InputError(
                f"{terms.label} is not finite on Gaussian fields of any width. It must be finite "
                "for all real values of the field: write a positive variable as exp(φ)."
            )
        bounds = np.where(np.isfinite(means), terms.size * np.log(widths) - means, -np.inf)
        return float(widths[bounds.argmax()])

    rough = best(np.geomspace(NARROWEST, WIDEST, 25))
    return _rounded(best(np.clip(rough * np.geomspace(0.6, 1 / 0.6, 21), NARROWEST, WIDEST)))


def leapfrogs_for(terms: Terms, length: Floats, step: Floats) -> Floats:
    """A sound theory needs about N^¼. The cap is for one whose acceptance no step mends."""
    return np.clip(np.round(length / step), 1, math.ceil(16 * terms.size**0.25))


def _knots(terms: Terms, sigma: float, fields: Tensor) -> Floats:
    """They crowd where the action takes over from a wide prior, or a narrow prior lets go."""
    excess = _rounded(float(terms.at(0, fields).std().nan_to_num(nan=math.inf)) / terms.size**0.5)
    first, last = np.log(np.clip([excess, (fitted_width(terms) / sigma) ** 2], 1, 1e30)) + 3
    return np.array([0, *expit(np.linspace(-first, last, math.ceil((first + last) / 1.5))), 1])


@functools.lru_cache(maxsize=256)
@torch.no_grad()
@one_thread()
def tuned_pace(terms: Terms, sigma: float, leapfrogs: int | None) -> Pace:
    """A few chains go the whole way, and adjust the step to their acceptance as they go."""
    random = np.random.RandomState(1)
    field, found = sigma * normal_fields(terms, random), []
    fractions = _knots(terms, sigma, field)
    way = between(terms.gaussian(sigma), terms.point(0), fractions.tolist())
    ratio = 1.5 * terms.size**-0.25  # of the step to the width of a well
    for action in [*way, *map(terms.point, range(1, len(terms.actions)))]:
        tried = []
        for _ in range(ROUNDS):
            spread = float(field.var(0).mean().sqrt())
            force = float(terms.gradient(action, field).square().flatten(1).mean(1).median().sqrt())
            well = 1 / force if 1 < force * spread < math.inf else spread
            step, length = ratio * well, 1.5 * math.sqrt(well * spread)  # a quarter of a period
            count = leapfrogs or int(leapfrogs_for(terms, np.array(length), np.array(step)))
            jitter, uniform = torch.from_numpy(1 - random.random_sample((2, len(field))))
            momentum = normal_fields(terms, random)
            new, chance = propose(terms, action, field, momentum, jittered(step, jitter), count)
            field = torch.where(each(uniform <= chance, field), new, field)
            ratio *= math.exp(float(chance.mean()) - ACCEPTANCE)
            tried.append((ratio * well, length))
        found.append([*map(_rounded, np.exp(np.log(tried[ROUNDS // 2 :]).mean(0)))])
    return Pace(fractions, *np.array(found).T)
