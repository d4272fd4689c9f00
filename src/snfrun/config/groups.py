"""The config groups, and snfrun's own options for them. It imports nothing slow, for --help."""

from pathlib import Path

from snfrun.registry import KINDS

SUFFIXES = (".yaml", ".yml")
SECTIONS = (*KINDS, "train")  # each fills the section of its name
GLOBAL_GROUPS = ("experiment", "sweep")  # each may set any key
GROUPS = (*GLOBAL_GROUPS, *SECTIONS)

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; in a checkout it lies beside src/.
BUILT_IN = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def built_in_options(group: str) -> list[str]:
    return sorted(path.stem for path in (BUILT_IN / group).glob("[!_]*.yaml"))
