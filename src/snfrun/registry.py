"""Names for the components of a flow. A config selects by name, never by import path."""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from snfrun.errors import InputError, unknown_name

KINDS = ("prior", "coupling", "update", "protocol")

_Class = TypeVar("_Class", bound=type)
_classes: dict[str, dict[str, Any]] = {kind: {} for kind in KINDS}


def register(kind: str, name: str) -> Callable[[_Class], _Class]:
    """Make a class selectable as `kind=name`. Its keyword-only arguments become config keys."""
    if kind not in KINDS:
        raise unknown_name("kind of component", kind, KINDS)
    if not name.isidentifier():
        raise InputError(f"the {kind} name {name!r} may hold only letters, digits and _.")

    def add(component: _Class) -> _Class:
        base = getattr(importlib.import_module("snfrun.flow.base"), kind.capitalize())
        if not issubclass(component, base):
            raise InputError(f"the {kind} {name!r} must derive from snfrun.{base.__name__}.")
        if name in components(kind):
            raise InputError(f"there is already a {kind} named {name!r}; choose another name.")
        _classes[kind][name] = component
        return component

    return add


def components(kind: str) -> dict[str, Any]:
    importlib.import_module(f"snfrun.flow.{kind}s")  # the built-in ones register on import
    return _classes[kind]


def lookup(kind: str, name: str) -> Any:
    if name not in components(kind):
        raise unknown_name(kind, name, components(kind))
    return components(kind)[name]
