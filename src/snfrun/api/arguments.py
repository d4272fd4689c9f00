"""The arguments of a call from Python, as the words of a command line."""

import argparse
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from snfrun.base.errors import InputError
from snfrun.config import plugins, values
from snfrun.config.groups import GROUPS
from snfrun.config.options import parse
from snfrun.config.overrides import FOLDER_KEYS, RUN_KEYS, key_of, literal, quoted

Word = str | os.PathLike[str]
Argument = Word | Mapping[str, Any]


def _word(word: Any) -> str:
    if not isinstance(word, str | os.PathLike):
        raise InputError(
            f"{word!r} is not text. Give each word of the command line as a string of its "
            'own, such as "n_ab=0", "n_sb=100", or give a dict, such as {"n_ab": 0}.'
        )
    return str(os.fspath(word))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def _flat(settings: Mapping[str, Any], section: str = "") -> Iterator[tuple[str, Any]]:
    """By dotted key. A component's `name` chooses from its group."""
    for name, value in settings.items():
        if not isinstance(name, str) or not name or name.startswith("-") or "=" in name:
            raise InputError(
                f'{name!r} is no key, such as "lattice.size". Give a flag as a string of its own.'
            )
        key = f"{section}.{name}" if section else name
        if isinstance(value, Mapping):
            yield from _flat(value, key)
        else:
            group = key.removesuffix(".name")
            yield group if key_of(group) in GROUPS else key, value


def _text(key: str, value: Any) -> str:
    """As Hydra reads it back. `config.overrides` quotes notes and folders itself."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if _is_list(value):
        if key == "note" or key in FOLDER_KEYS:
            raise InputError(f"{key} takes one text, and not a list.")
        return f"[{','.join(_text(key, item) for item in value)}]"
    if value is None:
        return "" if key == "note" else "null"
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, int | float | np.integer | np.floating):
        return str(value)
    if not isinstance(value, str | os.PathLike):
        raise InputError(
            f"{key} cannot be {value!r}. Give a number, text, a path, True, False, None, or a "
            "list or dict of those."
        )
    if key in ("note", *RUN_KEYS, *GROUPS) or "/" in key:
        return _word(value)
    return literal(_word(value)) if key in FOLDER_KEYS else quoted(literal(_word(value)))


def _override(written: str, value: Any, multirun: bool) -> str:
    """With -m a list is swept over, unless it is one value of a key that takes a list."""
    key = key_of(written)
    if _is_list(value) and key != "note" and key not in FOLDER_KEYS:
        if not values.takes_a_list(key):
            swept = multirun or key in (*RUN_KEYS, *GROUPS)  # there, no -m is refused later
        else:
            swept = multirun and any(map(_is_list, value))
        if swept:
            return f"{written}={','.join(_text(key, item) for item in value)}"
    return f"{written}={_text(key, value)}"


def parse_words(command: str, arguments: Sequence[Argument]) -> argparse.Namespace:
    options = parse(command, [_word(one) for one in arguments if not isinstance(one, Mapping)])
    if not any(isinstance(one, Mapping) for one in arguments):
        return options
    plugins.forget_edited(options.plugin)
    plugins.load(options.plugin)  # their keys may take lists
    words = []
    for one in arguments:
        if isinstance(one, Mapping):
            words += [_override(key, value, options.multirun) for key, value in _flat(one)]
        else:
            words.append(_word(one))
    return parse(command, words)


def report_words(arguments: Sequence[Argument]) -> list[str]:
    """A dict holds flags, such as {"out": "figures", "y": ["binder", "ess"]}."""
    words = []
    for one in arguments:
        if not isinstance(one, Mapping):
            words.append(_word(one))
            continue
        for flag, value in one.items():
            given = value if _is_list(value) else [] if value is None else [value]
            words += [f"--{str(flag).lstrip('-')}={_word(item)}" for item in given]
    return words
