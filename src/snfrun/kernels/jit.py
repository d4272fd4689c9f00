"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

log = logging.getLogger(__name__)

_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """A formula that becomes part of the loop that calls it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """A loop over the sites of a tile, callable from compiled code."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def cache_folder() -> Path | None:
    """The first writable cache, so that a read-only install is cached too.

    numba looks at one source file to decide whether a cache is stale. Our entry points span
    several, so the folder is named after all of them.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    roots = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME"),
        os.path.expanduser("~/.cache"),
        tempfile.gettempdir(),
    )
    for root in filter(None, roots):
        ours = Path(root) / f"snfrun-{os.getuid()}"
        folder = ours / hashlib.sha256(sources).hexdigest()[:16]
        try:
            ours.mkdir(mode=0o700, parents=True, exist_ok=True)
            if ours.stat().st_uid == os.getuid():  # never run code from another user's folder
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        except OSError:
            continue
    return None


class _Announcement(event.Listener):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func is self.function:
            log.info("Compiling the CPU kernels; later runs reuse them.")

    def on_end(self, ended: event.Event) -> None:
        pass


def entry_point(function: Callable[..., Any], signature: str) -> Any:
    """Compile a function for Python threads to call, or load it from the cache."""
    folder, previous = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        with event.install_listener("numba:compile", _Announcement(function)):
            compile_ = numba.njit(signature, nogil=True, cache=folder is not None, **_OPTIONS)
            return compile_(function)
    finally:
        numba.config.CACHE_DIR = previous
