"""The config groups, and snfrun's own options for them. It imports nothing slow, for --help."""

import os
from collections.abc import Sequence
from pathlib import Path

from snfrun.base.errors import InputError
from snfrun.schema.kinds import COMPONENTS

JOB_COMMANDS = ("train", "measure", "solve")  # these take overrides
PRIMARY = "config"
SUFFIXES = (".yaml", ".yml")
SECTIONS = (*COMPONENTS, "train")  # each fills the section of its name
GLOBAL_GROUPS = ("experiment", "sweep")  # each may set any key
GROUPS = (*GLOBAL_GROUPS, *SECTIONS)

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; in a checkout it lies beside src/.
BUILT_IN = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def built_in_options(group: str) -> list[str]:
    return sorted(path.stem for path in (BUILT_IN / group).glob("[!_]*.yaml"))


def search_folders(config_dirs: Sequence[str]) -> list[Path]:
    """`--config-dir`, then ./conf, then snfrun's own files."""
    folders = [Path(folder).expanduser().resolve() for folder in config_dirs]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"--config-dir {folder} is not a folder.")
    if Path("conf").is_dir():
        folders.append(Path("conf").resolve())
    return list(dict.fromkeys([*folders, BUILT_IN]))


def without_suffix(name: str) -> str:
    return name.removesuffix(".yaml").removesuffix(".yml")


def yaml_file(folder: Path, name: str) -> Path | None:
    """`name` may leave out the suffix, or have the other one."""
    stem = without_suffix(name)
    found = [path for suffix in SUFFIXES if os.path.isfile(path := folder / (stem + suffix))]
    if len(found) > 1:
        raise InputError(f"both {found[0]} and {found[1]} exist; remove one.")
    return found[0] if found else None
