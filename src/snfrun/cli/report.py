"""`snfrun report`."""

import logging
from collections.abc import Sequence

from snfrun.base.errors import RunError
from snfrun.report.whole import make_report

log = logging.getLogger(__name__)


def report(arguments: Sequence[str]) -> int:
    try:
        make_report(arguments, lambda text: print(text, flush=True))
    except RunError as error:
        log.error("snfrun: %s", error)
        return 1
    return 0
