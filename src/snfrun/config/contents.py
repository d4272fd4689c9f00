"""The content of a YAML file, rewritten into the form in which Hydra does what was meant."""

from typing import Any

from snfrun import theories
from snfrun.base.errors import InputError
from snfrun.config import values
from snfrun.config.advice import not_a_section
from snfrun.config.groups import SECTIONS
from snfrun.config.overrides import literal
from snfrun.schema.settings import flatten
from snfrun.solver.wish import solver_groups

Tree = dict[Any, Any]

# OmegaConf lets a default show through a ???, so this stands in for it until a value replaces it.
NEEDED = "??? (it needs a value)"


def mark_needed(content: Tree) -> None:
    for key, value in content.items():
        if isinstance(value, dict):
            mark_needed(value)
        elif value == "???":
            content[key] = NEEDED


def select_groups(content: Tree) -> None:
    """In an experiment, `coupling: mlp` and `coupling: {name: mlp}` choose from the group, as
    `coupling=mlp` does. So the command line can choose otherwise."""
    for group in SECTIONS:
        holder, key = content, group
        if isinstance(content.get(group), dict) and group != "train":
            holder, key = content[group], "name"
        name = holder.get(key)
        if isinstance(name, str) and "${" not in name:
            content.setdefault("defaults", []).append({f"override /{group}": name})
            del holder[key]


def _typed_as(value: Any) -> str:
    """A YAML value as one would type it on the command line."""
    if isinstance(value, list):
        return f"[{','.join(map(_typed_as, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_typed_as(item)}" for key, item in value.items()) + "}"
    return "null" if value is None else str(value)


def _grid(params: Any) -> dict[str, str]:
    """`hydra.sweeper.params` with dotted keys, and with a list as the choices of a sweep."""
    if not isinstance(params, dict):
        raise InputError("hydra.sweeper.params must hold lines of the form 'key: A,B'.")
    grid = {}
    for written, value in flatten(params).items():
        key = written.replace("+", "")
        if key in grid:
            raise InputError(f"hydra.sweeper.params gives {key} twice.")
        choices = value if isinstance(value, list) else [value]
        if values.takes_a_list(key) and not any(isinstance(item, list) for item in choices):
            choices = [value]
        text = ",".join(map(_typed_as, choices))
        grid[key] = literal(text) if key == "note" else text
    return grid


def rewrite_top_level(content: Tree) -> None:
    """For a file whose keys are those of the whole config."""
    for name, keys in values.sections().items():
        section = content.get(name, {})
        if name not in SECTIONS and not isinstance(section, dict) and "${" not in str(section):
            raise not_a_section(name, "empty" if section is None else section, keys)
    lattice = content.get("lattice")
    if isinstance(lattice, dict) and "size" in lattice:
        lattice.setdefault("ns", lattice["size"])
        lattice.setdefault("nt", lattice["size"])
    if "note" in content:
        if not isinstance(content["note"], str):
            raise InputError("note is free text: put it in quotes.")
        content["note"] = literal(content["note"])
    match content:
        case {"hydra": {"sweeper": {"params": params} as sweeper}} if params is not None:
            sweeper["params"] = _grid(params)


def group_of(key: Any) -> str:
    """The group that a key of a defaults list chooses from, as in `override /prior`."""
    return str(key).removeprefix("override ").lstrip("/")


def keys_set(content: Tree) -> set[str]:
    """The dotted keys that a file gives values, and the groups that it chooses from."""
    choices = (entry for entry in content.get("defaults", []) if isinstance(entry, dict))
    groups = {group_of(key) for entry in choices for key in entry}
    return groups | set(flatten(content))


def use_defaults_of(theory: str, solving: bool, primary: Tree) -> None:
    defaults = dict(theories.described(theory).defaults)
    if solving:
        defaults |= solver_groups(theory) | {"n_ab": 0}
    for entry in primary["defaults"]:
        if isinstance(entry, dict):
            entry.update({group: name for group, name in defaults.items() if group in entry})
    for key in defaults.keys() - SECTIONS:
        value = defaults[key]
        primary[key] = primary[key] | value if isinstance(value, dict) else value


def as_data(tree: Any) -> Any:
    """What a stored run holds is data: it must not run a resolver, or pull in other files."""
    if isinstance(tree, dict):
        return {key: as_data(value) for key, value in tree.items() if key != "defaults"}
    if isinstance(tree, list):
        return [as_data(value) for value in tree]
    return literal(tree) if isinstance(tree, str) else tree
