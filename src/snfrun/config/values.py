"""Checking a composed config against the annotations of `settings` and of the components."""

import dataclasses
import inspect
import math
import types
import typing
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, Literal

from snfrun import theories
from snfrun.base.errors import InputError, unknown_name
from snfrun.base.ranges import Range
from snfrun.config.advice import COMMA_ADVICE, not_a_section, unknown_key
from snfrun.schema import registry
from snfrun.schema.registry import parameters
from snfrun.schema.released import FIRST_THEORY
from snfrun.schema.settings import Config, scan_of

SIZE = "lattice.size"  # a shorthand in the input, and no part of a stored config
EXTENTS = ("lattice.ns", "lattice.nt")


def sections() -> dict[str, list[str]]:
    """The sections whose keys do not depend on the choice of components, with those keys."""
    return {
        name: list(parameters(hint))
        for name, (hint, _) in parameters(Config).items()
        if dataclasses.is_dataclass(hint)
    }


def _fixed_hints() -> dict[str, Any]:
    hints: dict[str, Any] = {}
    for name, (hint, _) in parameters(Config).items():
        hints[name] = hint
        if dataclasses.is_dataclass(hint):
            hints |= {f"{name}.{key}": inner for key, (inner, _) in parameters(hint).items()}
    return hints


def action_keys() -> list[str]:
    """The couplings of every theory."""
    actions = registry.components("action").values()
    return [f"action.{name}" for action in actions for name in parameters(action)]


def fixed_keys() -> list[str]:
    """Every dotted key that does not depend on the choice of components."""
    return [*_fixed_hints(), SIZE, "resume"]


def component_keys() -> list[tuple[str, Any]]:
    """The dotted key and the annotation of each option of each component."""
    return [
        (f"{kind}.{option}", type(default) if isinstance(default, list | tuple) else hint)
        for theory in registry.components("action")
        for kind in registry.COMPONENTS
        for component in registry.components(kind, theory).values()
        for option, (hint, default) in parameters(component).items()
    ]


def takes_a_list(key: str) -> bool:
    hints = [hint for name, hint in [*_fixed_hints().items(), *component_keys()] if name == key]
    kinds = [kind for hint in hints for kind in (hint, *typing.get_args(hint))]
    return any((typing.get_origin(kind) or kind) in (list, tuple) for kind in kinds)


def _number(key: str, value: Any, whole: bool) -> int | float:
    if isinstance(value, str) and "," in value:
        raise InputError(f"{key}={value} has a comma. {COMMA_ADVICE}")
    try:
        number = Decimal(str(value).replace("\N{MINUS SIGN}", "-"))
    except InvalidOperation:
        problem = f"{key}={value!r} is not a number."
        if isinstance(value, list):
            problem += f" To sweep over values, give {key}=A,B on the command line, with -m."
            problem += ' In Python, add the word "-m".'
        raise InputError(problem) from None
    if not (number.is_finite() and math.isfinite(number)):
        return math.nan
    if whole and number != int(number):
        raise InputError(f"{key}={value} must be a whole number.")
    return int(number) if whole else float(number)


def _number_in_range(key: str, value: Any, kind: type, limits: Range | None) -> int | float:
    number = _number(key, value, kind is int)
    if math.isnan(number):
        wanted = f"a finite number, {limits}" if limits else "a finite number"
        raise InputError(f"{key}={value} must be {wanted}.")
    if limits and not limits.low <= number <= limits.high:
        reason = f": {limits.why}" if limits.why else ""
        raise InputError(f"{key}={value} must be {limits}{reason}.")
    return number


def convert(key: str, value: Any, hint: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        if value is None and type(None) in arguments:
            return None
        return convert(key, value, arguments[0]) if arguments[1:] == (type(None),) else value
    if origin is Literal:
        if value not in arguments:
            raise unknown_name(key, str(value), arguments)
    elif origin is list:
        if not isinstance(value, list):
            raise InputError(f"{key}={value!r} must be a list, such as '[0.5,1]'.")
        return [convert(key, item, arguments[0]) for item in value]
    elif dataclasses.is_dataclass(hint):
        return typing.cast(Any, hint)(**_section(key, value, hint))
    elif origin is Annotated or hint in (int, float):
        return _number_in_range(key, value, *(arguments or (hint, None)))
    elif hint is bool and not isinstance(value, bool):
        words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
        if str(value).lower() not in words:
            raise InputError(f"{key}={value!r} must be true or false.")
        return words[str(value).lower()]
    elif hint is str:
        return str(value)
    return value


def _section(key: str, tree: Any, kind: Any, theory: str = theories.DEFAULT) -> dict[str, Any]:
    prefix, wanted = f"{key}." if key else "", parameters(kind)
    if not isinstance(tree, dict):
        raise not_a_section(key, tree, wanted)
    for name in tree:
        if name not in wanted:
            raise unknown_key(
                f"{prefix}{name}",
                [*([] if key else action_keys()), *(prefix + n for n in wanted), *fixed_keys()],
                theory,
            )
    values = {}
    for name, (hint, default) in wanted.items():
        if name not in tree and default is inspect.Parameter.empty:
            raise InputError(f"{prefix}{name} needs a value.")
        values[name] = convert(prefix + name, tree.get(name, default), hint)
    return values


def _component(kind: str, tree: Any, theory: str) -> dict[str, Any]:
    if not isinstance(tree, dict) or "name" not in tree:
        raise InputError(f"{kind} needs a name: choose one with {kind}=NAME.")
    name = str(tree["name"])
    component = registry.lookup(kind, name, theory)
    options = {k: v for k, v in tree.items() if k != "name"}
    for option in options.keys() - parameters(component).keys():
        owners = [
            n
            for n, other in registry.components(kind, theory).items()
            if option in parameters(other)
        ]
        if owners and kind != "action":
            raise InputError(
                f"{kind}.{option} is a key of {kind}={owners[0]}, not of {kind}={name}."
            )
    return {"name": name, **_section(kind, options, component, theory)}


def parse(tree: dict[str, Any]) -> Config:
    """`lattice.size` has been copied to the extents by now. It takes the blame for its value."""
    lattice = tree.get("lattice")
    if not isinstance(lattice, dict) or "size" not in lattice:
        found = _section("", tree, Config)
        if not isinstance(found["action"], dict):
            raise not_a_section(
                "action", found["action"], parameters(theories.ACTIONS[FIRST_THEORY])
            )
        found["action"] = {"name": FIRST_THEORY} | found["action"]
        theory = str(found["action"]["name"])
        found |= {kind: _component(kind, found[kind], theory) for kind in registry.COMPONENTS}
        _, at, key = scan = scan_of({"action": found["action"], "measure": vars(found["measure"])})
        hints = parameters(registry.lookup("action", theory))
        if found["measure"].scan_at and scan.over in hints:
            at = [convert(key, value, hints[scan.over][0]) for value in at]
            found["measure"] = dataclasses.replace(found["measure"], scan_at=at)
        return Config(**found)
    try:
        return parse(tree | {"lattice": {k: v for k, v in lattice.items() if k != "size"}})
    except InputError as error:
        message = str(error)
        for key in EXTENTS:
            if lattice.get(key.removeprefix("lattice.")) == lattice["size"]:
                message = message.replace(f"{key}=", f"{SIZE}=")
        raise InputError(message) from None
