"""One live process to a run folder.

Where `flock` works it decides. It may be missing, or hold on one node only (NFS, Lustre), so
the owner also writes its name into the lock file and touches it every few seconds. Neither
outlives a killed process for long, so there is never a lock to clear by hand.
"""

import contextlib
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from snfrun.base.errors import InputError

LOCK = ".lock"
HEARTBEAT_SECONDS = 3.0
STALE_SECONDS = 30.0

_seen: dict[Path, tuple[float, float]] = {}


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _last_beat(path: Path) -> tuple[float, float]:
    """The time on the lock file, and when this process first saw that time there."""
    with path.open() as file:  # opening it makes NFS fetch the time afresh
        beat = os.fstat(file.fileno()).st_mtime
    if path not in _seen or _seen[path][0] != beat:
        _seen[path] = beat, time.monotonic()
    return _seen[path]


def _beating(path: Path) -> bool:
    """Watch for a heartbeat. The age of the last one says nothing: the owner has its own clock."""
    beat, since = _last_beat(path)
    while time.monotonic() - since < STALE_SECONDS:
        time.sleep(min(0.25, STALE_SECONDS / 10))
        if _last_beat(path)[0] != beat:
            return True
    return False


def _claim(file: IO[str], path: Path) -> None:
    file.seek(0)
    host, _, pid = file.read().partition(" ")
    elsewhere = pid.isdigit() and host != socket.gethostname()
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        taken = elsewhere and _beating(path)
    except BlockingIOError:
        taken = True
    except OSError:  # a file system without locks
        taken = pid.isdigit() and (elsewhere or _alive(int(pid))) and _beating(path)
    if taken:
        owner = f" (process {pid} on {host})" if pid else ""
        raise InputError(f"{path.parent} is in use by a running snfrun{owner}.")


def check_free(*folders: Path) -> None:
    paths = [folder / LOCK for folder in folders]
    for path in paths:  # so that one wait serves for all the locks that killed jobs left
        with contextlib.suppress(FileNotFoundError):
            _last_beat(path)
    for path in paths:
        with contextlib.suppress(FileNotFoundError), path.open("r+") as file:
            _claim(file, path)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    path, released = folder / LOCK, threading.Event()

    def beat() -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(path)

    with path.open("a+") as file:
        _claim(file, path)
        file.truncate(0)
        os.write(file.fileno(), f"{socket.gethostname()} {os.getpid()}".encode())
        os.fsync(file.fileno())
        threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            released.set()
            file.truncate(0)
