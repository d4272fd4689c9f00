"""Names for the components of a flow, and for users' actions and observables.

A config selects by name, never by import path.
"""

import dataclasses
import inspect
import logging
import pkgutil
import re
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import snfrun
from snfrun import theories
from snfrun.base.errors import InputError, unknown_name
from snfrun.schema.kinds import COMPONENTS as COMPONENTS
from snfrun.schema.kinds import KINDS as KINDS
from snfrun.schema.released import RESERVED_NAMES

log = logging.getLogger(__name__)

_Class = TypeVar("_Class", bound=Callable[..., Any])
_users: dict[str, dict[str, Any]] = {kind: {} for kind in (*COMPONENTS, "observable")}


def register(kind: str, name: str) -> Callable[[_Class], _Class]:
    """Make a class selectable as `kind=name`. Its keyword-only arguments become config keys.

    The kind "action" takes a `snfrun.Theory`. With the kind "observable", register a function
    from N numpy fields to N numbers, or N arrays. Every later run then measures it.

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
        if name in _users[kind] and _source(_users[kind][name]) != _source(component):
            raise InputError(f"another {kind} is already named {name!r}; choose another name.")
        if name in built_in(kind):
            log.warning("Your %s %r takes the place of snfrun's own of that name.", kind, name)
        _users[kind][name] = component
        return component

    return add


def _check(kind: str, name: str, component: Any) -> None:
    if kind != "observable":
        base = getattr(snfrun, "Theory" if kind == "action" else kind.capitalize())
        if not (isinstance(component, type) and issubclass(component, base)):
            raise InputError(f"the {kind} {name!r} must derive from snfrun.{base.__name__}.")
        if kind == "action" and name in theories.ACTIONS:
            raise InputError(f"snfrun has an action named {name!r}; choose another name.")
        if kind == "action" and "name" in inspect.signature(component).parameters:
            raise InputError(f"action.name is {name!r} itself; give that option another name.")
    elif re.fullmatch(RESERVED_NAMES, name):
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


def model_of(theory: str) -> Any:
    return pkgutil.resolve_name(theories.described(theory).model)


def built_in(kind: str, theory: str = theories.DEFAULT) -> Mapping[str, Any]:
    if kind == "action":
        return theories.ACTIONS
    if kind == "observable":
        return theories.described(theory).observables
    if kind == "protocol":
        return pkgutil.resolve_name("snfrun.flow.protocols:PROTOCOLS")  # it imports torch
    return model_of(theory).components[kind]


def users(kind: str) -> dict[str, Any]:
    return _users.get(kind, {})


def components(kind: str, theory: str = theories.DEFAULT) -> dict[str, Any]:
    """A user's component hides a built-in one of the same name."""
    return {**built_in(kind, theory), **users(kind)}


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


def defaults(kind: str, name: str, theory: str = theories.DEFAULT) -> dict[str, Any]:
    """A component's section of a config."""
    options = parameters(lookup(kind, name, theory)).items()
    empty = inspect.Parameter.empty
    return {"name": name} | {key: default for key, (_, default) in options if default is not empty}


def lookup(kind: str, name: str, theory: str = theories.DEFAULT) -> Any:
    known = components(kind, theory)
    if name not in known:
        others = (*theories.ACTIONS, "")  # any other name stands for a user's theory
        if kind in KINDS and any(name in built_in(kind, other) for other in others):
            raise InputError(
                f"{kind}={name} does not serve action={theory}. "
                f"Use {kind}={' or '.join(built_in(kind, theory))}."
            )
        raise unknown_name(kind, name, known)
    return known[name]
