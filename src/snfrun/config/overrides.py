"""Command-line overrides, rewritten into the form in which Hydra does what was meant."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from snfrun.base.errors import InputError
from snfrun.config import values
from snfrun.config.advice import not_a_section, unknown_key
from snfrun.config.groups import GROUPS
from snfrun.schema import registry
from snfrun.storage.files import CHECKPOINT

RUN_KEYS = ("run", "resume")
FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def literal(text: str) -> str:
    """Text that OmegaConf will not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(r"'[^']*'|\"[^\"]*\"", text) else text


def _run_folder(text: str) -> Path | None:
    """The run folder that a path names, or in which it lies."""
    for path in (Path(os.path.expanduser(form)) for form in (text, unquoted(text)) if form):
        if os.path.exists(path):
            path = path.resolve()
            folder = path if path.is_dir() else path.parent
            if path.is_file() and path.suffix == ".pt" and path.name != CHECKPOINT:
                raise InputError(f"{path}: only a run folder's own {CHECKPOINT} can be used.")
            return folder.parent if folder.name == ".hydra" else folder
    return None


def run_folders(key: str, text: str) -> list[Path]:
    """One folder, or several with commas between them; their own names may hold commas too."""
    parts = text.split(",")
    for count in range(len(parts), 0, -1):
        if folder := _run_folder(",".join(parts[:count])):
            return [folder, *(run_folders(key, ",".join(parts[count:])) if parts[count:] else [])]
    raise InputError(f"{key}={text}: there is no such file or folder.")


def normalise(argument: str) -> str:
    """`+` and `++` change nothing: a key is either real or refused."""
    key, (_, equals, value) = key_of(argument), argument.partition("=")
    if key in FOLDER_KEYS and value:
        return f"{key}={quoted(os.path.expanduser(unquoted(value)))}"
    if re.match(r"~?hydra[./]", key):
        return argument
    if key == "note" and equals:
        text = os.fsencode(value).decode(errors="replace")  # a shell can pass any bytes
        return f"note={quoted(literal(text))}"
    if not equals or not value or key.startswith("~"):
        raise InputError(f"{argument!r} is not of the form key=value, with no spaces around the =.")
    if key in RUN_KEYS and value != "null":
        return f"{key}={','.join(quoted(literal(str(path))) for path in run_folders(key, value))}"
    if key in GROUPS:
        return f"{key}={re.sub(r'[.]ya?ml(?=,|$)', '', value)}"
    if key in values.sections() and "{" not in value:
        raise not_a_section(key, value, values.sections()[key])
    if key.partition(".")[0] in registry.COMPONENTS:  # checked once the component is known
        return f"++{key}={value}"
    if key == values.SIZE:  # it has no default to replace
        return f"++{key}={value}"
    if key in values.fixed_keys():
        return f"{key}={value}"
    valid = [*values.action_keys(), *values.fixed_keys(), *GROUPS, *dict(values.component_keys())]
    raise unknown_key(key, valid)


def with_extents(overrides: Sequence[str]) -> list[str]:
    """`lattice.size` sets both extents, ahead of any override that sets one of them."""
    sizes = [word.partition("=")[2] for word in overrides if key_of(word) == values.SIZE]
    return [*(f"{key}={size}" for size in sizes for key in values.EXTENTS), *overrides]
