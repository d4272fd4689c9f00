"""A run under way: its flow, its engine, and the checkpoint that follows its progress."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from snfrun.flow.flow import Flow
from snfrun.runs.engine import Engine
from snfrun.runs.job import Job
from snfrun.runs.ranks import Ranks
from snfrun.runs.signals import InterruptedRunError
from snfrun.storage.checkpoint import Checkpoint, save_checkpoint


@dataclass
class Run:
    job: Job
    flow: Flow
    engine: Engine
    checkpoint: Checkpoint
    ranks: Ranks = field(default_factory=Ranks)
    signals: list[int] = field(default_factory=list)
    _saved_at: float = field(default_factory=time.monotonic)
    _updates: list[Callable[[], None]] = field(default_factory=list)

    @contextlib.contextmanager
    def phase(self, name: str, note_progress: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Time a phase. `note_progress` brings the checkpoint up to date whenever it is needed."""
        began, before = time.monotonic(), self.checkpoint.seconds.get(name, 0.0)

        def update() -> None:
            self.checkpoint.seconds[name] = before + time.monotonic() - began
            note_progress()

        self._updates.append(update)
        try:
            yield
        finally:
            self._updates.pop()
        update()

    def save(self) -> None:
        for update in self._updates:
            update()
        self.checkpoint.couplings = dict(self.flow.couplings.state_dict())
        self.ranks.on_first(lambda: save_checkpoint(self.job.folder, self.checkpoint))
        self._saved_at = time.monotonic()

    def tick(self) -> None:
        """Between two pieces of work: checkpoint if it is time; stop if any rank was told to."""
        due = time.monotonic() - self._saved_at >= self.job.config.checkpoint_seconds
        votes = self.ranks.gather((self.signals[0] if self.signals else 0, due))
        number = max(number for number, _ in votes)
        if number or votes[0][1]:
            self.save()
        if number:
            raise InterruptedRunError(number)
