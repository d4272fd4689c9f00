"""A bar on a terminal, and occasional log lines anywhere else."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

from snfrun.base.text import duration

log = logging.getLogger(__name__)

LOG_SECONDS = 15.0


@contextlib.contextmanager
def progress(
    title: str, start: int, total: int, quietly: bool = False
) -> Iterator[Callable[[int, str], None]]:
    """Yields a function to call with the count done and a remark. The count may stand still."""
    began = logged = time.monotonic()
    on_terminal = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    bar = tqdm(
        desc=title, initial=start, total=total, disable=not on_terminal, leave=False, miniters=0
    )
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
