"""What to say about a key that snfrun does not have."""

import dataclasses
import difflib
import re
from collections.abc import Iterable

from snfrun import theories
from snfrun.base.errors import InputError

COMMA_ADVICE = "A number takes a decimal point (0.2, not 0,2); to sweep over values, add -m."
LATTICE_ADVICE = "Give lattice.size for equal sides, or lattice.ns and lattice.nt."
CLOSE = 0.75  # the share of their letters that two names must have in common

# Other names under which people look for a key, in lower case and without underscores.
_ALIASES = {
    **{alias: key for some in theories.DESCRIPTIONS for alias, key in some.aliases.items()},
    "learningrate": "lr",
    "epochs": "steps",
    "nsamples": "nmeas",
    "samples": "nmeas",
    "ls": "ns",
    "lt": "nt",
    "d": "dim",
    "dimension": "dim",
    "dimensions": "dim",
}

# Names from other conventions. Their values do not carry over, so no key is "nearest".
_CONVENTIONS = {
    "l|lx|ly|nx|ny|shape|latticeshape|extents?|length|volume": LATTICE_ADVICE,
    "tags?|labels?|comments?|description|name|title": "For free text, use note=TEXT.",
}


def _word(key: str) -> str:
    word = re.sub(r"[_\- ]", "", key.rpartition(".")[2].lower())
    return _ALIASES.get(word, word)


def _likeness(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first, second).ratio()


def _nearest(key: str, valid: list[str]) -> str | None:
    def score(candidate: str) -> float:
        in_last_word = _likeness(_word(key), _word(candidate))
        return 2 * in_last_word + (_likeness(key, candidate) if "." in key else 0)

    def joined(dotted: str) -> str:
        return re.sub(r"[_.\-]", "", dotted.lower())

    close = [
        candidate
        for candidate in valid
        if _likeness(_word(key), _word(candidate)) >= CLOSE or joined(key) == joined(candidate)
    ]
    return max(close, key=score, default=None)  # a tie goes to the first


def _neighbours(key: str, valid: list[str]) -> str:
    section = key.partition(".")[0]
    if inside := [name.partition(".")[2] for name in valid if name.startswith(f"{section}.")]:
        return f"The keys of {section} are {', '.join(inside)}."
    return f"The keys and sections are {', '.join(name for name in valid if '.' not in name)}."


def unknown_key(key: str, valid: Iterable[str], theory: str = theories.DEFAULT) -> InputError:
    keys = list(dict.fromkeys(valid))
    if key in keys:
        return InputError(f"in YAML, write {key} as nested keys, not with a dot.")
    if _word(key).isdigit():  # {lr: 0,2} is the two keys lr and 2
        return InputError(f"unknown key {key!r}. {COMMA_ADVICE}")
    section = key.rpartition(".")[0]
    if section in ("action", "lattice") or section not in keys:
        for names, advice in {**theories.described(theory).conventions, **_CONVENTIONS}.items():
            if re.fullmatch(names, _word(key)):
                return InputError(f"unknown key {key!r}. {advice}")
    elif action := theories.ACTIONS.get(theory):  # another theory's coupling is not what was meant
        own = [f"action.{option.name}" for option in dataclasses.fields(action)]
        keys = [name for name in keys if name in own or not name.startswith("action.")]
    if nearest := _nearest(key, keys):
        return InputError(f"unknown key {key!r}. The nearest real key is {nearest}.")
    return InputError(f"unknown key {key!r}. {_neighbours(key, keys)}")


def not_a_section(key: str, value: object, names: Iterable[str]) -> InputError:
    advice = LATTICE_ADVICE if key == "lattice" else f"Its keys are {', '.join(names)}."
    return InputError(f"{key} is a section, and cannot be {value}. {advice}")
