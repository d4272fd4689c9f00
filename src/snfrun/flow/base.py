"""What a flow needs from its prior and its update, and the path between two actions.

A part draws no random numbers. Its `noise` asks for them, and they are then handed to it, so that
its arithmetic can be compiled. Constant tensors belong in buffers, to follow `device` and `dtype`.
"""

import typing
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from snfrun.physics import terms
from snfrun.physics.lattice import DIMENSIONS
from snfrun.physics.terms import Coefficients


class Randomness(typing.Protocol):
    """Each tensor has a number for each trajectory and site. A step has one `draw` to itself."""

    def normal_and_uniform(self, draw: int) -> tuple[Tensor, Tensor]: ...

    def uniform(self, draw: int, number: int) -> Tensor: ...


class Source(nn.Module):
    """A prior: the distribution e^{−S₀}/Z₀ in which trajectories start."""

    lattice_dims: tuple[int, ...] = DIMENSIONS
    action: Coefficients
    log_z0: float | None  # None if unknown: the run then gives differences only
    thermalisation = 0  # Monte Carlo blocks at `action` that follow `sample`
    fused_kernel: str | None = None

    def constants(self) -> Any:
        """For its kernel."""
        return ()

    def noise(self, source: Randomness, draw: int) -> Sequence[Tensor]:
        return source.normal_and_uniform(draw)[:1]

    def sample(self, noise: Tensor, /) -> Tensor:
        raise NotImplementedError


class Move(nn.Module):
    """One sweep that keeps the distribution of an action."""

    fused_kernel: str | None = None
    takes_tensors = False  # as its constants, even where plain numbers would be quicker
    compiles = True

    def constants(self, action: Coefficients) -> Sequence[Any]:
        """What depends on the action alone. Its coefficients are arrays, over all stages."""
        return action

    def noise(self, source: Randomness, draw: int) -> Sequence[Any]:
        return source.normal_and_uniform(draw)

    def sweep(
        self,
        field: Tensor,
        masks: Sequence[Tensor],
        constants: Sequence[Any],
        inverse: bool,
        noise: Sequence[Any],
    ) -> Tensor:
        """`masks` are those of the even and the odd sites. `inverse` reverses the order."""
        raise NotImplementedError


class Updater(nn.Module):
    """An update: the moves that make up a stochastic block."""

    lattice_dims: tuple[int, ...] = DIMENSIONS
    sweeps = 1  # in a block
    record_every = 1  # blocks, during a stay

    def moves(self, sweep: int) -> Sequence[Move]:
        """Those of the sweep with this number, counted along the trajectory."""
        raise NotImplementedError


class Protocol(nn.Module):
    """The path from the prior's action to the target's.

    >>> import snfrun
    >>> class Square(snfrun.Protocol):
    ...     def fraction(self, stage):
    ...         return (stage / self.stages) ** 2
    >>> [tuple(one) for one in Square(2).actions(snfrun.Action(0, 1, 0), snfrun.Action(1, 1, 2))]
    [(0.25, 1.0, 0.5)]
    """

    lattice_dims: tuple[int, ...] = DIMENSIONS  # it never sees a field

    def __init__(self, stages: int) -> None:
        super().__init__()
        self.stages = stages

    def fraction(self, stage: int) -> float:
        """How far along the line between the two actions a stage is, for 0 < stage < stages."""
        raise NotImplementedError

    def actions(self, start: Coefficients, end: Coefficients) -> list[Coefficients]:
        """η₁ … η_{n−1}. The flow adds the two ends."""
        return terms.between(start, end, map(self.fraction, range(1, self.stages)))
