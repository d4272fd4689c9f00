"""The action, the prior and the updates of the gauge theories, as a flow takes them."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

from torch import Tensor

from snfrun.base.ranges import Range
from snfrun.flow.base import Move, Randomness, Source, Updater
from snfrun.theories.gauge import sweeps
from snfrun.theories.gauge.groups import Group

Repeats = Annotated[int, Range(1, 1000)]
DIMENSIONS = (2, 3, 4)
HYBRID_RECORD_EVERY = 2  # sweeps


class Action(NamedTuple):
    """S = β Σ_p (1 − Re tr U_p / N)."""

    beta: Any


class Haar(Source):
    """Uniform links, which is the theory at β = 0. Each link's measure has volume 1."""

    lattice_dims, fused_kernel = DIMENSIONS, "haar"

    def __init__(self, group: Group, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.group, self.shape, self.action, self.log_z0 = group, shape, Action(0.0), 0.0

    def noise(self, source: Randomness, draw: int) -> Sequence[Tensor]:
        count = len(self.shape) * 2 * self.group.free_rows * self.group.n
        return [source.uniform(draw, number) for number in range(count)]

    def sample(self, *noise: Tensor) -> Tensor:
        return sweeps.haar(self.group, self.shape, iter(noise).__next__)


class _HeatbathSweep(Move):
    fused_kernel, compiles = "heatbath", False

    def __init__(self, group: Group, dim: int) -> None:
        super().__init__()
        self.group, self.count = group, dim * len(group.subgroups) * group.heatbath_uniforms

    def noise(self, source: Randomness, draw: int) -> Sequence[Any]:
        return [source.uniform(draw, number) for number in range(self.count)]

    def sweep(
        self, field: Tensor, masks: Any, constants: Sequence[Any], inverse: bool, noise: Any
    ) -> Tensor:
        return sweeps.heatbath(self.group, field, constants[0], iter(noise).__next__, inverse)


class _OverrelaxationSweep(Move):
    fused_kernel, compiles = "overrelaxation", False

    def __init__(self, group: Group) -> None:
        super().__init__()
        self.group = group

    def noise(self, source: Randomness, draw: int) -> Sequence[Any]:
        return ()

    def sweep(self, field: Tensor, masks: Any, constants: Any, inverse: bool, noise: Any) -> Tensor:
        return sweeps.overrelaxation(self.group, field, inverse)


class Heatbath(Updater):
    lattice_dims = DIMENSIONS

    def __init__(self, group: Group, dim: int, *, sweeps: Repeats = 1) -> None:
        super().__init__()
        self.sweeps, self.heatbath = sweeps, _HeatbathSweep(group, dim)

    def moves(self, sweep: int) -> Sequence[Move]:
        return (self.heatbath,)


class Hybrid(Updater):
    """Overrelaxation sweeps, of which every `heatbath_every`-th is a heatbath instead."""

    lattice_dims = DIMENSIONS

    def __init__(
        self,
        group: Group,
        dim: int,
        *,
        sweeps: Repeats = 1,
        heatbath_every: Annotated[int, Range(1, 10**6, "overrelaxation alone is not ergodic")] = 2,
    ) -> None:
        super().__init__()
        self.sweeps, self.heatbath_every = sweeps, heatbath_every
        self.record_every = -(-HYBRID_RECORD_EVERY // sweeps)
        self.heatbath, self.overrelaxation = _HeatbathSweep(group, dim), _OverrelaxationSweep(group)

    def moves(self, sweep: int) -> Sequence[Move]:
        return (self.overrelaxation if sweep % self.heatbath_every else self.heatbath,)
