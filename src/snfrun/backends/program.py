"""What the runs need from a backend."""

import hashlib
from typing import NamedTuple, Protocol

from torch import Tensor

from snfrun.arrays import Floats


class Batch(NamedTuple):
    """Trajectories `first` … `first + size − 1` of a random stream, at one training step."""

    key: int
    step: int
    first: int
    size: int


def stream_key(*words: object) -> int:
    """A 64-bit key; different words give unrelated streams."""
    return int.from_bytes(hashlib.sha256(repr(words).encode()).digest()[:8], "little")


class Trajectories(NamedTuple):
    work: Floats  # (trajectory,)
    records: Floats  # (Record step, 4 + N_t, trajectory)
    fields: Floats | None  # (trajectory, N_s, N_t), if asked for


class Program(Protocol):
    """A list of steps, ready to run. Several threads may use it at once."""

    def chunk_size(self, training_batch: int | None = None) -> int:
        """How many trajectories to run at a time. It must not depend on the thread count."""

    def sample(self, batch: Batch, keep_fields: bool = False) -> Trajectories: ...

    def gradient(self, batch: Batch) -> tuple[Floats, Tensor]:
        """The work, and the gradient of its sum with respect to `Flow.weights`."""
