"""`snfrun report`."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from snfrun.base.errors import InputError, RunError
from snfrun.config.parser import Parser
from snfrun.report import (
    binder,
    curve_figures,
    run_figures,
    seeds,
    sheets,
    style,
    sweep_figures,
    table,
)
from snfrun.report.curves import Spot, spots_of
from snfrun.report.notes import Notes
from snfrun.report.rows import Row, collect, grouped
from snfrun.report.words import printable
from snfrun.storage.files import check_writable, replacing

log = logging.getLogger(__name__)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _names(text: str) -> list[str]:
    return text.split(",")


def _options(arguments: Sequence[str]) -> Any:
    parser = Parser(prog="snfrun report", description="Print a table; write CSV and figures.")
    add = parser.add_argument
    add("paths", nargs="+", metavar="PATH", type=_path, help="a run, a sweep or a result file")
    add("--out", metavar="DIR", type=_path, help="default: PATH/report; ./report for several")
    add("--csv", metavar="FILE", type=_path, help="default: DIR/table.csv")
    several: dict[str, Any] = {"type": _names, "action": "extend", "default": []}
    add("--x", metavar="SETTING", help="draw against this, such as n_sb", **several)
    add("--y", metavar="ESTIMATE", help="draw these, such as binder,ess", **several)
    return parser.parse_intermixed_args(arguments)


def _warn_of(repeats: dict[Row, Row]) -> None:
    for kept, others in grouped(repeats, repeats.__getitem__).items():
        log.warning(
            "%s and %s have the same samples, and are counted once. For new samples, measure "
            "with another seed.",
            printable(kept.folder),
            printable(", ".join(row.folder for row in others)),
        )


def _figures(rows: Sequence[Row], spots: Sequence[Spot]) -> Iterator[tuple[str, Any]]:
    """Those that are drawn without being asked for."""
    if len(rows) == 1:
        return itertools.chain(run_figures.figures(rows[0]), curve_figures.by_default(spots))
    return itertools.chain(curve_figures.by_default(spots), sweep_figures.figures(rows))


def report(arguments: Sequence[str]) -> int:
    options = _options(arguments)
    rows, first = collect(options.paths), options.paths[0]
    home = Path() if options.paths[1:] else first if first.is_dir() else first.parent
    out = options.out or home / "report"
    csv = options.csv or out / "table.csv"
    if csv.is_dir() or (csv.exists() and csv.suffix.lower() != ".csv"):
        raise InputError(f"--csv {csv} would replace something that is not a .csv file.")
    check_writable(out, "--out")
    check_writable(csv.parent, "--csv")

    repeats = seeds.repeats(rows)
    counted = [row for row in rows if row not in repeats]
    spots = spots_of(counted)
    if options.x or options.y:
        drawn = curve_figures.on_request(
            spots, curve_figures.requested(spots, options.x, options.y)
        )
    else:
        drawn = _figures(counted, spots)
    _warn_of(repeats)

    names, notes = table.shown_estimates(rows, options.y), Notes()
    tables, files = [table.of_runs(rows, names, repeats, notes)], {}
    if groups := seeds.by_seed(counted):
        tables.append(table.of_seeds(groups, counted, names, notes))
        files[out / "combined.csv"] = sheets.of_seeds(groups, counted)
    if scanned := [spot for spot in spots if spot.scan]:
        files[out / "scans.csv"] = sheets.of_scans(scanned, counted)
    pairs = binder.pairs_of(spots)
    if pairs:
        tables.append(table.of_crossings(pairs, notes))
    if any(pair.crossing for pair in pairs):
        files[out / "crossings.csv"] = sheets.of_crossings(pairs)
    files[csv] = sheets.of_runs(rows, repeats)
    if notes.numbers:
        tables.append(str(notes))
    print("\n\n".join(tables), flush=True)
    return _write(files, drawn, out)


def _write(files: dict[Path, str], drawn: Iterator[tuple[str, Any]], out: Path) -> int:
    names = []
    try:
        out.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as file:
                file.write(text.encode(errors="backslashreplace"))
        for name, figure in drawn:
            style.save(figure, out / name)
            names.append(name)
    except (OSError, RunError) as error:
        log.error("snfrun: the report is incomplete: %s", error)
        return 1
    written = ", ".join(map(str, reversed(files)))
    if names:
        log.info("Wrote %s and, in %s, %s (PNG, PDF).", written, out, ", ".join(names))
    else:
        log.info("Wrote %s. These runs make no figure together; one alone has several.", written)
    return 0
