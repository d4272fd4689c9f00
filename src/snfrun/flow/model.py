"""What a theory gives to a flow, to the solver and to `snfrun check`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.flow.base import Protocol, Source, Updater
from snfrun.physics.description import Description
from snfrun.physics.lattice import Lattice
from snfrun.physics.observables import Means
from snfrun.physics.terms import Coefficients

if TYPE_CHECKING:
    from snfrun.flow.flow import Flow
    from snfrun.flow.layers import Layers
    from snfrun.kernels.tile import KernelSet

Settings = dict[str, Any]  # dotted keys of a config, or whole components


class Choice(NamedTuple):
    """A component as the config names it."""

    name: str
    component: Any  # its class
    options: dict[str, Any]
    is_users: bool = False

    def __call__(self, *arguments: Any) -> Any:
        return self.component(*arguments, **self.options)


class Case(NamedTuple):
    """For `snfrun check`: a component, the config that tries it, and the exact estimates."""

    kind: str
    name: str
    theory: str  # in words
    sections: dict[str, Any]
    exact: Callable[[], dict[str, float]]


class Recipe(NamedTuple):
    """How `solve` may treat a theory. Costs are in about a nanosecond of one core, for one site."""

    starts: Sequence[Settings]  # rival priors, each with the settings of its update
    second: Settings  # how the second flow's update differs
    cost_of_start: float
    cost_of_sums: float
    cost_of_layers: float  # of one affine block
    cost_of_sweep: Callable[[dict[str, Any]], float]  # from the config's `update`
    one_block: Settings | None = None  # a fitted flow without sweeps, if that may pay
    between_sweeps: Settings | None = None  # the same, with a block before each sweep
    layers_a_block: int = 0  # if layers serve untrained, the first start is also tried with them


class Model:
    """A theory on one lattice. `points` are its actions at the couplings that a run visits."""

    description: ClassVar[Description]
    components: ClassVar[Mapping[str, Mapping[str, Any]]]  # its priors, couplings and updates
    primaries: Mapping[str, Callable[[Any], Floats]]  # from what `sums` gives
    judged: int  # a chain's drift and autocorrelation are judged by so many of the primaries
    local: tuple[str, ...] = ("action_density",)  # the primaries that are sums over single sites
    field_name: str  # in the result file
    shape: tuple[int, ...]  # of one field
    record_rows: int
    points: list[Coefficients]
    may_be_metastable = False  # if so, even a flow without layers is checked for missed modes

    def __init__(self, lattice: Lattice, actions: Sequence[Choice]) -> None:
        self.lattice, self.name = lattice, actions[0].name

    @classmethod
    def of(cls, lattice: Lattice, actions: Sequence[Choice]) -> "Model":
        """A theory may serve some couplings with another class."""
        return cls(lattice, actions)

    @property
    def size(self) -> int:
        """The real numbers of one field."""
        return int(np.prod(self.shape))

    def kernels(self) -> "KernelSet":
        raise NotImplementedError

    def energy(self, action: Coefficients, field: Tensor) -> Tensor:
        """S of each field of the batch, in float64."""
        raise NotImplementedError

    def record(self, action: Coefficients, field: Tensor, work: Tensor) -> Tensor:
        """(row, trajectory), in float64: the work, and then the theory's lattice sums."""
        raise NotImplementedError

    def sums(self, records: Floats, action: Coefficients) -> Any:
        """From (record, row, trajectory), and coefficients of the shape (record, 1)."""
        raise NotImplementedError

    def profile(self, records: Floats) -> Floats:
        """(entry, trajectory), summed over the records: an array to average at the last point."""
        return np.empty((0, records.shape[-1]))

    def profiles(self, mean: Floats) -> dict[str, Floats]:
        """The estimates from that average, which is the first of them."""
        return {}

    def shown(self, fields: Floats) -> Floats:
        """Fields as users get them."""
        return fields

    def check_action(self, action: Coefficients, stage: int) -> None:
        """Refuse a stage that has no partition function."""

    def prior(self, choice: Choice) -> Source:
        return choice(self.lattice, self.points[0])

    def update(self, choice: Choice) -> Updater:
        return choice(self.lattice)

    def protocol(self, choice: Choice, stages: int) -> Protocol:
        return choice(stages)

    def layers(self, choice: Choice, blocks: int) -> "Layers":
        raise NotImplementedError

    def chain(self, action: Coefficients, thermalisation: int) -> Source:
        """A hot start, and so many blocks at `action`."""
        raise NotImplementedError

    def chain_update(self, update: Updater | None) -> Updater:
        """For a chain of a flow with this update; with None, one that mixes well."""
        raise NotImplementedError

    def rounding(self, flow: "Flow", means: Means, in_kernels: bool) -> float:
        """The bias of ln Z that rounding may cause, in units of the rounding error."""
        raise NotImplementedError

    def field_bytes(
        self, threads: int, in_kernels: bool, training: bool, shown: bool
    ) -> float | None:
        """The peak memory for fields, or None for `vetting.memory`'s estimate. They are `shown` if
        they are saved, or given to a user's observable."""
        return None

    def try_out(self, flow: "Flow", source: Callable[[int], Any]) -> None:
        """Refuse a slip in a user's code. `source(n)` gives the `Randomness` of n fields."""

    def probe_fields(self, real: Floats) -> Floats:
        """Valid fields, from any real numbers of their shape."""
        return real

    def probes(self) -> Mapping[str, Callable[..., Any]]:
        """By the kind of a user's component: see `vetting.fingerprints`."""
        return {}

    def recipe(self) -> Recipe:
        raise NotImplementedError

    @staticmethod
    def cases() -> Sequence[Case]:
        return ()
