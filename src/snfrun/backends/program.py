"""What computing needs from a backend."""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.flow.base import Move
from snfrun.flow.steps import Step, Sweep
from snfrun.physics import terms
from snfrun.physics.terms import Coefficients


class AbandonedError(Exception):
    """A batch was told to stop before it was done."""


class Watch:
    """Lets one thread follow and stop the batch that another runs, even inside a kernel."""

    def __init__(self) -> None:
        self.cells = np.zeros(16, np.int64)  # a cache line of its own: stop, progress, unused

    def stop(self) -> None:
        self.cells[0] = 1

    @property
    def progress(self) -> int:
        """Steps done × trajectories."""
        return int(self.cells[1])

    def note(self, progress: int) -> None:
        self.cells[1] += progress
        if self.cells[0]:
            raise AbandonedError


class Batch(NamedTuple):
    """Trajectories `first` … `first + size − 1` of a random stream, at one training step."""

    key: int
    step: int
    first: int
    size: int
    watch: Watch | None = None


def stream_key(*words: object) -> int:
    """A 64-bit key; different words give unrelated streams."""
    return int.from_bytes(hashlib.sha256(repr(words).encode()).digest()[:8], "little")


class Trajectories(NamedTuple):
    work: Floats  # (trajectory,)
    records: Floats  # (Record step, row, trajectory); none if an observer took them
    fields: Floats | None  # (trajectory, *shape of a field), if asked for


# Takes the next few records. A program that shows fields gives one at a time, with its fields.
Observer = Callable[[Floats, Floats | None], None]


class Program(Protocol):
    """A list of steps, ready to run. Several threads may use it at once."""

    length: int  # the number of steps

    def chunk_size(self, training_batch: int | None = None) -> int:
        """How many trajectories to run at a time. It must not depend on the thread count."""

    def sample(
        self,
        batch: Batch,
        keep_fields: bool = False,
        observer: Observer | None = None,
        start: Trajectories | None = None,
    ) -> Trajectories:
        """With `start`, the steps go on from its fields and its work."""

    def gradient(self, batch: Batch) -> tuple[Floats, Tensor]:
        """The work, and the gradient of its sum with respect to `Flow.weights`."""

    def jacobian(self, batch: Batch) -> tuple[Floats, Floats]:
        """The work, and each trajectory's own gradient: (trajectory, weight)."""


def sweep_constants(steps: Sequence[Step]) -> dict[int, list[float]]:
    """Those of every sweep, by the step's id. One call of a move serves all its stages."""
    by_move: dict[Move, dict[int, Coefficients]] = {}
    for step in steps:
        if isinstance(step, Sweep):
            by_move.setdefault(step.move, {})[id(step)] = step.action
    found: dict[int, list[float]] = {}
    for move, actions in by_move.items():
        columns = move.constants(terms.stacked(list(actions.values())))
        found.update(zip(actions, np.stack(np.broadcast_arrays(*columns), 1).tolist(), strict=True))
    return found
