"""Reading results.h5. HDF5 gets an open Python file, so it takes no locks, and works on NFS."""

import contextlib
import os
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.schema.released import FIRST_OBSERVABLE
from snfrun.schema.settings import volume_of
from snfrun.schema.upgrade import with_later_keys
from snfrun.stats.jackknife import Estimate, Origin, doubted, floor_of, traced
from snfrun.stats.propagation import HEAD, UNKNOWN, Source, name_of_samples, scatter_of_variance
from snfrun.stats.weights import DoubtedWeights
from snfrun.storage.estimates import (
    NO_SCAN,
    NO_SLOPES,
    doubts_along_scan,
    doubts_from_verdict,
    named,
)
from snfrun.storage.files import (
    CHECKPOINT,
    LOG,
    RESULTS,
    SO_FAR,
    check_version,
)
from snfrun.storage.identity import flow_name
from snfrun.words.html import as_html
from snfrun.words.summary import summary


@dataclass(frozen=True)
class Results:
    """A result file. Samples and other long arrays are read only when asked for, which is
    refused once another result has replaced the file.

    `print(results)` shows the table that the run printed.

    >>> results = snfrun.load_results("outputs/one")
    >>> results.config["lattice"]["nt"], results.reliable
    (4, True)
    >>> len(results.work) == results.attributes["n_meas"]
    True
    >>> step = results.scan["log_z"][-1] - results.scan["log_z"][-2]
    """

    path: Path
    config: dict[str, Any] = field(repr=False)
    attributes: dict[str, Any] = field(repr=False)
    estimates: dict[str, Estimate] = field(repr=False)
    diagnostics: dict[str, Any]
    _samples: str = field(default=UNKNOWN, repr=False)  # as guessed from the first numbers

    def __str__(self) -> str:
        return summary(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return as_html(self)

    @property
    def reliable(self) -> bool:
        return bool(self.diagnostics["reliable"])

    @property
    def work(self) -> Floats:
        return self.read("work")

    @cached_property
    def scan(self) -> dict[str, Any]:
        """The group `scan`, with an `Estimate` for each quantity. Empty if there is none."""
        return read_scan(self)

    @cached_property
    def slopes(self) -> dict[str, Estimate]:
        """The derivative of each quantity of `scan` by the coupling. Empty if there are none."""
        return read_scan(self, group="slopes")

    def __contains__(self, name: str) -> bool:
        with _reopened(self) as file:
            return name in file

    def read(self, name: str) -> Any:
        """A dataset, such as "training/loss", or a group, such as "scan", as a dict."""
        with _reopened(self) as file:
            if name in file:
                return self._with_doubt(name.strip("/"), _read(file[name]))
        raise KeyError(f"{self.path} has no {name!r}")

    def _with_doubt(self, name: str, content: Any) -> Any:
        """The saved fields of an unreliable run pass that on to `reweight`."""
        if name == "configs":
            content["log_weight"] = self._with_doubt("configs/log_weight", content["log_weight"])
        elif name == "configs/log_weight" and not self.reliable:
            return DoubtedWeights.of(content, " ".join(self.diagnostics["advice"].splitlines()))
        elif name == "configs/log_weight" and not self.diagnostics.get("settled", True):
            return DoubtedWeights.of(content, "A mode of these fields had not settled in the stay.")
        return content


def _read(node: Any) -> Any:
    if isinstance(node, h5py.Group):
        return {name: _read(node[name]) for name in node}
    return node.asstr()[()] if h5py.check_string_dtype(node.dtype) else node[()]


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _attributes(node: Any) -> dict[str, Any]:
    return {name: _plain(value) for name, value in node.attrs.items()}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        raw = path.open("rb")
    except OSError as error:
        unfinished = " The run is unfinished." if os.path.exists(path.parent / CHECKPOINT) else ""
        raise InputError(f"cannot read {path}: {error.strerror}.{unfinished}") from None
    try:
        with raw, h5py.File(raw, "r") as file:
            check_version(path, _plain(file.attrs.get("format_version")))
            yield file
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is truncated, damaged or not a result file: {error}") from None


@contextlib.contextmanager
def _reopened(results: Results) -> Iterator[Any]:
    """The very file that the results were read from."""
    with _opened(results.path) as file:
        if file.attrs["finished"] != results.attributes["finished"]:
            raise InputError(
                f"{results.path} has been replaced by another result since it was loaded, and the "
                "old arrays are gone. Load the new one with snfrun.load_results. To keep both, "
                "copy the folder before you resume."
            )
        yield file


def _numbers(group: Any, path: str) -> Any:
    """As `group[path][()]` for floats, without the overhead that a report would pay very often."""
    dataset = h5py.h5d.open(group.id, path.encode())
    array = np.empty(dataset.shape)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, array, h5py.h5t.NATIVE_DOUBLE)
    return array[()]


def _estimate(group: Any, name: str, with_jackknife: bool, doubts: Mapping[str, Any]) -> Estimate:
    """The `doubts` are for an estimate that has none stored."""
    optional = ["error_of_error"] if name.endswith("free_energy") else []
    if with_jackknife:
        optional.append("jackknife")
    parts = [part for part in optional if group.id.links.exists(f"{name}/{part}".encode())]
    found = {part: _numbers(group, f"{name}/{part}") for part in ("value", "error", *parts)}
    if group.id.links.exists(f"{name}/doubt".encode()):
        texts = np.asarray(group[f"{name}/doubt"].asstr()[()])
        doubts = {str(text): texts == text for text in dict.fromkeys(texts.flat) if text}
    return doubted(Estimate(**found), doubts) if doubts else Estimate(**found)


