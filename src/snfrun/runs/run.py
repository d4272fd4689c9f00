"""A run under way: the hook that shows its progress, checkpoints it and stops it."""

import contextlib
import time
from collections.abc import Callable, Iterator

from snfrun.compute.hook import Advance, Hook
from snfrun.flow.flow import Flow
from snfrun.host.progress import progress
from snfrun.host.ranks import Ranks
from snfrun.host.signals import InterruptedRunError
from snfrun.runs.job import Job
from snfrun.storage.checkpoint import Checkpoint, save_checkpoint


class Run(Hook):
    def __init__(self, job: Job, checkpoint: Checkpoint, ranks: Ranks, signals: list[int]) -> None:
        """`signals` is the list of the stop signals so far."""
        super().__init__(checkpoint, ranks)
        self.job, self.checkpoint, self.signals = job, checkpoint, signals
        self.flow: Flow | None = None  # whose weights go into the checkpoint
        self._saved_at = time.monotonic()
        self._show: Callable[[], None] | None = None
        self._show_from = 0.0

    @contextlib.contextmanager
    def showing(self, write: Callable[[], None]) -> Iterator[None]:
        """Meanwhile, `write` adds the result so far to a checkpoint, if that is quick."""
        self._show = write
        try:
            yield
        finally:
            self._show = None

    def progress(
        self, title: str, start: int, total: int, quietly: bool = False
    ) -> contextlib.AbstractContextManager[Advance]:
        return progress(title, start, total, quietly)

    def told_to_stop(self) -> bool:
        return bool(self.signals)

    def save(self) -> None:
        self.update_saved()
        if self.flow is not None:
            self.checkpoint.couplings = dict(self.flow.couplings.state_dict())
        self.ranks.on_first(lambda: save_checkpoint(self.job.folder, self.checkpoint))
        self._saved_at = time.monotonic()

    def tick(self) -> None:
        """Checkpoint if it is time; stop if any rank was told to."""
        due = time.monotonic() - self._saved_at >= self.job.config.checkpoint_seconds
        votes = self.ranks.gather((self.signals[0] if self.signals else 0, due))
        number = max(number for number, _ in votes)
        if number or votes[0][1]:
            self.save()
            if self._show and not self.ranks.rank and (number or self._saved_at > self._show_from):
                self._show()
                self._show_from = self._saved_at + 20 * (time.monotonic() - self._saved_at)
        if number:
            raise InterruptedRunError(number)
