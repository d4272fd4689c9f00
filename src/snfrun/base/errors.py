"""The failures that snfrun explains in one message, without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A config, argument or file that snfrun refuses. Exit status 2.

    >>> try:
    ...     snfrun.run("measure", "lattice.ns=15")
    ... except snfrun.InputError as error:
    ...     print(error)
    lattice.ns=15 must be even: a periodic checkerboard needs ... Try 14 or 16.
    """


class RunError(RuntimeError):
    """A run that started and cannot go on. Exit status 1."""


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> InputError:
    names = sorted(valid)
    nearest = difflib.get_close_matches(name, names, 1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Valid names: {', '.join(names)}.")
