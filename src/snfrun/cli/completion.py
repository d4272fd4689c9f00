"""Completion with the Tab key in bash. It reads names from files, and loads neither torch nor
Hydra, so that it answers at once."""

import contextlib
import os
from collections.abc import Sequence

from snfrun import selfcheck
from snfrun.base.errors import InputError
from snfrun.config import yaml_files
from snfrun.config.groups import GROUPS, SUFFIXES, search_folders
from snfrun.config.options import make_parser
from snfrun.config.values import fixed_keys, sections
from snfrun.schema.kinds import COMPONENTS

# With no answer from snfrun, bash completes a file name.
INSTALL = """\
_snfrun() {
    mapfile -t COMPREPLY < <(COMP_LINE=${COMP_LINE:0:COMP_POINT} "${1/#\\~/$HOME}" -sc query=bash)
    if [[ ${COMPREPLY[0]-} == *= ]]; then compopt -o nospace 2>/dev/null; fi
}
complete -o default -F _snfrun snfrun"""
UNINSTALL = "complete -r snfrun; unset -f _snfrun"


def _options(group: str) -> dict[str, list[str]]:
    """The options of a group, with the keys in the file of each."""
    options: dict[str, list[str]] = {}
    for folder in search_folders([]):
        for path in (folder / group).glob("[!_]*"):
            if path.suffix in SUFFIXES:
                with contextlib.suppress(InputError):
                    options.setdefault(path.stem, list(yaml_files.read(path)[0]))
    return options


def _keys() -> list[str]:
    keys = [key for key in fixed_keys() if key not in sections()]
    keys += [*GROUPS, "hydra/launcher", "hydra.run.dir", "hydra.sweep.dir"]
    for kind in COMPONENTS:
        keys += [f"{kind}.{k}" for names in _options(kind).values() for k in names if k != "name"]
    return keys


def _answers(line: str, commands: Sequence[str], job_commands: Sequence[str]) -> list[str]:
    *typed, word = line.split(" ")
    before = [text for text in typed if text][1:]
    if not before:
        candidates = list(commands)
    elif before[0] == "check":
        candidates = [f"{key}=" for key in selfcheck.KEYS if "=" not in word]
    elif before[0] not in job_commands:
        candidates = []
    elif word.startswith("-"):
        candidates = list(make_parser(before[0])._option_string_actions)
    elif "=" in word:  # bash replaces only what follows the =
        key, _, word = word.lstrip("+").partition("=")
        chosen, comma, _ = word.rpartition(",")
        is_group = key in (*GROUPS, "hydra/launcher")
        candidates = [chosen + comma + option for option in _options(key)] if is_group else []
    else:
        plus = "+" if word.startswith("+") else ""
        candidates = [f"{plus}{key}=" for key in _keys()]
    return sorted({candidate for candidate in candidates if candidate.startswith(word)})


def complete(arguments: Sequence[str], commands: Sequence[str], job_commands: Sequence[str]) -> int:
    if "install=bash" in arguments:
        print(INSTALL)
    elif "uninstall=bash" in arguments:
        print(UNINSTALL)
    elif "query=bash" in arguments:
        for answer in _answers(os.environ.get("COMP_LINE", ""), commands, job_commands):
            print(answer)
    else:
        raise InputError('shell completion is for bash: eval "$(snfrun -sc install=bash)".')
    return 0
