"""Config keys, and options of components, that came after the first release.

Such a key has a default in `settings` or `released`, at which snfrun does what it did without it.
A stored config gains it on reading, and it enters no random stream while it is at that default.
"""

import dataclasses
from typing import Any

from snfrun.schema.released import FIRST_THEORY, LATER_OPTIONS
from snfrun.schema.settings import Config


def _later(config: dict[str, Any], section: Any = Config) -> dict[str, Any]:
    """The later keys with their defaults, nested as in the config."""
    later: dict[str, Any] = {}
    for field in dataclasses.fields(section):
        if not isinstance(stored := config.get(field.name, {}), dict):
            stored = None
        if dataclasses.is_dataclass(field.type) and stored is not None:
            later[field.name] = _later(stored, field.type)
        elif field.default is not dataclasses.MISSING:
            later[field.name] = field.default
        elif stored:
            later[field.name] = LATER_OPTIONS.get(
                (field.name, stored.get("name", FIRST_THEORY)), {}
            )
    return later


def with_later_keys(config: dict[str, Any], later: dict[str, Any] | None = None) -> dict[str, Any]:
    """A stored config, as this release would have written it."""
    upgraded = dict(config)
    for key, default in (_later(config) if later is None else later).items():
        if isinstance(default, dict):
            upgraded[key] = with_later_keys(config.get(key, {}), default)
        else:
            upgraded.setdefault(key, default)
    return upgraded


def without_later_defaults(
    config: dict[str, Any], later: dict[str, Any] | None = None
) -> dict[str, Any]:
    """A config, less the later keys that are at their defaults."""
    kept = dict(config)
    for key, default in (_later(config) if later is None else later).items():
        if isinstance(default, dict):
            kept[key] = without_later_defaults(config[key], default)
        elif config[key] == default:
            del kept[key]
    return kept
