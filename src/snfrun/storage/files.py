"""The files of a run folder, and writing one so that no crash can damage it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, cast

from snfrun.base.errors import InputError, RunError

RESULTS = "results.h5"
SO_FAR = "results-so-far.h5"
CHECKPOINT = "checkpoint.pt"
CHOICE = "choice.yaml"
LOG = "snfrun.log"
FORMAT_VERSION = 3


def check_version(path: Path, version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} was not written by snfrun: it has no format version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this snfrun reads up to "
            f"{FORMAT_VERSION}. Upgrade snfrun."
        )


def _os_error(error: BaseException | None) -> OSError | None:
    """torch and h5py may raise an error of their own over the one that says what happened."""
    while error is not None and not (isinstance(error, OSError) and error.errno):
        error = error.__context__
    return error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file beside `path` that is synced and takes its place once complete."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except Exception as error:
        if (cause := _os_error(error)) is None:
            raise
        raise RunError(
            f"cannot write {path}: {os.strerror(cause.errno or 0)}. The files written before are "
            "intact: make room, then resume."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Unfailing:
    """A file that keeps a failed write to itself until `check`. HDF5 may crash if it is told."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.error = file, cast(OSError | None, None)

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            try:
                return getattr(self.file, name)(*arguments)
            except OSError as error:
                self.error = self.error or error
                return 0

        return call

    def check(self) -> None:
        if self.error:
            raise self.error


def check_writable(folder: Path, option: str) -> None:
    """Refuse a folder that cannot be made or written, and leave nothing behind."""
    try:
        existing = next(path for path in (folder, *folder.parents) if path.exists())
        if any(len(os.fsencode(part)) > 255 for part in folder.parts):
            raise InputError(f"cannot write to {folder}: a name in it is over 255 bytes long.")
        probe = existing / f".snfrun-{os.urandom(6).hex()}"
        try:
            probe.write_bytes(b"?")
        finally:
            if probe.exists():
                probe.unlink()
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Choose another with {option}."
        ) from error
