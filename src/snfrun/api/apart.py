"""Working inside someone else's program, which must neither notice nor change a result.

The work gets a thread of its own. Torch's modes (gradients, autocast, the default device) belong
to a thread, so it starts from their defaults. The caller's thread only waits, so Ctrl-C needs no
signal handler. What belongs to the whole process is borrowed, by one call at a time.
"""

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import torch

from snfrun.base.errors import InputError
from snfrun.host.signals import BY_THE_CALLER, InterruptedRunError

POLL_SECONDS = 0.1
THREAD_NAME = "snfrun-call"
_T = TypeVar("_T")
_turn = threading.Lock()


class _Relay(logging.Handler):
    """Passes on the records that a logger, as it is set up now, would let through."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__(logger.getEffectiveLevel())
        self.original = logging.Logger(logger.name, logger.level)
        self.original.handlers, self.original.propagate = logger.handlers, logger.propagate
        self.original.parent = logger.parent

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False):
            self.original.callHandlers(record)


@contextlib.contextmanager
def _full_log() -> Iterator[None]:
    """A run's log file gets every line, and the caller only those that it asked for."""
    logger = logging.getLogger("snfrun")
    relay = _Relay(logger)
    logger.handlers, logger.propagate = [relay], False
    logger.setLevel(min(relay.level, logging.INFO) or logging.DEBUG)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = relay.original.handlers, relay.original.propagate
        logger.setLevel(relay.original.level)


@contextlib.contextmanager
def _plain_torch() -> Iterator[None]:
    dtype, variables = torch.get_default_dtype(), set(os.environ)
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(dtype)
        for name in set(os.environ) - variables:
            if name.startswith(("TORCH", "TRITON")):  # torch notes its cache folders there
                del os.environ[name]


def _in_turn(work: Callable[[list[int]], _T], received: list[int]) -> _T:
    while not _turn.acquire(timeout=POLL_SECONDS):
        if received:
            raise InterruptedRunError(received[0])
    try:
        with _full_log(), _plain_torch():
            return work(received)
    finally:
        _turn.release()


def apart(work: Callable[[list[int]], _T]) -> _T:
    """`work` gets the list of the stop signals so far, and is to end soon once it holds one.

    Whatever interrupts the caller, such as a `KeyboardInterrupt`, is raised when it has ended.
    """
    if threading.current_thread().name.startswith(THREAD_NAME):
        raise InputError(
            "snfrun was called from inside one of its own runs. In a plugin file, put the call "
            'under: if __name__ == "__main__":'
        )
    received: list[int] = []
    with ThreadPoolExecutor(1, THREAD_NAME) as pool:  # leaving it waits for the work
        try:
            future = pool.submit(_in_turn, work, received)
            while not future.done():
                wait([future], POLL_SECONDS)
        except BaseException as stop:
            received.append(signal.SIGINT if isinstance(stop, KeyboardInterrupt) else BY_THE_CALLER)
            raise
    if isinstance(refusal := future.exception(), InputError):
        raise refusal.with_traceback(None) from None  # its message says all
    return future.result()
