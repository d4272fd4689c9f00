"""A whole report: what `snfrun report` prints and writes."""

import base64
import html
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from snfrun.base.errors import InputError, RunError
from snfrun.config.parser import Parser
from snfrun.report import (
    arrays,
    binder,
    charts,
    curve_figures,
    pressure,
    run_figures,
    seeds,
    sheets,
    style,
    table,
)
from snfrun.report.curves import spots_of
from snfrun.report.notes import Notes
from snfrun.report.peaks import peaks_of
from snfrun.report.rows import Row, collect, grouped
from snfrun.report.words import printable
from snfrun.storage.files import check_writable, replacing

log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False)
class Report:
    text: str  # the tables
    files: dict[str, Path]  # by their names, such as "table.csv" and "work.png"
    figures: dict[str, Figure]

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        parts = [f"<pre>{html.escape(self.text)}</pre>"]
        for name, figure in self.figures.items():
            if (path := self.files[f"{name}.png"]).exists():
                data, width = base64.b64encode(path.read_bytes()).decode(), figure.get_figwidth()
                parts.append(f'<img width="{90 * width:.0f}" src="data:image/png;base64,{data}">')
        return "".join(parts)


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


def make_report(arguments: Sequence[str], show: Callable[[str], None] = lambda _: None) -> Report:
    """`show` gets the tables before anything is written."""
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
    pairs, peaks, pressures = binder.pairs_of(spots), peaks_of(spots), pressure.pressures_of(spots)
    drawn: Iterator[tuple[str, Figure]]
    if options.x or options.y:
        wanted = curve_figures.requested(spots, options.x, options.y)
        drawn = curve_figures.figures(spots, wanted, pairs, peaks, insist=True)
    else:
        drawn = itertools.chain(
            run_figures.figures(counted[0]) if len(counted) == 1 else charts.figures(counted),
            curve_figures.figures(spots, curve_figures.by_default(spots), pairs, peaks),
            pressure.figures(pressures),
            arrays.figures(spots),
        )
    _warn_of(repeats)

    names, notes = table.shown_estimates(rows, options.y), Notes()
    tables, files = [table.of_runs(rows, names, repeats, notes)], {}
    if groups := seeds.by_seed(counted):
        tables.append(table.of_seeds(groups, counted, names, notes))
        files[out / "combined.csv"] = sheets.of_seeds(groups, counted)
    if scanned := [spot for spot in spots if spot.scan]:
        files[out / "scans.csv"] = sheets.of_scans(scanned, counted)
    if any(spot.arrays for spot in spots):
        files[out / "arrays.csv"] = sheets.of_arrays(spots, counted)
    tables += [
        table.of_crossings(some, notes) for some in grouped(pairs, lambda p: p.name).values()
    ]
    if any(pair.crossing for pair in pairs):
        files[out / "crossings.csv"] = sheets.of_crossings(pairs)
    if peaks:
        tables.append(table.of_peaks(peaks, notes))
        files[out / "peaks.csv"] = sheets.of_peaks(peaks)
    if pressures:
        tables += [table.of_pressure(one, notes) for one in pressures]
        files[out / "pressure.csv"] = sheets.of_pressures(pressures)
    files[csv] = sheets.of_runs(rows, repeats)
    if notes.numbers:
        tables.append(str(notes))
    show(text := "\n\n".join(tables))
    figures = _write(files, drawn, out)
    paths = [*files, *(out / f"{name}.{kind}" for name in figures for kind in ("png", "pdf"))]
    return Report(text, {path.name: path.absolute() for path in paths}, figures)


def _write(
    files: dict[Path, str], drawn: Iterable[tuple[str, Figure]], out: Path
) -> dict[str, Figure]:
    figures = {}
    try:
        out.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as file:
                file.write(text.encode(errors="backslashreplace"))
        for name, figure in drawn:
            style.save(figure, out / name)
            figures[name] = figure
    except (OSError, RunError) as error:
        raise RunError(f"the report is incomplete: {error}") from None
    written = ", ".join(map(str, reversed(files)))
    if figures:
        log.info("Wrote %s and, in %s, %s (PNG, PDF).", written, out, ", ".join(figures))
    else:
        log.info("Wrote %s. These runs make no figure together; one alone has several.", written)
    return figures
