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

from snfrun.errors import InputError

LOCK = ".lock"
HEARTBEAT_SECONDS = 3.0
STALE_SECONDS = 30.0


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _beating(path: Path) -> bool:
    """Watch for a heartbeat, for as long as the last one is recent."""

    def last() -> float:
        with path.open() as file:  # opening it makes NFS fetch the time afresh
            return os.fstat(file.fileno()).st_mtime

    seen = last()
    for _ in range(int(min(STALE_SECONDS, seen + STALE_SECONDS - time.time()) * 4)):
        time.sleep(0.25)
        if last() != seen:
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


def check_free(folder: Path) -> None:
    with contextlib.suppress(FileNotFoundError), (folder / LOCK).open("r+") as file:
        _claim(file, folder / LOCK)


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
