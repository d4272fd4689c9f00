"""Running many trajectories: in chunks, over threads and ranks, resumably."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from snfrun.backends.program import AbandonedError, Batch
from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError, RunError
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.samples import Samples
from snfrun.stats.weights import Tally


class Summary(NamedTuple):
    """What to keep of a chunk. Every array has the trajectory as its last axis."""

    kept: dict[str, Floats]
    tallied: dict[str, tuple[Floats, Floats]]  # work, and the quantities to reweight with it


@contextlib.contextmanager
def resumable(hook: Hook, phase: str) -> Iterator[dict[str, Samples]]:
    """Samples by name, which come from the checkpoint and go into every later one."""
    samples = {name: Samples.restore(state) for name, state in hook.saved.measurement.items()}
    hook.saved.measurement = {}

    def note_progress() -> None:
        for some in samples.values():
            for theirs in hook.ranks.gather(dict(some.under_way)):
                for first, chunk in theirs.items():
                    if first not in some.under_way or chunk["leg"] > some.under_way[first]["leg"]:
                        some.under_way[first] = chunk
        hook.saved.measurement = {name: some.state() for name, some in samples.items()}

    with hook.phase(phase, note_progress):
        yield samples


class Chunked(Protocol):
    length: int  # the number of steps

    def chunk_size(self) -> int: ...


def batches(program: Chunked, key: int, start: int, ends: Sequence[int]) -> Iterator[Batch]:
    """No chunk reaches beyond one of `ends`, at which a run once ended."""
    size = program.chunk_size()
    for begin, end in itertools.pairwise([start, *(end for end in ends if end > start)]):
        for first in range(begin, end, size):
            yield Batch(key, 0, first, min(size, end - first))


def sample(
    engine: Engine,
    hook: Hook,
    title: str,
    program: Chunked,
    key: int,
    samples: Samples,
    summarise: Callable[[Batch], Summary],
    pauses: bool = False,
) -> None:
    """Fill up `samples`. Chunks are added in order, so threads and ranks change no digit.

    With `pauses`, the hook may checkpoint while a long chunk is in flight.
    """
    ranks, shown, arrived = hook.ranks, samples.done, dict[int, Any]()

    def run_chunk(batch: Batch) -> Any:
        kept, tallied = summarise(batch)
        tallies = {
            name: Tally.of(samples.edges_of(name), *of, batch.first) for name, of in tallied.items()
        }
        return {batch.first: (batch.size, kept, tallies)}

    def show(in_flight: int = 0) -> None:
        nonlocal shown
        under_way = min(samples.done + ranks.size * in_flight // program.length, samples.total - 1)
        shown = max(shown, samples.done, under_way)
        bar(shown, "")

    chunks = itertools.islice(
        batches(program, key, samples.done, samples.ends), ranks.rank, None, ranks.size
    )
    mine = engine.map(run_chunk, chunks, hook, show, {} if pauses else None)
    with contextlib.closing(mine), hook.progress(title, samples.done, samples.total) as bar:
        while samples.done < samples.total:
            try:
                chunk: Any = next(mine, {})
            except AbandonedError:  # the next tick raises
                chunk = {}
            except (InputError, RunError) as error:  # for all ranks to hear of
                chunk = error
            for theirs in ranks.gather(chunk):
                if isinstance(theirs, Exception):
                    raise theirs
                arrived |= theirs
            while samples.done in arrived:
                samples.add(*arrived.pop(samples.done))
            show()
            hook.tick()
