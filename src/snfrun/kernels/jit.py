"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import event
from numba.core.codegen import get_host_cpu_features

from snfrun.kernels import simd

log = logging.getLogger(__name__)

_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """A formula that becomes part of the loop that calls it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """A loop over the sites of a tile, callable from compiled code."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def cache_key(theory: Path) -> str:
    """A name for all that the machine code depends on.

    numba looks at one source file, and at the CPU that it compiles for. Our entry points span
    several files, and their vectors follow the real CPU even under NUMBA_CPU_NAME=generic.
    """
    folders = Path(__file__).parent, theory
    sources = [path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py"))]
    cpu = simd.LANES, llvm.get_host_cpu_name(), get_host_cpu_features()
    target = numba.__version__, numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return hashlib.sha256(repr((sources, cpu, target)).encode()).hexdigest()[:16]


def cache_folder(theory: Path) -> Path | None:
    """The first writable cache, so that a read-only install is cached too."""
    roots = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME"),
        os.path.expanduser("~/.cache"),
        tempfile.gettempdir(),
    )
    for root in filter(None, roots):
        ours = Path(root) / f"snfrun-{os.getuid()}"
        folder = ours / cache_key(theory)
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
        self.function, self.compiling = function, False

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func is self.function:
            self.compiling = True
            log.info("Compiling the CPU kernels; later runs reuse them.")

    def on_end(self, ended: event.Event) -> None:
        pass


class _UnusableCacheError(Exception):
    pass


def _compile(function: Callable[..., Any], signature: str, folder: Path | None) -> Any:
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(nogil=True, cache=folder is not None, **_OPTIONS)(function)
    except RuntimeError as error:  # numba could not make its own folder inside ours
        raise _UnusableCacheError(repr(error)) from error
    finally:
        numba.config.CACHE_DIR = previous
    announcement = _Announcement(function)
    try:
        with event.install_listener("numba:compile", announcement):
            compiled.compile(signature)
    except Exception as error:
        if compiled.signatures:  # only the saving failed
            log.warning("Cannot keep the kernels in %s (%s): each run compiles.", folder, error)
        elif folder and not announcement.compiling:
            raise _UnusableCacheError(repr(error)) from error
        else:
            raise
    compiled.disable_compile()
    return compiled


def entry_point(function: Callable[..., Any], signature: str, theory: Path) -> Any:
    """Compile a function for Python threads to call, or load it from the cache.

    `theory` is the folder of the source that it calls outside this package.
    """
    folder = cache_folder(theory)
    if folder is None:
        log.warning("No folder can keep the kernels, so each run compiles. Set NUMBA_CACHE_DIR.")
        return _compile(function, signature, None)
    try:
        return _compile(function, signature, folder)
    except _UnusableCacheError as error:
        log.warning("The kernel cache in %s cannot be used as it is (%s).", folder, error)
    try:
        for path in folder.rglob(f"*.{function.__name__}-*.nb[ic]"):
            path.unlink(missing_ok=True)
        return _compile(function, signature, folder)
    except (OSError, _UnusableCacheError):
        return _compile(function, signature, None)
