"""Names for the components of a flow, and for users' observables.

A config selects by name, never by import path.
"""

import importlib
import logging
from collections.abc import Callable
from typing import Any, TypeVar

from snfrun.errors import InputError, unknown_name

log = logging.getLogger(__name__)

KINDS = ("prior", "coupling", "update", "protocol")

_Class = TypeVar("_Class", bound=Callable[..., Any])
_built_in: dict[str, dict[str, Any]] = {kind: {} for kind in KINDS}
_users: dict[str, dict[str, Any]] = {kind: {} for kind in KINDS}


def register(kind: str, name: str) -> Callable[[_Class], _Class]:
    """Make a class selectable as `kind=name`. Its keyword-only arguments become config keys."""
    if kind not in KINDS:
        raise unknown_name("kind of component", kind, KINDS)
    if not name.isidentifier():
        raise InputError(f"the {kind} name {name!r} may hold only letters, digits and _.")

    def add(component: _Class) -> _Class:
        base = getattr(importlib.import_module("snfrun.flow.base"), kind.capitalize())
        if not (isinstance(component, type) and issubclass(component, base)):
            raise InputError(f"the {kind} {name!r} must derive from snfrun.{base.__name__}.")
        if component.__module__.startswith("snfrun."):
            _built_in[kind][name] = component
            return component
        if name in _users[kind] and _source(_users[kind][name]) != _source(component):
            raise InputError(f"there is already a {kind} named {name!r}; choose another name.")
        if name in built_in(kind):
            log.warning("Your %s %r takes the place of snfrun's own of that name.", kind, name)
        _users[kind][name] = component
        return component

    return add


def _source(component: Any) -> tuple[str, str]:
    """The same for two definitions from one notebook cell, of which the later one counts."""
    return component.__module__, component.__qualname__


def built_in(kind: str) -> dict[str, Any]:
    importlib.import_module(f"snfrun.flow.{kind}s")  # they register on import
    return _built_in[kind]


def users(kind: str) -> dict[str, Any]:
    return _users[kind]


def components(kind: str) -> dict[str, Any]:
    """A user's component hides a built-in one of the same name."""
    return built_in(kind) | users(kind)


def lookup(kind: str, name: str) -> Any:
    if name not in components(kind):
        raise unknown_name(kind, name, components(kind))
    return components(kind)[name]
