"""The built-in protocols.

All stay on the line between the prior's action and the target's. Normalisable actions form a
convex set, so every action on that line is normalisable.
"""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from snfrun.arrays import Floats
from snfrun.errors import InputError
from snfrun.flow.base import Protocol
from snfrun.physics.action import Action
from snfrun.ranges import Range
from snfrun.registry import register

INTERVALS = 20


@register("protocol", "linear")
class LinearProtocol(Protocol):
    def fraction(self, stage: int) -> float:
        return stage / self.stages


@register("protocol", "power")
class PowerProtocol(Protocol):
    def __init__(self, stages: int, *, exponent: Annotated[float, Range(0.01, 100)] = 0.75) -> None:
        super().__init__(stages)
        self.exponent = exponent

    def fraction(self, stage: int) -> float:
        return float((stage / self.stages) ** self.exponent)


@register("protocol", "table")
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


@register("protocol", "learned")
class LearnedProtocol(Protocol):
    """Starts linear; pilot runs then move the stages until each dissipates the same."""

    fractions: Tensor

    def __init__(
        self,
        stages: int,
        *,
        rounds: Annotated[int, Range(1, 1000)] = 8,
        samples: Annotated[int, Range(100, 10**7)] = 20_000,
    ) -> None:
        super().__init__(stages)
        self.rounds, self.samples = rounds, samples
        self.register_buffer("fractions", torch.arange(stages + 1, dtype=torch.float64) / stages)

    def fraction(self, stage: int) -> float:
        return float(self.fractions[stage])

    def even_out(self, dissipation: Floats) -> None:
        """A stage dissipates as the square of its thermodynamic length: equalise the lengths."""
        length = np.sqrt(np.maximum(dissipation, 0.01 * np.abs(dissipation).mean()))
        position = np.concatenate([[0], np.cumsum(length)])
        if position[-1] > 0:
            even = np.linspace(0, position[-1], self.stages + 1)
            moved = torch.tensor(np.interp(even, position, self.fractions.numpy()))
            self.fractions = (self.fractions + moved) / 2  # damped, as the pilot is noisy


@register("protocol", "adaptive")
class AdaptiveProtocol(Protocol):
    """Straight between a few knots, which short pilot runs move until the work of every interval
    has the same spread. A pilot has a quarter of the stages, and few trajectories.

    `knots` are the fractions at equally spaced stages to start from, without the two ends.
    """

    fractions: Tensor

    def __init__(
        self,
        stages: int,
        *,
        rounds: Annotated[int, Range(0, 1000)] = 3,
        samples: Annotated[int, Range(20, 10**7)] = 128,
        knots: list[Annotated[float, Range(0, 1)]] | None = None,
    ) -> None:
        super().__init__(stages)
        self.rounds, self.samples = rounds, samples
        fractions = (
            np.linspace(0, 1, INTERVALS + 1) if knots is None else np.array([0, *knots, 1.0])
        )
        if (np.diff(fractions) < 0).any():
            raise InputError(f"protocol.knots={knots} must rise from one knot to the next.")
        self.register_buffer("fractions", torch.tensor(fractions))

    def _at(self, times: Floats) -> Floats:
        """The fractions at times from 0 to 1."""
        return np.interp(times, np.linspace(0, 1, len(self.fractions)), self.fractions.numpy())

    def between(self, start: Action, end: Action, stages: int) -> list[Action]:
        change = end.plus(start, -1)
        return [start.plus(change, f) for f in self._at(np.arange(1, stages) / stages).tolist()]

    def actions(self, start: Action, end: Action) -> list[Action]:
        return self.between(start, end, self.stages)

    def even_out(self, ends: Floats, variances: Floats) -> None:
        """From the variance of the work in each interval, and the time at which each ends."""
        times = np.concatenate([[0], ends])
        length = np.sqrt(variances * np.diff(times))
        position = np.concatenate([[0], np.cumsum(length + 0.02 * length.mean())])
        if position[-1] > 0:
            even = np.linspace(0, position[-1], len(self.fractions))
            self.fractions = torch.tensor(np.interp(even, position, self._at(times)))
