"""results.h5. HDF5 gets an open Python file, so it takes no locks and works on NFS and Lustre."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from snfrun.arrays import Floats
from snfrun.errors import InputError
from snfrun.stats.jackknife import Estimate
from snfrun.storage.files import CHECKPOINT, FORMAT_VERSION, RESULTS, check_version, replacing
from snfrun.upgrade import with_later_keys

HISTORY = ("loss", "loss_variance", "ess", "lr")


@dataclass(frozen=True)
class Results:
    """A result file. Samples and other long arrays are read only when asked for."""

    path: Path
    config: dict[str, Any] = field(repr=False)
    attributes: dict[str, Any] = field(repr=False)
    estimates: dict[str, Estimate] = field(repr=False)
    diagnostics: dict[str, Any]

    @property
    def reliable(self) -> bool:
        return bool(self.diagnostics["reliable"])

    @property
    def work(self) -> Floats:
        return self.read("work")

    def __contains__(self, name: str) -> bool:
        with _opened(self.path) as file:
            return name in file

    def read(self, name: str) -> Any:
        """A dataset, such as "training/loss", or a group, such as "scan", as a dict."""
        with _opened(self.path) as file:
            if name in file:
                return _read(file[name])
        raise KeyError(f"{self.path} has no {name!r}")


def _read(node: Any) -> Any:
    return {name: _read(node[name]) for name in node} if isinstance(node, h5py.Group) else node[()]


def _attributes(node: Any) -> dict[str, Any]:
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in node.attrs.items()}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        raw = path.open("rb")
    except OSError as error:
        unfinished = " The run is unfinished." if os.path.exists(path.parent / CHECKPOINT) else ""
        raise InputError(f"cannot read {path}: {error.strerror}.{unfinished}") from None
    try:
        with raw, h5py.File(raw, "r") as file:
            check_version(path, _attributes(file).get("format_version"))
            yield file
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is truncated, damaged or not a result file: {error}") from None


def read_results(path: Path, only: Iterable[str] | None = None) -> Results:
    """With `only`, just those estimates, and without their jackknife arrays."""
    with _opened(path) as file:
        attributes, stored = _attributes(file), file["estimates"]
        config = yaml.load(attributes.pop("config"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        estimates = {}
        for name in stored if only is None else (name for name in only if name in stored):
            group = stored[name]
            parts = (part for part in group if only is None or part != "jackknife")
            estimates[name] = Estimate(**{part: group[part][()] for part in parts})
        return Results(
            path, with_later_keys(config), attributes, estimates, _attributes(file["diagnostics"])
        )


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read a result file, or the one in a run folder."""
    path = Path(path).expanduser().absolute()
    return read_results(path / RESULTS if path.is_dir() else path)


def _write(group: Any, content: Mapping[str, Any]) -> None:
    for name, value in content.items():
        if isinstance(value, Estimate):
            value = vars(value)
        if isinstance(value, Mapping):
            _write(group.create_group(name, track_order=True), value)
        elif value is not None:
            group.create_dataset(name, data=value, fletcher32=np.size(value) > 1001)


def write_results(
    folder: Path,
    *,
    config: Mapping[str, Any],
    attributes: Mapping[str, Any],
    diagnostics: Mapping[str, Any],
    history: Floats,
    content: Mapping[str, Any],
    configs: Iterable[tuple[Floats, Floats]],
) -> None:
    """`content` nests as the groups do. `configs` yields chunks of fields with their work."""
    with replacing(folder / RESULTS) as raw, h5py.File(raw, "w") as file:
        text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        file.attrs.update(format_version=FORMAT_VERSION, config=text, **attributes)
        file.create_group("diagnostics").attrs.update(diagnostics)
        _write(file, {**content, "training": dict(zip(HISTORY, history.T, strict=True))})
        done, count = 0, config["measure"]["save_configs"]
        for fields, work in configs:
            for name, chunk in (("phi", fields), ("log_weight", -work)):
                shape = (count, *chunk.shape[1:])
                dataset = file.require_dataset(f"configs/{name}", shape, chunk.dtype)
                dataset[done : done + len(chunk)] = chunk
            done += len(work)
