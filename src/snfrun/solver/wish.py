"""What the user asked for, and which keys that leaves to the solver."""

import math
from dataclasses import dataclass
from typing import Any

from snfrun import theories
from snfrun.compute.estimates import LOG_Z_NAMES
from snfrun.schema.settings import Config

DEFAULT_LOG_Z_ERROR = 0.01
MOST_BLOCKS, LONGEST = 10**5, 10**6  # sweeps; beyond 10⁵, a block holds several
WAY_THERE = 64  # blocks, where they only thermalise


def solver_groups(theory: str) -> dict[str, str]:
    """Where the user chooses nothing from a group, solve starts from these."""
    return {"protocol": "adaptive", "train": "fit", **theories.described(theory).solver_defaults}


@dataclass(frozen=True)
class Wish:
    config: Config
    given: frozenset[str]  # dotted keys, and the names of groups that were chosen from

    def is_free(self, key: str) -> bool:
        """A key is kept if it, its group or one of its own keys was given."""
        overlapping = (key, key.partition(".")[0])
        return not any(k in overlapping or k.startswith(f"{key}.") for k in self.given)

    @property
    def is_for_log_z(self) -> bool:
        return self.config.measure.target_of.removeprefix("delta_") in LOG_Z_NAMES

    @property
    def error(self) -> float:
        """Of ln Z, or of the observable that the target is for. 0 if only the time counts."""
        measure = self.config.measure
        if not measure.target_error:
            return 0.0 if measure.minutes else DEFAULT_LOG_Z_ERROR
        per_site = measure.target_of.endswith("free_energy")
        return measure.target_error * (self.config.lattice.volume if per_site else 1)

    @property
    def seconds(self) -> float:
        """For all of solve, pilots included."""
        measure = self.config.measure
        minutes = theories.described(self.config.theory).solver_minutes
        if measure.minutes or measure.target_error or not self.is_free("measure.n_meas"):
            minutes = measure.minutes
        return 60 * minutes if minutes else math.inf

    @property
    def default_target(self) -> dict[str, float]:
        """As a setting, where it is all that solve has to go by."""
        if (
            self.config.measure.target_error
            or self.seconds < math.inf
            or not self.is_free("measure.n_meas")
        ):
            return {}
        return {"measure.target_error": self.error / self.config.lattice.volume}

    @property
    def may_lengthen(self) -> bool:
        return self.is_free("measure.scan_blocks" if self.config.measure.relative else "n_sb")

    def of_length(self, sweeps: int, layers: int = 0) -> dict[str, Any]:
        """The settings for so many sweeps on the part of the way whose work counts."""
        relative = self.config.measure.relative
        each = math.ceil(min(sweeps, LONGEST) / (len(self.config.points) - 1 if relative else 1))
        per_block = math.ceil(each * max(layers, 1) / MOST_BLOCKS)
        blocks = WAY_THERE if relative else each // per_block
        settings = {"n_sb": blocks, "update.sweeps": per_block}
        if relative:
            settings["measure.scan_blocks"] = each // per_block
        return settings | ({"n_ab": layers * blocks, "train.steps": 0} if layers else {})

    def granted(self, changes: dict[str, Any]) -> Config:
        """The config with those of the changes that overrule nothing."""
        return changed(self.config, {k: v for k, v in changes.items() if self.is_free(k)})


def length_of(config: Config) -> int:
    """The inverse of `Wish.of_length`."""
    moves = config.blocks_between * (len(config.points) - 1)
    return (moves if config.measure.relative else config.n_sb) * config.update.get("sweeps", 1)


def changed(config: Config, changes: dict[str, Any]) -> Config:
    """An option that the chosen component does not have is passed over."""
    tree = config.as_dict()
    for key, value in changes.items():
        section, _, option = key.partition(".")
        if not option:
            tree[key] = dict(value) if isinstance(value, dict) else value
        elif option in tree[section]:
            tree[section][option] = value
    return Config.of(tree)


def with_more(config: Config, count: int, changes: dict[str, Any]) -> Config:
    """For a run that has `count` trajectories, and goes on with their stream."""
    measure = config.measure
    row = [float(measure.n_meas), measure.target_error or 0.0, float(count)]
    return changed(config, changes | {"measure.extended": [*(measure.extended or []), row]})
