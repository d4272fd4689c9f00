"""The typed config of one run, with the valid range of every key. Defaults are in conf/.

A key that came after the first release has its default here too: see `upgrade`.
"""

import itertools
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Annotated, Any, Literal, NamedTuple

from snfrun import theories
from snfrun.base.errors import InputError
from snfrun.base.ranges import Range, Sweeps
from snfrun.schema.kinds import KINDS
from snfrun.schema.released import SHORT_SCAN, SHORT_SCAN_OVER, ShortScan

MAX_VOLUME = 2**24
MAX_BLOCKS_A_TRAJECTORY = 4 * 10**6
WINDOWS = 7  # of the stay of a round trip, after one more that is not measured
_NEED_WEIGHTS = ("scan", "reverse", "independence_mh")
Extent = Annotated[int, Range(2, 4096)]
BlockCount = Annotated[int, Range(0, 100_000)]
FEWEST_TRIPS, FEWEST_SAMPLES = 16, 20
WHY_THAT_COUNT = "a jackknife needs 20, or 16 round trips, and a stream holds 4×10⁹"
SampleCount = Annotated[int, Range(FEWEST_SAMPLES, 4 * 10**9, WHY_THAT_COUNT)]

# What a flow is, and what may change when a run is resumed.
FLOW_KEYS = ("lattice", "action", "n_ab", "n_sb", *KINDS)
SCAN_KEYS = (f"measure.{SHORT_SCAN}", "measure.scan_over", "measure.scan_at", "measure.relative")
EXECUTION_KEYS = ("device", "compile", "threads", "checkpoint_seconds", "note", "max_solve_hours")


def volume_of(lattice: dict[str, int]) -> int:
    """From that section of a config."""
    return lattice["ns"] ** (lattice["dim"] - 1) * lattice["nt"]


@dataclass(frozen=True)
class LatticeConfig:
    ns: Extent
    nt: Extent
    dim: Annotated[int, Range(1, 4)] = 2

    @property
    def volume(self) -> int:
        return volume_of(vars(self))

    def __post_init__(self) -> None:
        if self.volume > MAX_VOLUME:
            largest = 2 * int(MAX_VOLUME ** (1 / self.dim) / 2 + 1e-9)
            raise InputError(
                f"lattice.dim={self.dim} with lattice.ns={self.ns} and lattice.nt={self.nt} has "
                f"{self.volume:.3g} sites, and the limit is 2²⁴, as at lattice.size={largest}."
            )
        for name, n in (("ns", self.ns), ("nt", self.nt)):
            if n % 2:
                raise InputError(
                    f"lattice.{name}={n} must be even: a periodic checkerboard needs an even "
                    f"number of sites. Try {n - 1} or {n + 1}."
                )


@dataclass(frozen=True)
class TrainConfig:
    steps: Annotated[int, Range(0, 10**8)]
    batch_size: Annotated[int, Range(2, 10**8)]
    lr: Annotated[float, Range(1e-12, 1e12)]
    patience: Annotated[int, Range(0, 10**9)]
    factor: Annotated[float, Range(0.001, 0.999)]
    min_lr: Annotated[float, Range(0, 1)]
    gradient: Literal["local", "full"]
    method: Literal["adam", "fit"] = "adam"
    knots: Annotated[int, Range(1, 1000)] = 4


