"""Ctrl-C, SIGTERM, a closing terminal and SLURM's warning: noted at once, acted on when safe."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from snfrun.base.errors import RunError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
PREEMPTION_SECONDS = 5  # in which a SIGUSR2 may still follow the SIGTERM
BY_THE_CALLER = signal.NSIG  # no signal has this number: a program that called snfrun raised


class InterruptedRunError(RunError):
    """The run has checkpointed and stopped. Exit status 128 + the signal's number."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def __str__(self) -> str:
        if self.number == BY_THE_CALLER:
            return "stopped by an exception in the calling program; the checkpoint is written."
        return f"stopped by {signal.Signals(self.number).name}; the checkpoint is written."


@contextlib.contextmanager
def deferred() -> Iterator[list[int]]:
    """Yields the list of the signals received so far."""
    received: list[int] = []
    previous: dict[signal.Signals, Any] = {}
    if threading.current_thread() is threading.main_thread():  # no other may handle signals
        for number in STOP_SIGNALS:
            if number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN:
                continue  # as under nohup
            previous[number] = signal.signal(number, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def requeue_if_warned(stop: InterruptedRunError) -> None:
    """submitit requeues from its own SIGUSR2 handler. SIGTERM is not passed on: after scancel
    it would make the job requeue itself."""
    handler = signal.getsignal(signal.SIGUSR2)
    if stop.number == signal.SIGUSR2 and callable(handler):
        handler(signal.SIGUSR2, None)
    time.sleep(PREEMPTION_SECONDS)
