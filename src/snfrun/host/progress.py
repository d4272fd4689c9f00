"""A bar on a terminal, and occasional log lines anywhere else."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

from snfrun.notation import duration

log = logging.getLogger(__name__)

LOG_SECONDS = 15.0


@contextlib.contextmanager
def progress(title: str, start: int, total: int) -> Iterator[Callable[[int, str], None]]:
    """Yields a function to call with the count done and a remark."""
    began = logged = time.monotonic()
    on_terminal = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    bar = tqdm(desc=title, initial=start, total=total, disable=not on_terminal, leave=False)

    def advance(done: int, remark: str) -> None:
        nonlocal logged
        bar.set_postfix_str(remark, refresh=False)
        bar.update(done - bar.n)
        now = time.monotonic()
        if now - logged > max(LOG_SECONDS, (now - began) / 10) or done == total:
            logged, spent = now, now - began
            timing = f"{duration(spent * (total - done) / (done - start))} left"
            parts = [f"{done}/{total}", remark, timing if done < total else duration(spent)]
            line = ", ".join(filter(None, parts))
            log.info("%s: %s", title, line, extra={"file_only": on_terminal})

    with bar:
        yield advance
