"""`snfrun report`."""

import logging
from collections.abc import Sequence
from pathlib import Path

from snfrun.cli.parser import Parser
from snfrun.errors import InputError, RunError
from snfrun.report import run_figures, style, sweep_figures, table
from snfrun.report.rows import collect
from snfrun.storage.files import check_writable, replacing

log = logging.getLogger(__name__)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def report(arguments: Sequence[str]) -> int:
    parser = Parser(prog="snfrun report", description="Print a table; write CSV and figures.")
    add = parser.add_argument
    add("paths", nargs="+", metavar="PATH", type=_path, help="a run, a sweep or a result file")
    add("--out", metavar="DIR", type=_path, help="default: PATH/report; ./report for several")
    add("--csv", metavar="FILE", type=_path, help="default: DIR/table.csv")
    options = parser.parse_intermixed_args(arguments)

    rows, first = collect(options.paths), options.paths[0]
    home = Path() if options.paths[1:] else first if first.is_dir() else first.parent
    out = options.out or home / "report"
    csv = options.csv or out / "table.csv"
    if csv.is_dir() or (csv.exists() and csv.suffix.lower() != ".csv"):
        raise InputError(f"--csv {csv} would replace something that is not a .csv file.")
    check_writable(out, "--out")
    check_writable(csv.parent, "--csv")
    print(table.as_text(rows), flush=True)

    drawn = sweep_figures.figures(rows) if rows[1:] else run_figures.figures(rows[0].results)
    names = []
    try:
        for folder in (out, csv.parent):
            folder.mkdir(parents=True, exist_ok=True)
        with replacing(csv) as file:
            file.write(table.as_csv(rows).encode(errors="backslashreplace"))
        for name, figure in drawn:
            style.save(figure, out / name)
            names.append(name)
    except (OSError, RunError) as error:
        log.error("snfrun: the report is incomplete: %s", error)
        return 1
    if names:
        log.info("Wrote %s and, in %s, %s (PNG, PDF).", csv, out, ", ".join(names))
    else:
        log.info("Wrote %s. These runs make no figure together; one run alone has several.", csv)
    return 0
