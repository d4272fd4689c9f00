"""Writing results.h5, in one piece or not at all."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from snfrun.base.arrays import Floats
from snfrun.stats.jackknife import Estimate, doubts_of
from snfrun.storage.files import (
    FORMAT_VERSION,
    RESULTS,
    Unfailing,
    replacing,
)

HISTORY = ("loss", "loss_variance", "ess", "lr")


def _doubt_texts(estimate: Estimate) -> Floats | None:
    """One for each element, and empty where there is no doubt."""
    if not estimate.doubt:
        return None
    texts = np.full(np.shape(estimate.value), "", h5py.string_dtype())
    for doubt, where in doubts_of(estimate).items():
        touched = np.broadcast_to(where, texts.shape)
        texts[touched] = [f"{text} {doubt}".lstrip() for text in texts[touched]]
    return texts


def _write(group: Any, content: Mapping[str, Any]) -> None:
    for name, value in content.items():
        if isinstance(value, Estimate):
            value = vars(value) | {"doubt": _doubt_texts(value)}
        if isinstance(value, Mapping):
            _write(group.create_group(name, track_order=True), value)
        elif value is not None:
            checked = np.size(value) > 1001 and name != "doubt"  # HDF5 has no checksum for text
            group.create_dataset(name, data=value, fletcher32=checked)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """The file, and a function that raises if a write has failed so far."""
    with replacing(path) as raw:
        unfailing = Unfailing(raw)
        try:
            with h5py.File(unfailing, "w") as file:
                yield file, unfailing.check
        finally:
            unfailing.check()


def write_results(
    folder: Path,
    *,
    config: Mapping[str, Any],
    attributes: Mapping[str, Any],
    diagnostics: Mapping[str, Any],
    history: Floats,
    content: Mapping[str, Any],
    configs: Iterable[tuple[Floats, Floats]],
    field_name: str,
    name: str = RESULTS,
) -> None:
    """`content` nests as the groups do. `configs` yields chunks of fields with their work."""
    with _writing(folder / name) as (file, check):
        text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        file.attrs.update(format_version=FORMAT_VERSION, config=text, **attributes)
        file.create_group("diagnostics").attrs.update(diagnostics)
        _write(file, {**content, "training": dict(zip(HISTORY, history.T, strict=True))})
        done, count = 0, config["measure"]["save_configs"]
        for fields, work in configs:
            for part, chunk in ((field_name, fields), ("log_weight", -work)):
                shape = (count, *chunk.shape[1:])
                dataset = file.require_dataset(f"configs/{part}", shape, chunk.dtype)
                dataset[done : done + len(chunk)] = chunk
            done += len(work)
            check()
