"""Finding result files, and reading the few numbers of each that a report needs."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from snfrun.errors import InputError
from snfrun.settings import flatten
from snfrun.stats.jackknife import Estimate
from snfrun.storage.files import CHECKPOINT, LOG, RESULTS
from snfrun.storage.results import Results, read_results

log = logging.getLogger(__name__)

ESTIMATES = (
    *("free_energy", "log_z", "log_z_bar", "delta_free_energy", "delta_log_z", "delta_log_z_bar"),
    *("ess", "work_mean", "work_variance", "phi2", "phi4", "abs_magnetisation"),
    *("susceptibility", "binder", "action_density"),
)


@dataclass(frozen=True)
class Row:
    results: Results
    settings: dict[str, Any]  # by dotted key; only those that act on this run

    @classmethod
    def read(cls, path: Path) -> "Row":
        results = read_results(path, only=ESTIMATES)
        config = dict(results.config)
        for section in ("coupling", "train") * (not config["n_ab"]):
            del config[section]
        for section in ("update", "protocol") * (not config["n_sb"]):
            del config[section]
        settings = {
            key.removesuffix(".name"): str(value) if isinstance(value, list) else value
            for key, value in flatten(config).items()
        }
        return cls(results, settings)

    @property
    def free_energy(self) -> Estimate:
        estimates = self.results.estimates
        return estimates.get("free_energy") or estimates["delta_free_energy"]


def _result_files(path: Path) -> Iterator[Path]:
    """An unfinished run gives the path that its results will have."""
    if not os.path.exists(path):
        raise InputError(f"{path}: there is no such file or folder.")
    if path.is_file():
        yield path.with_name(RESULTS) if path.name in (CHECKPOINT, LOG) else path
    for folder, inside, files in os.walk(path):
        inside[:] = sorted(name for name in inside if not name.startswith("."))
        if {RESULTS, CHECKPOINT, LOG} & {*files}:
            yield Path(folder, RESULTS)


def collect(paths: Sequence[Path]) -> list[Row]:
    rows = []
    for path in dict.fromkeys(file.resolve() for given in paths for file in _result_files(given)):
        try:
            rows.append(Row.read(path))
        except InputError as error:
            log.warning("Skipped: %s", error)
    if not rows:
        raise InputError(f"there is no finished run in {', '.join(map(str, paths))}.")
    return rows


def varying(rows: Iterable[Row]) -> list[str]:
    """The keys that take more than one value."""
    values: dict[str, set[str]] = {}
    for row in rows:
        for key, value in row.settings.items():
            values.setdefault(key, set()).add(repr(value))
    return [key for key, found in values.items() if len(found) > 1]


def in_order(values: Iterable[Any]) -> list[tuple[float, str]]:
    """A sort key for settings that may be numbers, text or missing."""
    return [(v, "") if isinstance(v, int | float) else (-float("inf"), str(v)) for v in values]
