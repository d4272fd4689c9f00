"""Which of a stored config's settings make the flow, and so which runs repeat one another."""

import hashlib
from collections.abc import Mapping
from typing import Any

from snfrun.schema.settings import EXECUTION_KEYS, flatten, scan_of, with_one_form_of_scan

_COUNTS = (
    "n_meas",
    "target_error",
    "max_n_meas",
    "pilot_samples",
    "target_of",
    "minutes",
    "extended",
)
HOW_MANY = tuple(f"measure.{key}" for key in _COUNTS)
# These add to a measurement, and leave the distribution of its trajectories as it is.
_EXTRAS = ("scan", "reverse", "thermalisation", "independence_mh", "save_configs", "check_samples")
BESIDE_THE_FLOW = ("run", "backend", *HOW_MANY, *(f"measure.{key}" for key in _EXTRAS))


def plain(value: Any) -> Any:
    """A list as text, and 0.24000000000000002 as 0.24."""
    if isinstance(value, float):
        return float(f"{value:.14g}")
    return str(value) if isinstance(value, list) else value


def acting_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key, without those of parts that the run does not have."""
    config = dict(stored)
    config["measure"] = config["measure"] | {"round_trip": bool(config["measure"]["round_trip"])}
    if not config["n_ab"]:
        del config["coupling"], config["train"]
    if not config["n_sb"]:
        del config["protocol"]
        if not (config["measure"]["stay"] or config["measure"]["round_trip"] or scan_of(config).at):
            del config["update"]
    config["lattice"] = dict(config["lattice"])
    if config["lattice"]["dim"] == 1:
        del config["lattice"]["ns"]
    return {key.removesuffix(".name"): plain(value) for key, value in flatten(config).items()}


def shapes_the_flow(key: str) -> bool:
    return key not in ("seed", *EXECUTION_KEYS, *BESIDE_THE_FLOW)


def flow_name(config: Mapping[str, Any]) -> str:
    """Equal for the repeats of a run, also if each trained the flow anew with its own seed."""
    settings = sorted(
        pair
        for pair in acting_settings(with_one_form_of_scan(dict(config))).items()
        if shapes_the_flow(pair[0])
    )
    return hashlib.sha256(repr(settings).encode()).hexdigest()[:16]
