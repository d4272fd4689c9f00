"""Standard output and error, set up so that neither can stop a run."""

import contextlib
import io
import logging
import os
import stat
import sys
from typing import Any, TextIO


class _Pipe(io.FileIO):
    """Its reader may leave early, as `head` does. The rest of the output is then dropped."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def _forgiving(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    with contextlib.suppress(io.UnsupportedOperation):  # a stream in memory has no number
        if stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode):
            pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
            stream = io.TextIOWrapper(pipe, stream.encoding, line_buffering=True)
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