@dataclass(frozen=True)
class MeasureConfig(ShortScan):
    n_meas: Annotated[int, Range(FEWEST_TRIPS, 4 * 10**9, WHY_THAT_COUNT)]
    scan: bool
    reverse: bool
    thermalisation: Sweeps
    independence_mh: bool
    save_configs: Annotated[int, Range(0, 4 * 10**9)]
    target_error: Annotated[float, Range(1e-15, 1e15)] | None
    max_n_meas: SampleCount
    pilot_samples: Annotated[int, Range(0, 4 * 10**9)] = 50_000
    stay: Annotated[int, Range(0, 10**6)] = 0
    scan_blocks: Annotated[int, Range(1, 100_000)] | None = None
    check_samples: Annotated[int, Range(64, 10**7)] = 256
    scan_over: str | None = None
    scan_at: list[float] | None = None
    relative: bool = False
    round_trip: bool | None = None
    target_of: str = "free_energy"
    minutes: Annotated[float, Range(1e-3, 10**6)] | None = None
    # For each earlier result of the run: its n_meas, its target error or 0, and the count taken.
    extended: list[list[Annotated[float, Range(0)]]] | None = None

    @property
    def earlier_counts(self) -> list[int]:
        return [int(count) for *_, count in self.extended or []]

    @property
    def needing_weights(self) -> list[str]:
        return [f"measure.{key}" for key in _NEED_WEIGHTS if getattr(self, key)]

    def __post_init__(self) -> None:
        if 0 < self.pilot_samples < 100:
            raise InputError(
                f"measure.pilot_samples={self.pilot_samples} must be at least 100, or 0 for none."
            )
        if any(len(row) != 3 for row in self.extended or []):
            raise InputError("measure.extended is written by snfrun: leave it as it is, or null.")
        if self.round_trip and self.needing_weights:
            raise InputError(
                f"{self.needing_weights[0]} needs the weights of trajectories, and round trips "
                "have none that can be used. Leave it out, or set measure.round_trip=false."
            )
        if self.round_trip and 0 < self.stay <= WINDOWS:
            raise InputError(
                f"measure.stay={self.stay} is too short to check a round trip for equilibrium. "
                f"Give over {WINDOWS} blocks, or 0 for as many as the way there has."
            )
        if self.save_configs > self.n_meas:
            raise InputError(
                f"measure.save_configs={self.save_configs} must be from 0 to "
                f"measure.n_meas={self.n_meas}: each trajectory ends in one field."
            )
        if self.target_error and self.n_meas > self.max_n_meas:
            raise InputError(
                f"measure.n_meas={self.n_meas} is above the cap, "
                f"measure.max_n_meas={self.max_n_meas}."
            )


class Scan(NamedTuple):
    over: str  # the coupling's name
    at: list[float]  # the values that are visited before the target; empty without a scan
    key: str  # that lists them


def numeric_couplings(action: dict[str, Any]) -> list[str]:
    return [name for name, value in action.items() if type(value) in (int, float)]


def scan_of(config: dict[str, Any]) -> Scan:
    measure = config["measure"]
    if measure[SHORT_SCAN]:
        return Scan(SHORT_SCAN_OVER, measure[SHORT_SCAN], f"measure.{SHORT_SCAN}")
    over = measure["scan_over"] or next(iter(numeric_couplings(config["action"])), "")
    return Scan(over, measure["scan_at"] or [], "measure.scan_at")


def with_one_form_of_scan(config: dict[str, Any]) -> dict[str, Any]:
    """The short form where there is one, so that all ways to write a scan give the same run."""
    over, at, _ = scan_of(config)
    form: dict[str, Any] = {"scan_over": over, "scan_at": at, SHORT_SCAN: None}
    if over == SHORT_SCAN_OVER:
        form = {"scan_over": None, "scan_at": None, SHORT_SCAN: at}
    return config | {"measure": config["measure"] | form} if at else config


