"""A bar on a terminal or in a notebook, and occasional log lines anywhere else."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

from snfrun.base.text import duration

log = logging.getLogger(__name__)

LOG_SECONDS = 15.0


class _Cell:
    """A line in a notebook's output that each write replaces. It needs no widgets."""

    def __init__(self) -> None:
        self.handle: Any = None

    def write(self, text: str) -> None:
        if not text.strip("\r"):
            return
        shown = {"text/plain": text.strip()}
        if self.handle is None:
            self.handle = sys.modules["IPython.display"].display(shown, raw=True, display_id=True)
        else:
            self.handle.update(shown, raw=True)


def _in_a_notebook() -> bool:
    if "IPython.display" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextlib.contextmanager
def progress(
    title: str, start: int, total: int, quietly: bool = False
) -> Iterator[Callable[[int, str], None]]:
    """Yields a function to call with the count done and a remark. The count may stand still."""
    began = logged = time.monotonic()
    on_terminal = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    where: dict[str, Any] = {"disable": not on_terminal}
    if _in_a_notebook():
        where = {"file": _Cell(), "ncols": 100, "ascii": False, "position": 0, "delay": 0.2}
    bar = tqdm(desc=title, initial=start, total=total, leave=False, miniters=0, **where)
    finished = False

    def advance(done: int, remark: str) -> None:
        nonlocal logged, finished
        bar.set_postfix_str(remark, refresh=False)
        bar.update(done - bar.n)
        now = time.monotonic()
        spent = now - began
        if finished or (done < total and now - logged <= max(LOG_SECONDS, spent / 10)):
            return
        logged, finished = now, done >= total
        if finished and quietly:
            return
        if finished:
            timing = duration(spent)
        elif done > start:
            timing = f"{duration(spent * (total - done) / (done - start))} left"
        else:
            timing = f"{duration(spent)} so far"
        line = ", ".join(filter(None, [f"{done}/{total}", remark, timing]))
        log.info("%s: %s", title, line, extra={"file_only": on_terminal})

    with bar:
        yield advance
