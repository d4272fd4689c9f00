"""What computing needs from its caller: somewhere to show progress, and a way to be stopped."""

import contextlib
import time
from collections.abc import Callable, Iterator

from snfrun.compute.saved import Saved
from snfrun.host.ranks import Ranks

Advance = Callable[[int, str], None]  # takes the count done and a remark


class Hook:
    """This one shows nothing and never stops. `runs.run.Run` also writes checkpoints."""

    def __init__(self, saved: Saved | None = None, ranks: Ranks | None = None) -> None:
        self.saved, self.ranks = saved or Saved(), ranks or Ranks()
        self._updates: list[Callable[[], None]] = []

    def progress(
        self, title: str, start: int, total: int, quietly: bool = False
    ) -> contextlib.AbstractContextManager[Advance]:
        """With `quietly`, a task leaves no line behind unless it takes long."""
        return contextlib.nullcontext(lambda done, remark: None)

    def told_to_stop(self) -> bool:
        """Whether this process should drop the work in hand. The next `tick` then raises."""
        return False

    def tick(self) -> None:
        """Called by all ranks together, between two pieces of work. It may raise, to stop."""

    def update_saved(self) -> None:
        for update in self._updates:
            update()

    @contextlib.contextmanager
    def phase(self, name: str, note_progress: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Time a phase. `note_progress` brings `saved` up to date whenever that is needed."""
        began, before = time.monotonic(), self.saved.seconds.get(name, 0.0)

        def update() -> None:
            self.saved.seconds[name] = before + time.monotonic() - began
            note_progress()

        self._updates.append(update)
        try:
            yield
        finally:
            self._updates.pop()
        update()
