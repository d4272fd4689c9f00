"""Checking a composed config against the annotations of `settings` and of the components."""

import dataclasses
import difflib
import inspect
import math
import re
import types
import typing
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, Literal

from snfrun import registry
from snfrun.errors import InputError, unknown_name
from snfrun.settings import Config

# Other names under which people look for a key.
_ALIASES = {
    "lambda": "lam",
    "λ": "lam",
    "κ": "kappa",
    "learningrate": "lr",
    "epochs": "steps",
    "nsamples": "nmeas",
    "samples": "nmeas",
    "ls": "ns",
    "lt": "nt",
}


def parameters(kind: Any) -> dict[str, tuple[Any, Any]]:
    """The annotation and default of each field of a dataclass, or keyword of a component."""
    plain = dataclasses.is_dataclass(kind)
    hints = typing.get_type_hints(kind if plain else kind.__init__, include_extras=True)
    found = {}
    for name, parameter in inspect.signature(kind).parameters.items():
        if plain or parameter.kind is parameter.KEYWORD_ONLY:
            guess = (
                type(parameter.default) if type(parameter.default) in (int, float, bool) else Any
            )
            found[name] = hints.get(name, guess), parameter.default
    return found


def fixed_keys(kind: Any = Config, prefix: str = "") -> list[str]:
    """Every dotted key that does not depend on the choice of components."""
    keys = [] if prefix else ["resume"]
    for name, (hint, _) in parameters(kind).items():
        keys.append(prefix + name)
        if dataclasses.is_dataclass(hint):
            keys += fixed_keys(hint, f"{name}.")
    return keys


def unknown_key(key: str, valid: Iterable[str]) -> InputError:
    def leaf(dotted: str) -> str:
        word = re.sub(r"[_\- ]", "", dotted.rpartition(".")[2].lower())
        return _ALIASES.get(word, word)

    def similarity(candidate: str) -> float:
        pairs = (leaf(key), leaf(candidate)), (key, candidate)
        leaves, wholes = (difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)
        return 2 * leaves + wholes * ("." in key)  # a tie goes to the first, such as action.kappa

    if leaf(key).isdigit():  # {kappa: 0,2} is the two keys kappa and 2
        return InputError(f"unknown key {key!r}. {COMMA_ADVICE}")
    nearest = max(valid, key=similarity)
    if nearest == key:
        return InputError(f"in YAML, write {key} as nested keys, not with a dot.")
    return InputError(f"unknown key {key!r}. The nearest real key is {nearest}.")


COMMA_ADVICE = "A number takes a decimal point (0.2, not 0,2); to sweep over values, add -m."


def _number(key: str, value: Any, whole: bool) -> int | float:
    if isinstance(value, str) and "," in value:
        raise InputError(f"{key}={value} has a comma. {COMMA_ADVICE}")
    try:
        number = Decimal(str(value).replace("\N{MINUS SIGN}", "-"))
    except InvalidOperation:
        sweep = " To sweep over values, give them on the command line with -m."
        raise InputError(
            f"{key}={value!r} is not a number.{sweep * isinstance(value, list)}"
        ) from None
    if not (number.is_finite() and math.isfinite(number)):
        return math.nan
    if whole and number != int(number):
        raise InputError(f"{key}={value} must be a whole number.")
    return int(number) if whole else float(number)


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
        kind, limits = arguments or (hint, None)
        number = _number(key, value, kind is int)
        if math.isnan(number):
            raise InputError(
                f"{key}={value} must be a finite number{f', {limits}' * bool(limits)}."
            )
        if limits and not limits.low <= number <= limits.high:
            raise InputError(
                f"{key}={value} must be {limits}{f': {limits.why}' * bool(limits.why)}."
            )
        return number
    elif hint is bool and not isinstance(value, bool):
        words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
        if str(value).lower() not in words:
            raise InputError(f"{key}={value!r} must be true or false.")
        return words[str(value).lower()]
    elif hint is str:
        return str(value)
    elif origin is dict and key in registry.KINDS:
        return _component(key, value)
    return value


def _section(key: str, tree: Any, kind: Any) -> dict[str, Any]:
    prefix, wanted = f"{key}." if key else "", parameters(kind)
    if not isinstance(tree, dict):
        raise InputError(f"{key} is a section, with the keys {', '.join(wanted)}; got {tree!r}.")
    for name in tree:
        if name not in wanted:
            raise unknown_key(f"{prefix}{name}", fixed_keys() + [prefix + n for n in wanted])
    values = {}
    for name, (hint, default) in wanted.items():
        if name not in tree and default is inspect.Parameter.empty:
            raise InputError(f"{prefix}{name} needs a value.")
        values[name] = convert(prefix + name, tree.get(name, default), hint)
    return values


def _component(kind: str, tree: Any) -> dict[str, Any]:
    if not isinstance(tree, dict) or "name" not in tree:
        raise InputError(f"{kind} needs a name: choose one with {kind}=NAME.")
    name = str(tree["name"])
    component, options = registry.lookup(kind, name), {k: v for k, v in tree.items() if k != "name"}
    for option in options.keys() - parameters(component).keys():
        owners = [
            n for n, other in registry.components(kind).items() if option in parameters(other)
        ]
        if owners:
            raise InputError(
                f"{kind}.{option} is a key of {kind}={owners[0]}, not of {kind}={name}."
            )
    return {"name": name, **_section(kind, options, component)}


def parse(tree: dict[str, Any]) -> Config:
    return Config(**_section("", tree, Config))
