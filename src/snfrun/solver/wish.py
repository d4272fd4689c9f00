"""What the user asked for, and which keys that leaves to the solver."""

from dataclasses import dataclass
from typing import Any

from snfrun import theories
from snfrun.schema.settings import Config

DEFAULT_LOG_Z_ERROR = 0.01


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
    def log_z_error(self) -> float:
        target = self.config.measure.target_error
        return target * self.config.lattice.volume if target else DEFAULT_LOG_Z_ERROR

    def granted(self, changes: dict[str, Any]) -> Config:
        """The config with those of the changes that overrule nothing."""
        return changed(self.config, {k: v for k, v in changes.items() if self.is_free(k)})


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
