"""The built-in protocols.

All stay on the line between the prior's action and the target's. Normalisable actions form a
convex set, so every action on that line is normalisable.
"""

import logging
from collections.abc import Container
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.base.ranges import Range
from snfrun.flow.base import Protocol
from snfrun.physics import terms
from snfrun.physics.terms import Coefficients

log = logging.getLogger(__name__)

INTERVALS = 20
SHORT_PILOT = 200  # stages; beyond that an adaptive protocol's pilot has a quarter of the stages


class LinearProtocol(Protocol):
    def fraction(self, stage: int) -> float:
        return stage / self.stages


class PowerProtocol(Protocol):
    def __init__(self, stages: int, *, exponent: Annotated[float, Range(0.01, 100)] = 0.75) -> None:
        super().__init__(stages)
        self.exponent = exponent

    def fraction(self, stage: int) -> float:
        return float((stage / self.stages) ** self.exponent)


class TableProtocol(Protocol):
    def __init__(self, stages: int, *, fractions: list[Annotated[float, Range(0, 1)]]) -> None:
        super().__init__(stages)
        if len(fractions) == stages + 1 and fractions[0] == 0:
            fractions = fractions[1:]
        if len(fractions) != stages or fractions[-1] != 1:
            raise InputError(
                f"protocol.fractions={fractions} must hold one number from 0 to 1 for each of "
                f"the {stages} stages (n_sb), the last being 1. For n_sb=3: '[0.5,0.8,1]'."
            )
        self.fractions = fractions

    def fraction(self, stage: int) -> float:
        return self.fractions[stage - 1]


class Learner(Protocol):
    """A protocol whose `fractions` are moved by rounds of pilot runs, until the work of every
    interval has the same spread."""

    fractions: Tensor
    pilots: int
    samples: int

    def pilot(
        self, start: Coefficients, end: Coefficients
    ) -> tuple[list[Coefficients], Container[int]]:
        """The actions between the two ends, and the stages at which an interval ends."""
        raise NotImplementedError

    def summarise(self, works: Floats) -> tuple[Floats, Floats]:
        """From (interval, trajectory): the rows to keep for each trajectory, and to average."""
        raise NotImplementedError

    def learn(self, kept: Floats, means: Floats) -> None:
        raise NotImplementedError

    def _evened(self, lengths: Floats, fractions: Floats) -> Tensor:
        """An interval dissipates as the square of its thermodynamic length: equalise those."""
        position = np.concatenate([[0], np.cumsum(lengths)])
        if position[-1] <= 0:
            return self.fractions
        even = np.linspace(0, position[-1], len(self.fractions))
        return torch.tensor(np.interp(even, position, fractions))


class LearnedProtocol(Learner):
    """Every stage is an interval. It keeps the best protocol tried, the linear one among them."""

    def __init__(
        self,
        stages: int,
        *,
        rounds: Annotated[int, Range(1, 1000)] = 8,
        samples: Annotated[int, Range(100, 10**7)] = 20_000,
    ) -> None:
        super().__init__(stages)
        self.pilots, self.samples = rounds + 1, samples
        self.tried: list[tuple[float, Tensor]] = []
        self.register_buffer("fractions", torch.arange(stages + 1, dtype=torch.float64) / stages)

    def fraction(self, stage: int) -> float:
        return float(self.fractions[stage])

    def pilot(
        self, start: Coefficients, end: Coefficients
    ) -> tuple[list[Coefficients], Container[int]]:
        return self.actions(start, end), range(1, self.stages + 1)

    def summarise(self, works: Floats) -> tuple[Floats, Floats]:
        return works[:0], np.concatenate([works, works * works.sum(0)])

    def learn(self, kept: Floats, means: Floats) -> None:
        works, products = means.reshape(2, -1)
        shares = products - works * works.sum()  # of each stage in Var w
        self.tried.append((shares.sum(), self.fractions))
        lengths = np.sqrt(np.maximum(shares, 0.01 * np.abs(shares).mean()))
        moved = self._evened(lengths, self.fractions.numpy())
        self.fractions = (self.fractions + moved) / 2  # damped, as the pilot is noisy
        if len(self.tried) == self.pilots:
            best, self.fractions = min(self.tried, key=lambda pair: pair[0])
            log.info(
                "Learned protocol: Var(w) = %.4g, against %.4g if linear.", best, self.tried[0][0]
            )


class AdaptiveProtocol(Learner):
    """Straight between a few knots. A pilot has a quarter of the stages, and few trajectories.

    `knots` are the fractions at equally spaced stages to start from, without the two ends.
    """

    def __init__(
        self,
        stages: int,
        *,
        rounds: Annotated[int, Range(0, 1000)] = 3,
        samples: Annotated[int, Range(20, 10**7)] = 128,
        knots: list[Annotated[float, Range(0, 1)]] | None = None,
    ) -> None:
        super().__init__(stages)
        self.pilots, self.samples = rounds, samples
        self.short = max(min(stages, SHORT_PILOT), stages // 4)
        self.ends = np.unique(np.ceil(np.arange(1, INTERVALS + 1) * self.short / INTERVALS))
        fractions = (
            np.linspace(0, 1, INTERVALS + 1) if knots is None else np.array([0, *knots, 1.0])
        )
        if (np.diff(fractions) < 0).any():
            raise InputError(f"protocol.knots={knots} must rise from one knot to the next.")
        self.register_buffer("fractions", torch.tensor(fractions))

    def _at(self, times: Floats) -> Floats:
        """The fractions at times from 0 to 1."""
        return np.interp(times, np.linspace(0, 1, len(self.fractions)), self.fractions.numpy())

    def _between(self, start: Coefficients, end: Coefficients, stages: int) -> list[Coefficients]:
        return terms.between(start, end, self._at(np.arange(1, stages) / stages).tolist())

    def actions(self, start: Coefficients, end: Coefficients) -> list[Coefficients]:
        return self._between(start, end, self.stages)

    def pilot(
        self, start: Coefficients, end: Coefficients
    ) -> tuple[list[Coefficients], Container[int]]:
        return self._between(start, end, self.short), {*self.ends}

    def summarise(self, works: Floats) -> tuple[Floats, Floats]:
        return works, works[:0]

    def learn(self, kept: Floats, means: Floats) -> None:
        times = np.concatenate([[0], self.ends / self.short])
        lengths = np.sqrt(kept.var(1) * np.diff(times))
        self.fractions = self._evened(lengths + 0.02 * lengths.mean(), self._at(times))


PROTOCOLS = {
    "linear": LinearProtocol,
    "power": PowerProtocol,
    "table": TableProtocol,
    "learned": LearnedProtocol,
    "adaptive": AdaptiveProtocol,
}
