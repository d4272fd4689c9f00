"""Command-line overrides, rewritten into the form in which Hydra does what was meant."""

import itertools
import os
import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from snfrun import registry
from snfrun.config.groups import GROUPS
from snfrun.config.values import COMMA_ADVICE, fixed_keys, parameters, unknown_key
from snfrun.errors import InputError
from snfrun.storage.files import CHECKPOINT

RUN_KEYS = ("run", "resume")
FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def literal(text: str) -> str:
    """Text that OmegaConf will not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(r"'[^']*'|\"[^\"]*\"", text) else text


def _run_folder(text: str) -> Path | None:
    """The run folder that a path names, or in which it lies."""
    for path in (Path(os.path.expanduser(form)) for form in (text, _unquoted(text)) if form):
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


def _component_keys() -> list[str]:
    return [
        f"{kind}.{option}"
        for kind in registry.KINDS
        for component in registry.components(kind).values()
        for option in parameters(component)
    ]


def normalise(argument: str) -> str:
    """`+` and `++` change nothing: a key is either real or refused."""
    written, equals, value = argument.partition("=")
    key = written.lstrip("+")
    if key in FOLDER_KEYS and value:
        return f"{key}={quoted(os.path.expanduser(_unquoted(value)))}"
    if re.match(r"~?hydra[./]", key):
        return argument
    if not equals or not value or key.startswith("~"):
        raise InputError(f"{argument!r} is not of the form key=value, with no spaces around the =.")
    if key in RUN_KEYS and value != "null":
        return f"{key}={','.join(quoted(literal(str(path))) for path in run_folders(key, value))}"
    if key in GROUPS:
        return f"{key}={re.sub(r'[.]ya?ml(?=,|$)', '', value)}"
    if key.partition(".")[0] in registry.KINDS:  # checked once the component is known
        return f"++{key}={value}"
    if key not in fixed_keys():
        raise unknown_key(key, [*fixed_keys(), *GROUPS, *_component_keys()])
    return f"{key}={value}"


def parse(parser: OverridesParser, argument: str) -> Override:
    try:
        return parser.parse_overrides([argument])[0]
    except HydraException as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"cannot read the override {argument.lstrip('+')!r}: {cause}") from None


def refuse_sweep(override: Override) -> InputError:
    return InputError(
        f"{str(override.input_line).lstrip('+')} holds several values. {COMMA_ADVICE}"
    )


def check_size(axes: list[Override], limit: int) -> None:
    jobs = 1
    for axis in {axis.get_key_element(): axis for axis in axes}.values():
        if axis.is_discrete_sweep():
            jobs *= len(list(itertools.islice(axis.sweep_string_iterator(), limit + 1)))
    if not 0 < jobs <= limit:
        raise InputError(f"a sweep must have from 1 to {limit} jobs.")