def _in_brief(group: Any, name: str, doubts: Mapping[str, Any]) -> Estimate:
    """In place of its bins, a scalar gets the error of its error, which a mean needs."""
    estimate, bins = _estimate(group, name, False, doubts), f"{name}/jackknife"
    lacks_it = estimate.error_of_error is None and np.ndim(estimate.value) == 0
    if not (lacks_it and group.id.links.exists(bins.encode())):
        return estimate
    scatter = scatter_of_variance(_numbers(group, bins)[1:])
    return replace(estimate, error_of_error=float(estimate.error * scatter / 2))


def _name_samples(file: Any) -> str:
    """By their work; or by their fields, where the flow is exact and the work a constant."""
    bins = file.get(f"estimates/{FIRST_OBSERVABLE}/jackknife", np.zeros(0))
    return name_of_samples(file["work"][:HEAD]) or name_of_samples(bins[1 : 1 + HEAD])


def samples_of(results: Results, *, guess: bool = False) -> str:
    """A name that two runs share only if they begin with the same trajectories.

    The files of early releases record none. To compare a run with those, `guess` its name too.
    """
    return results._samples if guess else str(results.attributes.get("samples", results._samples))


def _trace(results: Results, estimates: Mapping[str, Estimate]) -> None:
    volume, floor = volume_of(results.config["lattice"]), results.diagnostics.get("log_z_floor", 0)
    samples, count = samples_of(results), results.attributes["n_meas"]
    flow, effective = flow_name(results.config), results.diagnostics["n_eff"]
    for name, estimate in estimates.items():
        source = Source(samples or str(results.path), f"{name} of {flow}", count, effective)
        traced(estimate, Origin(samples, count, floor_of(name, floor, volume), source))


def read_results(path: Path, only: Iterable[str] | None = None, *, brief: bool = False) -> Results:
    """With `only`, just those estimates. With either option, no jackknife arrays."""
    with _opened(path) as file:
        attributes, stored = _attributes(file), file["estimates"]
        config = yaml.load(attributes.pop("config"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        diagnostics, estimates = _attributes(file["diagnostics"]), named(str(path))
        results = Results(
            path, with_later_keys(config), attributes, estimates, diagnostics, _name_samples(file)
        )
        for name in stored if only is None else (name for name in only if name in stored):
            doubts = doubts_from_verdict(name, diagnostics)
            if brief:
                estimates[name] = _in_brief(stored, name, doubts)
            else:
                estimates[name] = _estimate(stored, name, only is None, doubts)
        _trace(results, estimates)
        return results


def read_scan(
    results: Results, jackknives: Container[str] | None = None, group: str = "scan"
) -> dict[str, Any]:
    """With `jackknives`, only the estimates named there have their jackknife arrays."""
    scan = named(f"the {group} of {results.path}", NO_SCAN if group == "scan" else NO_SLOPES)
    prefix = "" if group == "scan" else "the slope of "  # which has no floor from rounding
    with _reopened(results) as file:
        stored = file.get(group, {})
        verdicts = file["scan/reliable"][()] if "scan/reliable" in file else None
        doubts = doubts_along_scan(verdicts, results.diagnostics)
        for name, node in stored.items():
            if isinstance(node, h5py.Group):
                scan[name] = _estimate(
                    stored, name, jackknives is None or name in jackknives, doubts
                )
            else:
                scan[name] = node[()]
    _trace(results, {prefix + n: e for n, e in scan.items() if isinstance(e, Estimate)})
    return scan


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read a result file, or the one in a run folder.

    >>> results = snfrun.load_results("outputs/one")
    >>> f = results.estimates["free_energy"]
    >>> print(f"{f.value:.1f}")
    -0.6
    """
    path = Path(path).expanduser().absolute()
    return read_results(path / RESULTS if path.is_dir() else path)


def _result_files(path: Path) -> Iterator[Path]:
    """All at or below a path. An unfinished run gives the path that its results will have."""
    if not os.path.exists(path):
        raise InputError(f"{path}: there is no such file or folder.")
    if path.is_file():
        yield path.with_name(RESULTS) if path.name in (CHECKPOINT, LOG) else path
    for folder, inside, files in os.walk(path):
        inside[:] = sorted(name for name in inside if not name.startswith("."))
        if {RESULTS, CHECKPOINT, LOG} & {*files}:
            yield Path(folder, RESULTS)


def read_all(paths: Sequence[Path], warn: Callable[[str], None], *, brief: bool) -> list[Results]:
    """Every finished run at or below the paths. The others are named to `warn`.

    A report is `brief`, and also takes the result so far of a run that is unfinished.
    """
    runs = []
    for path in dict.fromkeys(file.resolve() for given in paths for file in _result_files(given)):
        if brief and path.name == RESULTS and path.with_name(SO_FAR).exists():
            warn(f"The run in {path.parent} is unfinished: its result so far is shown, marked.")
            path = path.with_name(SO_FAR)
        try:
            runs.append(read_results(path, brief=brief))
        except InputError as error:
            warn(f"Skipped: {error}")
    if not runs:
        raise InputError(f"there is no finished run in {', '.join(map(str, paths))}.")
    return runs
