"""Config keys that came after the first release.

Such a key has a default in `settings`, at which snfrun does what it did without the key. A stored
config gains it on reading, and it enters no random stream while it is at that default.
"""

import dataclasses
from typing import Any

from snfrun.settings import Config


def with_later_keys(config: dict[str, Any], section: Any = Config) -> dict[str, Any]:
    """A stored config, as this release would have written it."""
    upgraded = dict(config)
    for field in dataclasses.fields(section):
        if dataclasses.is_dataclass(field.type):
            stored = config.get(field.name, {})
            if isinstance(stored, dict):
                upgraded[field.name] = with_later_keys(stored, field.type)
        elif field.default is not dataclasses.MISSING:
            upgraded.setdefault(field.name, field.default)
    return upgraded


def without_later_defaults(config: dict[str, Any], section: Any = Config) -> dict[str, Any]:
    """A config, less the later keys that are at their defaults."""
    kept = dict(config)
    for field in dataclasses.fields(section):
        if dataclasses.is_dataclass(field.type):
            kept[field.name] = without_later_defaults(config[field.name], field.type)
        elif config[field.name] == field.default:
            del kept[field.name]
    return kept
