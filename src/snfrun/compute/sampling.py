"""Running many trajectories: in chunks, over threads and ranks, resumably."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from snfrun.arrays import Floats
from snfrun.backends.program import Batch, Program, Trajectories
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.errors import RunError
from snfrun.stats.jackknife import MAX_BLOCKS, block_edges
from snfrun.stats.weights import Tally


class Summary(NamedTuple):
    """What to keep of a chunk. Every array has the trajectory as its last axis."""

    kept: dict[str, Floats]
    tallied: dict[str, tuple[Floats, Floats]]  # work, and the quantities to reweight with it


@dataclass
class Samples:
    total: int
    blocks: int = MAX_BLOCKS
    done: int = 0
    kept: dict[str, Floats] = field(default_factory=dict)
    tallies: dict[str, Tally] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.edges = block_edges(self.total, self.blocks)

    def add(self, size: int, kept: dict[str, Floats], tallies: dict[str, Tally]) -> None:
        for name, values in kept.items():
            if name not in self.kept:
                self.kept[name] = np.empty((*values.shape[:-1], self.total))
            self.kept[name][..., self.done : self.done + size] = values
        for name, tally in tallies.items():
            if name not in self.tallies:
                self.tallies[name] = Tally.empty(len(self.edges) - 1, tally.means.shape[1])
            self.tallies[name].add(tally)
        self.done += size

    def state(self) -> dict[str, Any]:
        kept = {name: torch.tensor(values[..., : self.done]) for name, values in self.kept.items()}
        tallies = {
            name: [torch.tensor(array) for array in (tally.counts, tally.log_sums, tally.means)]
            for name, tally in self.tallies.items()
        }
        counts = {"total": self.total, "blocks": self.blocks, "done": self.done}
        return counts | {"kept": kept, "tallies": tallies}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Samples":
        samples = cls(state["total"], state["blocks"])
        samples.add(state["done"], {name: t.numpy() for name, t in state["kept"].items()}, {})
        for name, arrays in state["tallies"].items():
            samples.tallies[name] = Tally(0, *(tensor.numpy().copy() for tensor in arrays))
        return samples


@contextlib.contextmanager
def resumable(hook: Hook, phase: str) -> Iterator[dict[str, Samples]]:
    """Samples by name, which come from the checkpoint and go into every later one."""
    samples = {name: Samples.restore(state) for name, state in hook.saved.measurement.items()}
    hook.saved.measurement = {}

    def note_progress() -> None:
        hook.saved.measurement = {name: some.state() for name, some in samples.items()}

    with hook.phase(phase, note_progress):
        yield samples


def batches(program: Program, key: int, start: int, total: int, stride: int = 1) -> Iterator[Batch]:
    size = program.chunk_size()
    for first in range(start, total, stride * size):
        yield Batch(key, 0, first, min(size, total - first))


def sample(
    engine: Engine,
    hook: Hook,
    title: str,
    program: Program,
    key: int,
    samples: Samples,
    summarise: Callable[[Trajectories], Summary],
) -> None:
    """Fill up `samples`. Chunks are added in order, so threads and ranks change no digit."""

    def run_chunk(batch: Batch) -> Any:
        trajectories = program.sample(batch)
        if not (np.isfinite(trajectories.work).all() and np.isfinite(trajectories.records).all()):
            return RunError(
                f"the work is not finite in trajectories {batch.first} to "
                f"{batch.first + batch.size - 1}, and leaving them out would bias the result. "
                "Train with a lower train.lr, bring the prior closer to the target, or try "
                "dtype=float64."
            )
        kept, tallied = summarise(trajectories)
        tallies = {name: Tally.of(samples.edges, *of, batch.first) for name, of in tallied.items()}
        return batch.size, kept, tallies

    start = samples.done + hook.ranks.rank * program.chunk_size()
    mine = engine.map(run_chunk, batches(program, key, start, samples.total, hook.ranks.size))
    with hook.progress(title, samples.done, samples.total) as bar:
        while samples.done < samples.total:
            for chunk in filter(None, hook.ranks.gather(next(mine, None))):
                if isinstance(chunk, RunError):  # raised here, so that all ranks do
                    raise chunk
                samples.add(*chunk)
            bar(samples.done, "")
            hook.tick()
