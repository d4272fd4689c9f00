"""Ctrl-C, SIGTERM and SLURM's warning: noted when they come, acted on between two chunks."""

import contextlib
import signal
import time
from collections.abc import Iterator
from typing import Any

from snfrun.errors import RunError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
PREEMPTION_SECONDS = 5  # in which a SIGUSR2 may still follow the SIGTERM


class InterruptedRunError(RunError):
    """The run has checkpointed and stopped. Exit status 128 + the signal's number."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def __str__(self) -> str:
        return f"stopped by {signal.Signals(self.number).name}; the checkpoint is written."


@contextlib.contextmanager
def deferred() -> Iterator[list[int]]:
    """Yields the list of the signals received so far."""
    received: list[int] = []
    previous: dict[int, Any] = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in STOP_SIGNALS
    }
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
