"""What the benchmarks share: running snfrun in this process, and printing Markdown tables."""

import atexit
import contextlib
import io
import logging
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import snfrun
from snfrun.base.text import with_error
from snfrun.cli.main import main

ROOT = Path(__file__).parents[2]
_FOLDERS = tempfile.TemporaryDirectory()
atexit.register(_FOLDERS.cleanup)


def run(line: str) -> snfrun.Results:
    logging.getLogger("snfrun").setLevel(logging.WARNING)
    folder = tempfile.mkdtemp(dir=_FOLDERS.name)
    with contextlib.redirect_stdout(io.StringIO()):
        status = main([*line.split(), "device=cpu", f"hydra.run.dir={folder}"])
    if status not in (0, 3):  # 3 is a missed target, which the results show
        sys.exit(f"snfrun {line} failed.")
    return snfrun.load_results(folder)


def seconds(results: snfrun.Results) -> float:
    """All the computing, pilots included."""
    return sum(value for name, value in results.attributes.items() if name.endswith("_seconds"))


def shown(estimate: snfrun.Estimate) -> str:
    return with_error(estimate.value, estimate.error)


def marked(results: snfrun.Results) -> str:
    return "" if results.reliable else ", unreliable"


def row(*cells: object, heading: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if heading:
        print("|---" * len(cells) + "|")


def print_tables(*tables: Callable[[], None]) -> None:
    """Those named on the command line, or else all."""
    by_name = {table.__name__: table for table in tables}
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"The tables are {', '.join(by_name)}.")
    run("measure n_ab=0 n_sb=1 measure.n_meas=20")  # compiles the kernels
    for name in sys.argv[1:] or by_name:
        print(f"\n{by_name[name].__doc__}\n")
        by_name[name]()
