"""The prior and the update of a user's theory."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.base.ranges import Range
from snfrun.flow.base import Move, Randomness, Source, Updater
from snfrun.physics.terms import Coefficients
from snfrun.theories.custom import pilots
from snfrun.theories.custom.leapfrog import each, jittered, leapfrog, propose
from snfrun.theories.custom.terms import Terms


def _noise(terms: Terms, source: Randomness, draw: int) -> tuple[Tensor, Tensor]:
    """A normal number for each real number of the field, and a uniform one for each site."""
    normals, uniforms = zip(
        *(source.normal_and_uniform(draw) for _ in range(terms.components)), strict=True
    )
    return torch.stack(normals, -1).reshape(-1, *terms.shape), uniforms[0].flatten(1)


class Gaussian(Source):
    """Independent numbers: S₀ = Σ φ²/2σ². Without a `sigma`, it is fitted to the first point."""

    def __init__(
        self,
        terms: Terms,
        *,
        sigma: Annotated[float, Range(pilots.NARROWEST, pilots.WIDEST)] | None = None,
    ) -> None:
        super().__init__()
        self.terms, self.sigma = terms, sigma or pilots.fitted_width(terms)
        self.action = terms.gaussian(self.sigma)
        self.log_z0 = terms.size / 2 * math.log(2 * math.pi * self.sigma**2)

    def noise(self, source: Randomness, draw: int) -> Sequence[Tensor]:
        return _noise(self.terms, source, draw)[:1]

    def sample(self, normal: Tensor) -> Tensor:
        return self.sigma * normal


def _interpolated(at_knots: Floats, fractions: Floats, action: Coefficients) -> Floats:
    """A value of the pilots for any action, so that a way back uses those of the way there."""
    shares, logs = np.array(action[1:]), np.log(at_knots)
    on_the_way, at_points = logs[: len(fractions)], logs[len(fractions) - 1 :]
    first = np.interp(shares.sum(0), fractions, on_the_way)
    return np.exp(first + (at_points - at_points[0]) @ shares)


class Hmc(Updater, Move):
    """Hybrid Monte Carlo on the whole field. By detailed balance, it is its own reverse."""

    compiles = False

    def __init__(
        self,
        terms: Terms,
        sigma: float,
        *,
        sweeps: Annotated[int, Range(1, 1000)] = 1,
        step: Annotated[float, Range(1e-9, 1e6)] | None = None,
        leapfrogs: Annotated[int, Range(1, 10_000)] | None = None,
    ) -> None:
        """`sigma` is the prior's width, from which the pilots start."""
        super().__init__()
        self.terms, self.sigma = terms, sigma
        self.sweeps, self.step, self.leapfrogs = sweeps, step, leapfrogs

    def moves(self, sweep: int) -> Sequence[Move]:
        return [self]

    def constants(self, action: Coefficients) -> Sequence[Any]:
        if self.step and self.leapfrogs:
            return self.step, self.leapfrogs, *action
        pace = pilots.tuned_pace(self.terms, self.sigma, self.leapfrogs)
        step: Any = self.step or _interpolated(pace.steps, pace.fractions, action)
        length = _interpolated(pace.lengths, pace.fractions, action)
        return step, self.leapfrogs or pilots.leapfrogs_for(self.terms, length, step), *action

    def noise(self, source: Randomness, draw: int) -> Sequence[Tensor]:
        momentum, uniform = _noise(self.terms, source, draw)
        return momentum, uniform[:, 0], uniform[:, 1]

    def sweep(
        self,
        field: Tensor,
        masks: Sequence[Tensor],
        constants: Sequence[Any],
        inverse: bool,
        noise: Sequence[Any],
    ) -> Tensor:
        (step, count, *action), (momentum, jitter, uniform) = constants, noise
        step = jittered(step, jitter)
        new, chance = propose(self.terms, action, field, momentum, step, int(count))
        accepted = uniform <= chance
        if field.requires_grad and torch.is_grad_enabled():
            # Once more, for the gradient. A rejected field rests: its own path may hold a NaN.
            return leapfrog(self.terms, action, field, momentum, step * accepted, int(count))[0]
        return torch.where(each(accepted, field), new, field)
