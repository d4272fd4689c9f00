"""Standard output and error, set up so that neither can stop a run."""

import contextlib
import errno
import io
import logging
import os
import stat
import sys
from typing import Any, TextIO


class _Outlet(io.FileIO):
    """A pipe's reader may leave, as `head` does, and a terminal may close. The rest is dropped."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO, errno.ECONNRESET):
                raise
            return len(data)


def _forgiving(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    with contextlib.suppress(io.UnsupportedOperation):  # a stream in memory has no number
        if not stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
            outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
            stream = io.TextIOWrapper(outlet, stream.encoding, line_buffering=True)
    stream.reconfigure(errors="backslashreplace")  # for a terminal that lacks a symbol
    return stream


def prepare_streams() -> None:
    """Logs go to stderr."""
    sys.stdout, sys.stderr = _forgiving(sys.stdout), _forgiving(sys.stderr)
    handler = logging.StreamHandler(sys.stderr)
    handler.addFilter(lambda record: not getattr(record, "file_only", False))
    for name in ("snfrun", "hydra_plugins"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(logger.level or logging.INFO)
