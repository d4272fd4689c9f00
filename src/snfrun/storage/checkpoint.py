"""checkpoint.pt: all that a run needs to go on. It holds only tensors and plain values.

Random streams are counter-based, so the step and the count of trajectories are their state.
"""

import contextlib
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from snfrun.base.errors import InputError
from snfrun.compute.saved import Saved
from snfrun.schema.upgrade import with_later_keys
from snfrun.storage.files import CHECKPOINT, FORMAT_VERSION, check_version, replacing
from snfrun.storage.migrations import MIGRATIONS


@dataclass
class Checkpoint(Saved):
    command: str
    config: dict[str, Any]
    couplings: dict[str, torch.Tensor] = field(default_factory=dict)
    backend: str = ""
    origin: str = ""  # enters the random streams of a run that starts from another's flow
    plugins: list[str] = field(default_factory=list)  # the user's components, as "kind=name"
    finished: dict[str, Any] = field(default_factory=dict)  # the measurement, to add to later
    fingerprints: dict[str, list[torch.Tensor]] = field(default_factory=dict)  # of the user's code


def _on_cpu(content: Any) -> Any:
    """So that a checkpoint from a GPU loads anywhere."""
    if isinstance(content, dict):
        return {key: _on_cpu(value) for key, value in content.items()}
    return content.cpu() if isinstance(content, torch.Tensor) else content


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    with replacing(folder / CHECKPOINT) as file:
        torch.save({"format_version": FORMAT_VERSION, **_on_cpu(vars(checkpoint))}, file)


def load_checkpoint(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch does not look at the checksums
                raise zipfile.BadZipFile
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: {folder} holds no run.") from None
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except Exception:
        raise InputError(f"{path} is truncated, damaged or not a checkpoint.") from None
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        raise InputError(
            f"{path} was not written by snfrun: it holds more than tensors and plain values. "
            "Nothing in it was run."
        ) from None
    version: Any = content.pop("format_version", None) if isinstance(content, dict) else None
    check_version(path, version)
    with contextlib.suppress(KeyError, TypeError, AttributeError):  # refused just below
        for number in range(version, FORMAT_VERSION):
            MIGRATIONS[number](content)
    blank = vars(Checkpoint("", {}))
    if content.keys() != blank.keys() or not all(
        isinstance(content[name], type(value)) for name, value in blank.items()
    ):
        raise InputError(f"{path} was not written by snfrun: its entries are not a checkpoint's.")
    return Checkpoint(**content | {"config": with_later_keys(content["config"])})
