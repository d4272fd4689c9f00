"""Names for the components of a flow, and for users' observables.

A config selects by name, never by import path.
"""

import importlib
import logging
import re
from collections.abc import Callable
from typing import Any, TypeVar

from snfrun.errors import InputError, unknown_name

log = logging.getLogger(__name__)

KINDS = ("prior", "coupling", "update", "protocol")

_Class = TypeVar("_Class", bound=Callable[..., Any])
_built_in: dict[str, dict[str, Any]] = {kind: {} for kind in KINDS}
_users: dict[str, dict[str, Any]] = {kind: {} for kind in (*KINDS, "observable")}
_NOT_OBSERVABLES = (
    r"(delta_)?(log_z(_.*)?|free_energy)|mh_.*|ess|work_mean|work_variance|correlator"
    r"|effective_mass|kappa|a|lam|reliable|pareto_k|n_eff"
)


def register(kind: str, name: str) -> Callable[[_Class], _Class]:
    """Make a class selectable as `kind=name`. Its keyword-only arguments become config keys.

    With the kind "observable", register a function from numpy fields of the shape (N, *lattice)
    to N numbers. Every later run then measures it.

    >>> import snfrun
    >>> @snfrun.register("protocol", "cubic")
    ... class Cubic(snfrun.Protocol):
    ...     def fraction(self, stage):
    ...         return (stage / self.stages) ** 3
    """
    if kind not in _users:
        raise unknown_name("kind of component", kind, _users)
    if not name.isidentifier():
        raise InputError(f"the {kind} name {name!r} may hold only letters, digits and _.")

    def add(component: _Class) -> _Class:
        _check(kind, name, component)
        if _source(component)[0].startswith("snfrun."):
            _built_in[kind][name] = component
            return component
        if name in _users[kind] and _source(_users[kind][name]) != _source(component):
            raise InputError(f"another {kind} is already named {name!r}; choose another name.")
        if name in built_in(kind):
            log.warning("Your %s %r takes the place of snfrun's own of that name.", kind, name)
        _users[kind][name] = component
        return component

    return add


def _check(kind: str, name: str, component: Any) -> None:
    if kind != "observable":
        base = getattr(importlib.import_module("snfrun.flow.base"), kind.capitalize())
        if not (isinstance(component, type) and issubclass(component, base)):
            raise InputError(f"the {kind} {name!r} must derive from snfrun.{base.__name__}.")
    elif re.fullmatch(_NOT_OBSERVABLES, name):
        raise InputError(f"the result file uses the name {name!r}; choose another.")
    elif not callable(component):
        raise InputError(f"the observable {name!r} must be a function of the fields.")


def _source(component: Any) -> tuple[str, str]:
    """The same for two definitions from one notebook cell, of which the later one counts."""
    return getattr(component, "__module__", None) or "", getattr(component, "__qualname__", "")


def forget(module: str) -> None:
    """Drop what a module has registered, before it is read again."""
    for named in _users.values():
        for name in [name for name, part in named.items() if _source(part)[0] == module]:
            del named[name]


def built_in(kind: str) -> dict[str, Any]:
    if kind == "observable":
        return importlib.import_module("snfrun.physics.observables").OBSERVABLES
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