@dataclass(frozen=True)
class Config:
    """A component is its registered `name` and the keyword arguments of its class."""

    lattice: LatticeConfig
    action: dict[str, Any]
    n_ab: BlockCount
    n_sb: BlockCount
    prior: dict[str, Any]
    coupling: dict[str, Any]
    update: dict[str, Any]
    protocol: dict[str, Any]
    train: TrainConfig
    measure: MeasureConfig
    backend: Literal["auto", "fused", "torch"]
    device: str
    dtype: Literal["float32", "float64"]
    compile: bool
    threads: Annotated[int, Range(1, 1024)] | None
    seed: Annotated[int, Range(0, 2**63 - 1)]
    checkpoint_seconds: Annotated[float, Range(0)]
    run: str | None
    note: str = ""
    max_solve_hours: Annotated[float, Range(1e-9)] = 24.0

    def _check_scan(self) -> None:
        measure, (over, at, key) = self.measure, self.scan
        if measure.scan and at:
            raise InputError(f"measure.scan and {key} would both fill scan/. Choose one of them.")
        if key != "measure.scan_at" and (measure.scan_at or measure.scan_over not in (None, over)):
            raise InputError(f"{key} is short for measure.scan_over and measure.scan_at. Give one.")
        if at and over not in (names := numeric_couplings(self.action)):
            raise InputError(
                f"{key} would scan over {over or 'a coupling'}, and action={self.theory} has "
                f"{', '.join(names) or 'none'}. Name one of them in measure.scan_over."
            )
        if measure.scan_over and not at:
            raise InputError(
                f"measure.scan_over={over} needs the values to visit: measure.scan_at."
            )
        if measure.relative and len(self.points) < 2:
            raise InputError(
                "measure.relative counts from the first point of a scan. Give that in "
                f"measure.scan_at, with another value than action.{over}."
            )

    def __post_init__(self) -> None:
        self._check_scan()
        if couplings := theories.ACTIONS.get(self.theory):
            keys = {name: f"action.{name}" for name in self.action}
            *listed, last = self.points
            couplings(**last).check(self.lattice.dim, keys)
            for point in listed:
                couplings(**point).check(self.lattice.dim, keys | {self.scan.over: self.scan.key})
        if self.blocks > MAX_BLOCKS_A_TRAJECTORY:
            raise InputError(
                f"a trajectory would have {self.blocks} stochastic blocks, and the limit is 4×10⁶. "
                "Lower measure.stay or measure.scan_blocks, and raise measure.n_meas."
            )

    @property
    def theory(self) -> str:
        return self.action["name"]

    @property
    def scan(self) -> Scan:
        return scan_of({"action": self.action, "measure": vars(self.measure)})

    @property
    def points(self) -> list[dict[str, Any]]:
        """The couplings at which a trajectory is measured. The protocol leads to the first."""
        last = {key: value for key, value in self.action.items() if key != "name"}
        listed = [*(last | {self.scan.over: value} for value in self.scan.at), last]
        return [point for point, _ in itertools.groupby(listed)]

    @property
    def blocks_between(self) -> int:
        """From one of `points` to the next. By default all these together are n_sb."""
        return self.measure.scan_blocks or max(1, self.n_sb // max(1, len(self.points) - 1))

    @property
    def stay(self) -> int:
        """A round trip always has one."""
        if self.measure.stay or not self.measure.round_trip:
            return self.measure.stay
        return max(128, self.n_sb if len(self.points) == 1 else self.blocks_between)

    @property
    def blocks(self) -> int:
        """The stochastic blocks of a whole trajectory."""
        moves, ways = len(self.points) - 1, 2 if self.measure.round_trip else 1
        there = (
            self.n_sb + self.measure.thermalisation if self.measure.relative else ways * self.n_sb
        )
        return there + self.stay + ways * moves * (self.blocks_between + self.stay)

    @classmethod
    def of(cls, tree: dict[str, Any]) -> "Config":
        """The inverse of `as_dict`, for values whose types are known to be right."""
        kinds: dict[str, Any] = {f.name: f.type for f in fields(cls) if is_dataclass(f.type)}
        return cls(**tree | {name: kind(**tree[name]) for name, kind in kinds.items()})

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def flatten(tree: dict[Any, Any], prefix: str = "") -> dict[str, Any]:
    """{"lattice": {"ns": 16}} becomes {"lattice.ns": 16}."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def differences(
    old: dict[str, Any], new: dict[str, Any], within: tuple[str, ...] | None = None
) -> dict[str, tuple[Any, Any]]:
    """The dotted keys whose values differ; with `within`, only under those top-level keys.

    Rounding is no difference: 0.24000000000000002 equals 0.24, and 3e-17 equals 0.
    """

    def same(x: Any, y: Any) -> bool:
        if isinstance(x, float) and isinstance(y, float):
            return x == y or abs(x - y) < (1e-13 * abs(x) if x and y else 1e-15)
        return x == y

    a, b = flatten(old), flatten(new)
    return {
        key: (a.get(key), b.get(key))
        for key in a | b
        if not same(a.get(key), b.get(key)) and (within is None or key.split(".")[0] in within)
    }


def flow_differences(old: dict[str, Any], new: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """In what a flow is trained for. With a scan, that is the scan's first point."""

    def as_trained(tree: dict[str, Any]) -> dict[str, Any]:
        over, at, _ = scan_of(tree)
        return tree | {"action": tree["action"] | {over: at[0]}} if at else tree

    return differences(as_trained(old), as_trained(new), FLOW_KEYS)


def without_execution(tree: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in tree.items() if key not in EXECUTION_KEYS}


def describe(changes: dict[str, tuple[Any, Any]]) -> str:
    return ", ".join(f"{key} ({old} there, {new} here)" for key, (old, new) in changes.items())
