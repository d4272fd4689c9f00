"""The typed config of one run, with the valid range of every key. Defaults are in conf/.

A key that came after the first release has its default here too: see `upgrade`.
"""

from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal

from snfrun.errors import InputError
from snfrun.ranges import Kappa, Lambda, Range, Sweeps
from snfrun.registry import KINDS

Extent = Annotated[int, Range(2, 4096)]
Blocks = Annotated[int, Range(0, 100_000)]
Samples = Annotated[int, Range(20, 4 * 10**9, "a jackknife needs 20, and a stream holds 4×10⁹")]

# What a flow is, and what may change when a run is resumed.
FLOW_KEYS = ("lattice", "action", "n_ab", "n_sb", *KINDS)
EXECUTION_KEYS = ("device", "compile", "threads", "checkpoint_seconds", "note")


@dataclass(frozen=True)
class LatticeConfig:
    ns: Extent
    nt: Extent

    def __post_init__(self) -> None:
        for name, n in vars(self).items():
            if n % 2:
                raise InputError(
                    f"lattice.{name}={n} must be even: a periodic checkerboard needs an even "
                    f"number of sites. Try {n - 1} or {n + 1}."
                )


@dataclass(frozen=True)
class ActionConfig:
    kappa: Kappa
    lam: Lambda

    def __post_init__(self) -> None:
        if self.lam == 0 and 4 * abs(self.kappa) >= 1:
            raise InputError(
                f"action.kappa={self.kappa} with action.lam=0 has no partition function: "
                "the free field needs 4|κ| < 1, that is |κ| < 0.25."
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


@dataclass(frozen=True)
class MeasureConfig:
    n_meas: Samples
    scan: bool
    reverse: bool
    thermalisation: Sweeps
    independence_mh: bool
    save_configs: Annotated[int, Range(0, 4 * 10**9)]
    target_error: Annotated[float, Range(1e-15, 1)] | None
    max_n_meas: Samples

    def __post_init__(self) -> None:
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


@dataclass(frozen=True)
class Config:
    """A component is its registered `name` and the keyword arguments of its class."""

    lattice: LatticeConfig
    action: ActionConfig
    n_ab: Blocks
    n_sb: Blocks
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
    """The dotted keys whose values differ; with `within`, only under those top-level keys."""
    a, b = flatten(old), flatten(new)
    return {
        key: (a.get(key), b.get(key))
        for key in a | b
        if a.get(key) != b.get(key) and (within is None or key.split(".")[0] in within)
    }


def describe(changes: dict[str, tuple[Any, Any]]) -> str:
    return ", ".join(f"{key} ({old} there, {new} here)" for key, (old, new) in changes.items())
