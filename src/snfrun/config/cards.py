"""YAML files that the command line names by their path. Each runs as an experiment."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from snfrun.base.errors import InputError
from snfrun.config import yaml_files
from snfrun.config.groups import BUILT_IN, GLOBAL_GROUPS, PRIMARY, SUFFIXES, yaml_file
from snfrun.config.overrides import key_of, unquoted
from snfrun.config.sources import Library
from snfrun.schema.kinds import KINDS

log = logging.getLogger(__name__)


def _file(text: str) -> Path | None:
    path = os.path.expanduser(text)
    return Path(path) if os.path.isfile(path) else yaml_file(Path(), path)


def _is_primary(path: Path) -> bool:
    """Whether a file brings all of its defaults itself, as snfrun's config.yaml does."""
    defaults = yaml_files.read(path)[0].get("defaults")
    if not isinstance(defaults, list):
        return False
    groups = {group for entry in defaults if isinstance(entry, dict) for group in entry}
    return PRIMARY in defaults or f"/{PRIMARY}" in defaults or groups >= {*KINDS, "train"}


def _options(library: Library, group: str, text: str) -> str:
    """The options in `experiment=…`, with a name in the place of each path."""

    def name(option: str) -> str | None:
        option = unquoted(option)
        is_path = option.startswith(("./", "../", "/", "~"))
        if not is_path and library.find(f"{group}/{option}"):
            return None
        if file := _file(option):
            return library.add_card(file)
        if is_path and "," not in option and not library.find(f"{group}/{option}"):
            raise InputError(f"{group}={option}: there is no such file.")
        return None

    return name(text) or ",".join(name(option) or option for option in text.split(","))


def with_names(library: Library, override: str) -> str:
    key, value = key_of(override), override.partition("=")[2]
    return f"{key}={_options(library, key, value)}" if key in GLOBAL_GROUPS and value else override


def _named_file(library: Library, config_name: str) -> Path | None:
    """The file that `--config-name` means, unless that is snfrun's own."""
    file = library.find(config_name) or _file(config_name)
    file = file or library.find(f"experiment/{config_name}")
    if file is None:
        places = ", ".join(map(str, [*library.folders[:-1], Path.cwd()]))
        raise InputError(f"--config-name {config_name}: there is no such YAML file in {places}.")
    return None if file == BUILT_IN / f"{PRIMARY}.yaml" else file


def _mention_unread(library: Library, config_dirs: Sequence[str], used: list[Path]) -> None:
    ours = (BUILT_IN / f"{PRIMARY}.yaml").read_bytes()
    asked_for = [Path(folder).expanduser().resolve() for folder in config_dirs]
    for path in (folder / f"{PRIMARY}.yaml" for folder in library.folders):
        if path.is_file() and path.read_bytes() != ours and not any(map(path.samefile, used)):
            problem = (
                f"{path} is not read: give its path as an argument to run it, or put your "
                "settings in experiment/NAME.yaml."
            )
            if path.parent in asked_for:
                raise InputError(problem)
            log.warning("%s", problem)


def take_files(
    library: Library, arguments: Sequence[str], config_name: str | None, config_dirs: Sequence[str]
) -> tuple[str, list[str]]:
    """The primary config, and the arguments as overrides alone."""
    files, overrides = [], []
    if config_name and (named := _named_file(library, config_name)):
        files.append(named)
    for argument in arguments:
        is_yaml = argument.lower().endswith(SUFFIXES)
        if (is_yaml or "=" not in argument) and (file := _file(argument)):
            files.append(file)
        elif is_yaml and "=" not in argument:
            raise InputError(f"{argument}: there is no such file.")
        else:
            overrides.append(argument)
    _mention_unread(library, config_dirs, files)
    primary = PRIMARY
    if len(files) == 1 and _is_primary(files[0]):
        primary = library.add_card(files[0])
    elif files:
        if "experiment" in map(key_of, overrides):
            raise InputError(
                f"{files[0]} runs as the experiment, so leave out experiment=. To build on "
                "another experiment, start the file with 'defaults: [NAME]'."
            )
        overrides.insert(0, f"experiment={','.join(map(library.add_card, files))}")
    return primary, overrides
