"""Running many trajectories: in chunks, over threads and ranks, resumably."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from snfrun.backends.program import AbandonedError, Batch, Program
from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError, RunError
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.stats.jackknife import MAX_BINS, bin_edges
from snfrun.stats.weights import Tally


class Summary(NamedTuple):
    """What to keep of a chunk. Every array has the trajectory as its last axis."""

    kept: dict[str, Floats]
    tallied: dict[str, tuple[Floats, Floats]]  # work, and the quantities to reweight with it


@dataclass
class Samples:
    total: int
    bins: int = MAX_BINS
    columns: list[str] = field(default_factory=list)  # the names of what the tallies average
    scan_bins: int = MAX_BINS  # of the tally named "scan"
    done: int = 0
    kept: dict[str, Floats] = field(default_factory=dict)
    tallies: dict[str, Tally] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.edges = bin_edges(self.total, self.bins)

    def edges_of(self, tally: str) -> NDArray[np.int64]:
        return bin_edges(self.total, self.scan_bins) if tally == "scan" else self.edges

    def add(self, size: int, kept: dict[str, Floats], tallies: dict[str, Tally]) -> None:
        for name, values in kept.items():
            if name not in self.kept:
                self.kept[name] = np.empty((*values.shape[:-1], self.total))
            self.kept[name][..., self.done : self.done + size] = values
        for name, tally in tallies.items():
            if name not in self.tallies:
                self.tallies[name] = Tally.empty(
                    len(self.edges_of(name)) - 1, *tally.means.shape[1:]
                )
            self.tallies[name].add(tally)
        self.done += size

    def state(self) -> dict[str, Any]:
        kept = {name: torch.tensor(values[..., : self.done]) for name, values in self.kept.items()}
        tallies = {
            name: [torch.tensor(array) for array in (tally.counts, tally.log_sums, tally.means)]
            for name, tally in self.tallies.items()
        }
        counts = {"total": self.total, "bins": self.bins, "done": self.done}
        counts["scan_bins"] = self.scan_bins
        return counts | {"columns": self.columns, "kept": kept, "tallies": tallies}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Samples":
        samples = cls(state["total"], state["bins"], state["columns"], state["scan_bins"])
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
    summarise: Callable[[Batch], Summary],
) -> None:
    """Fill up `samples`. Chunks are added in order, so threads and ranks change no digit."""

    ranks, shown = hook.ranks, samples.done

    def run_chunk(batch: Batch) -> Any:
        kept, tallied = summarise(batch)
        tallies = {
            name: Tally.of(samples.edges_of(name), *of, batch.first) for name, of in tallied.items()
        }
        return batch.size, kept, tallies

    def show(in_flight: int = 0) -> None:
        nonlocal shown
        under_way = min(samples.done + ranks.size * in_flight // program.length, samples.total - 1)
        shown = max(shown, samples.done, under_way)
        bar(shown, "")

    start = samples.done + ranks.rank * program.chunk_size()
    mine = engine.map(
        run_chunk, batches(program, key, start, samples.total, ranks.size), hook, show
    )
    with contextlib.closing(mine), hook.progress(title, samples.done, samples.total) as bar:
        while samples.done < samples.total:
            try:
                chunk = next(mine, None)
            except (AbandonedError, InputError, RunError) as error:  # for all ranks to hear of
                chunk = error
            for theirs in filter(None, ranks.gather(chunk)):
                if isinstance(theirs, AbandonedError):
                    break
                if isinstance(theirs, Exception):
                    raise theirs
                samples.add(*theirs)
            show()
            hook.tick()
