"""The settings and the few numbers of each run that a report needs."""

import logging
import os
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from snfrun.base.errors import InputError
from snfrun.physics.description import Description
from snfrun.schema.released import FIRST_THEORY, LATER_OPTIONS
from snfrun.schema.settings import EXECUTION_KEYS, Scan, scan_of
from snfrun.stats.jackknife import Estimate
from snfrun.storage.files import RESULTS
from snfrun.storage.identity import acting_settings, flow_name
from snfrun.storage.results import Results, read_all, read_results
from snfrun.theories import DESCRIPTIONS

log = logging.getLogger(__name__)

LATTICE = ("lattice.dim", "lattice.ns", "lattice.nt")
ACTION = ("action",)  # as a key of a label, it stands for the theory's name and its couplings
THEORY = (*LATTICE, *ACTION)

Settings = dict[str, Any]  # by dotted key
Label = tuple[tuple[str, Any], ...]  # some settings and their values
_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Row:
    results: Results
    settings: Settings  # only those that act on this run
    estimates: dict[str, Estimate]  # the scalar ones
    folder: str  # below the one that holds all runs of the report

    @classmethod
    def of(cls, results: Results, folder: str) -> "Row":
        settings = acting_settings(results.config)
        settings["measure.n_meas"] = results.attributes["n_meas"]
        scalars = {name: e for name, e in results.estimates.items() if np.ndim(e.value) == 0}
        return cls(results, settings, scalars, folder)

    @property
    def free_energy(self) -> Estimate:
        return self.estimates.get("free_energy") or self.estimates["delta_free_energy"]

    @property
    def scan(self) -> Scan:
        return scan_of(self.results.config)

    @property
    def solved(self) -> bool:
        """Whether snfrun chose the flow, and not the user."""
        return bool(self.results.attributes["command"] == "solve")

    @cached_property
    def adapted_from(self) -> str | None:
        """The run whose weights this one carried to other settings or trained further, if any."""
        if not self.settings["n_ab"] and self.settings.get("protocol") != "learned":
            return None
        run, seen = self.results, set()
        while (source := run.config["run"]) and source not in seen:  # through repeats of repeats
            seen.add(source)
            if run.attributes["command"] != "measure":
                return str(source)
            try:
                run = read_results(Path(source) / RESULTS, only=())
            except InputError:  # it has moved, and the settings are all there is to go by
                return None
            if flow_name(run.config) != flow_name(self.results.config):
                return str(source)
        return None


def _drop_idle_options(rows: Sequence[Row]) -> None:
    """An option that a component gained later is named only if one of the runs uses it."""
    for (kind, name), options in LATER_OPTIONS.items():
        for option, default in options.items():
            key = f"{kind}.{option}".removesuffix(".name")
            if all(row.settings.get(key, default) == default for row in rows):
                for row in rows:
                    if row.results.config[kind]["name"] == name:
                        row.settings.pop(key, None)


def collect(paths: Sequence[Path]) -> list[Row]:
    """Sorted by their settings."""
    runs = read_all(paths, log.warning, brief=True)
    places = [run.path.parent if run.path.name == RESULTS else run.path for run in runs]
    root = os.path.commonpath([place.parent for place in places])
    rows = [Row.of(run, os.path.relpath(at, root)) for run, at in zip(runs, places, strict=True)]
    _drop_idle_options(rows)
    keys = [key for key in varying(row.settings for row in rows) if key != "run"]
    return sorted(rows, key=lambda row: in_order(map(row.settings.get, keys)))


def varying(settings: Iterable[Mapping[str, Any]]) -> list[str]:
    """The keys that take more than one value, those of the theory first."""
    values: dict[str, set[Any]] = {key: set() for key in LATTICE}
    for one in settings:
        for key, value in one.items():
            values.setdefault(key, set()).add(value)
    keys = [key for key, found in values.items() if len(found) > 1]
    return sorted(keys, key=lambda key: not among(key, THEORY))


def among(key: str, keys: Container[str]) -> bool:
    return key in keys or (key.startswith("action.") and "action" in keys)


def couplings(settings: Iterable[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for one in settings for key in one if key.startswith("action.")))


def theory_of(settings: Mapping[str, Any]) -> str:
    return str(settings.get("action", FIRST_THEORY))


def description_of(theory: str) -> Description | None:
    """None for a user's theory, whose plugin a report does not load."""
    return next((some for some in DESCRIPTIONS if theory in some.actions), None)


def dim_of(settings: Iterable[Mapping[str, Any]]) -> int | None:
    """None if they differ."""
    dims = {one["lattice.dim"] for one in settings}
    return dims.pop() if len(dims) == 1 else None


def shapes_the_run(key: str) -> bool:
    """False for the seed, the note and how the run was carried out."""
    return key not in ("seed", *EXECUTION_KEYS)


def deciding_the_error(settings: Iterable[Mapping[str, Any]]) -> list[str]:
    """The keys that say how long these runs measured. A target error sets the count itself."""
    by_count = (one for one in settings if not one["measure.target_error"])
    differs = "measure.n_meas" in varying(by_count)
    return ["measure.n_meas"] * differs + ["measure.target_error"]


def label_of(settings: Mapping[str, Any], keys: Iterable[str]) -> Label:
    found = []
    for key in keys:
        found += [key, *couplings([settings])] if key == "action" else [key]
    return tuple((key, settings[key]) for key in dict.fromkeys(found) if key in settings)


def volume(settings: Mapping[str, Any]) -> int:
    ns, nt = settings.get("lattice.ns", 1), settings["lattice.nt"]
    return int(ns ** (settings["lattice.dim"] - 1) * nt)


def grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    groups: dict[_Key, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def in_order(values: Iterable[Any]) -> list[tuple[float, str]]:
    """A sort key for settings that may be numbers, text or missing."""
    return [(v, "") if isinstance(v, int | float) else (-float("inf"), str(v)) for v in values]


def ordered(labels: Iterable[Label]) -> list[Label]:
    return sorted(labels, key=lambda label: in_order(value for _, value in label))
