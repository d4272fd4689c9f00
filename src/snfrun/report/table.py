"""The tables that a report prints."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from snfrun.base.text import aligned
from snfrun.report.binder import Pair
from snfrun.report.notes import WIDTH, Notes
from snfrun.report.peaks import Peak
from snfrun.report.pressure import Pressure
from snfrun.report.rows import (
    ACTION,
    THEORY,
    Label,
    Row,
    Settings,
    among,
    dim_of,
    label_of,
    varying,
)
from snfrun.report.seeds import Seeds
from snfrun.report.words import heading, lattice_of, phrases, printable, setting_symbol, short
from snfrun.schema.kinds import KINDS
from snfrun.stats.crossing import Crossing
from snfrun.theories import DESCRIPTIONS, OBSERVABLES
from snfrun.words.notation import POWERS, verdict_word
from snfrun.words.summary import own_observables

FREE_ENERGIES = ("free_energy", "log_z", "delta_free_energy", "delta_log_z")
SHOWN = (*FREE_ENERGIES, "ess", *(next(iter(some.observables)) for some in DESCRIPTIONS))
NO_COLUMN = ("run", "note", "measure.extended")
SET_BY_SOLVE = (
    "check_samples",
    "round_trip",
    "scan_blocks",
    "n_meas",
    "stay",
    "thermalisation",
    "pilot_samples",
    "target_error",
)
MAX_NOTE = 60
MAX_CELL = 90
MAX_LEAD = 40  # the width of the columns that each part of a table repeats


def fitted(lines: Sequence[Sequence[str]], lead: int = 0) -> str:
    """A table that is too wide comes in parts, one below the other.

    Each part repeats the first `lead` columns if they tell the lines apart, and else their numbers.
    """
    columns = [[short(cell, MAX_CELL) for cell in column] for column in zip(*lines, strict=True)]

    def width(some: Sequence[Sequence[str]]) -> int:
        return sum(max(map(len, column)) + 2 for column in some) - 2

    first, rest = columns[:lead], columns[lead:]
    if width(columns) > WIDTH and (
        len(set(zip(*first, strict=True))) < len(lines)
        or width(first) > MAX_LEAD
        or any(width([*first, column]) > WIDTH for column in rest)
    ):
        first, rest = [["#", *map(str, range(1, len(lines)))]], columns
    parts = [first]
    for column in rest:
        if width([*parts[-1], column]) > WIDTH:
            parts.append(first)
        parts[-1] = [*parts[-1], column]
    return "\n…\n".join(aligned(list(zip(*part, strict=True))) for part in parts)


def _paragraphs(*texts: str) -> list[str]:
    return [line for text in texts for line in textwrap.wrap(printable(text), WIDTH)]


def shown_estimates(rows: Sequence[Row], asked: Iterable[str]) -> list[str]:
    """Where a coupling varies, with the observables that show a transition; then the user's."""
    weighted = not all(row.settings["measure.round_trip"] for row in rows)
    names = [name for name in SHOWN if weighted or name != "ess"]
    scanned = any(row.scan.at for row in rows)
    if scanned or any(among(key, ACTION) for key in varying(row.settings for row in rows)):
        names += [name for name, o in OBSERVABLES.items() if o.drawn and o.headline]
    for row in rows:
        names += own_observables(row.results)
    wanted = dict.fromkeys([*names, *asked])
    return [name for name in wanted if any(name in row.estimates for row in rows)]


def _of_the_flow(key: str) -> bool:
    sections = ("n_ab", "n_sb", *KINDS, "train")
    return key.split(".")[0] in sections or key.removeprefix("measure.") in SET_BY_SOLVE


def _flow(settings: Settings) -> str:
    parts = [settings["prior"]]
    for count, kind in (("n_ab", "coupling"), ("n_sb", "update")):
        if settings[count]:
            parts.append(f"{settings[count]} {settings[kind]}")
    return printable(" + ".join(parts))


def _cell(key: str, settings: Settings) -> str:
    value = settings.get(key, "–")
    if key == "note":
        return printable(value if len(value) <= MAX_NOTE else f"{value[: MAX_NOTE - 1]}…")
    return short(value)


def of_runs(
    rows: Sequence[Row], names: Sequence[str], repeats: Mapping[Row, Row], notes: Notes
) -> str:
    """The flows that snfrun chose take one column, and not one for each of their settings."""
    by_hand = varying(row.settings for row in rows if not row.solved)
    keys = [key for key in varying(row.settings for row in rows) if key not in NO_COLUMN]
    keys = [key for key in keys if key in by_hand or not _of_the_flow(key)]
    columns = {key: [_cell(key, row.settings) for row in rows] for key in keys}
    if any(row.solved for row in rows):
        columns["flow"] = [_flow(row.settings) for row in rows]
    distinct = len({label_of(row.settings, keys) for row in rows}) == len(rows)
    table = [[title, *cells] for title, cells in columns.items()]
    dim = dim_of(row.settings for row in rows)
    for name in names:
        table.append([heading(name, dim), *(notes.marked(row.estimates.get(name)) for row in rows)])
    if weighted := [row for row in rows if not row.settings["measure.round_trip"]]:
        shapes = {row: f"{row.results.diagnostics['pareto_k']:.2f}" for row in weighted}
        table.append(["Pareto k", *(shapes.get(row, "") for row in rows)])
    table.append(["verdict", *(verdict_word(row.results.reliable) for row in rows)])
    if repeats:
        originals = (printable(repeats[row].folder) if row in repeats else "" for row in rows)
        table.append(["same samples as", *originals])
    if any(row.settings["note"] for row in rows):
        table.append(["note", *(_cell("note", row.settings) for row in rows)])
    if repeats or not (keys and distinct):  # otherwise the settings name each run already
        table.append(["folder", *(printable(row.folder) for row in rows)])
    return fitted(list(zip(*table, strict=True)), len(keys))


def of_seeds(
    groups: Sequence[Seeds], rows: Sequence[Row], names: Sequence[str], notes: Notes
) -> str:
    differing = varying(
        [*(g.settings for g in groups), *(r.settings for r in rows if not r.solved)]
    )
    differing += [key for key in varying(row.settings for row in rows) if among(key, THEORY)]
    keys = [key for key in dict.fromkeys(differing) if any(key in g.settings for g in groups)]
    keys = [key for key in keys if key != "run"]
    dim = dim_of(group.rows[0].settings for group in groups)
    agreement = f"χ²/dof of {heading('free_energy', dim)}"
    lines = [[*keys, "runs", *(heading(n, dim) for n in names), agreement, "verdict", "folders"]]
    for group in groups:
        f = group.free_energy
        lines.append(
            [
                *(_cell(key, group.settings) for key in keys),
                str(len(group.rows)),
                *(notes.marked(group.means.get(name)) for name in names),
                f"{f.chi2:.1f}/{f.dof}",
                "UNRELIABLE: they disagree" if f.disagrees else verdict_word(group.reliable),
                printable(group.folders),
            ]
        )
    return f"Combined over seeds\n{fitted(lines, len(keys))}"


def _verdict(found: Crossing, reliable: bool) -> str:
    return "within noise" if reliable and not found.resolved else verdict_word(reliable)


def _advice(along: str, found: Crossing | None, lattices: str) -> str:
    if not (found and found.curvature**2 > found.x.error**2 / 2):
        return ""
    return (
        f"Interpolating makes most of the error of {setting_symbol(along)} = {found.x}. "
        f"Measure {lattices} at closer points."
    )


def _at(settings: Sequence[Label], heading: str) -> tuple[str, list[list[str]]]:
    """A table's title and the column "at". Whichever fits names the couplings that stay fixed."""
    cells = [", ".join(phrases(label)) for label in settings]
    if len(set(cells)) > 1:
        return heading, [["at"], *([cell] for cell in cells)]
    return heading + f" at {cells[0]}" * bool(cells[0]), [[]] * (len(cells) + 1)


def of_crossings(pairs: Sequence[Pair], notes: Notes) -> str:
    """Of one observable."""
    name = heading(pairs[0].name)
    title, (at, *fixed) = _at([pair.fixed for pair in pairs], f"{name.split()[0]} crossings")
    lines = [["lattices", *at, "crossing", name, "1/ν", "between", "curvature", "verdict"]]
    for pair, cells in zip(pairs, fixed, strict=True):
        line, found = [", ".join(pair.lattices), *cells], pair.crossing
        if found is None:
            lines.append([*line, f"none along {setting_symbol(pair.along)}", *[""] * 5])
            continue
        line += [f"{setting_symbol(pair.along)} = {notes.marked(found.x)}", notes.marked(found.y)]
        between = f"{found.low:.8g} and {found.high:.8g}"
        line += [
            notes.marked(pair.inverse_nu),
            between + f" on {pair.coarser}" * bool(pair.coarser),
        ]
        line.append("–" if math.isnan(found.curvature) else f"{found.curvature:.1g}")
        lines.append([*line, _verdict(found, pair.reliable)])
    advice = (_advice(p.along, p.crossing, p.coarser or " and ".join(p.lattices)) for p in pairs)
    return "\n".join([*_paragraphs(title), fitted(lines, 1 + len(at)), *_paragraphs(*advice)])


def of_peaks(peaks: Sequence[Peak], notes: Notes) -> str:
    title, (at, *fixed) = _at([label_of(dict(peak.fixed), ACTION) for peak in peaks], "Peaks")
    lines, advice = [["of", "lattice", *at, "peak", "height", "between", "verdict"]], []
    for peak, cells in zip(peaks, fixed, strict=True):
        found, lattice = peak.place, lattice_of(dict(peak.fixed))
        line = [heading(peak.name), lattice, *cells]
        line += [f"{setting_symbol(peak.along)} = {notes.marked(found.x)}", notes.marked(found.y)]
        lines.append(
            [*line, f"{found.low:.8g} and {found.high:.8g}", _verdict(found, peak.reliable)]
        )
        advice.append(_advice(peak.along, found, lattice))
    return "\n".join([*_paragraphs(title), fitted(lines, 2 + len(at)), *_paragraphs(*advice)])


def of_pressure(pressure: Pressure, notes: Notes) -> str:
    points, dim, along = pressure.points, pressure.dim, setting_symbol(pressure.along)
    fixed = [label_of(dict(pressure.hot), ACTION)]
    title, _ = _at(fixed, "Pressure from {} and {}".format(*pressure.lattices))
    columns = [[along, *(f"{point.x:.8g}" for point in points)]]
    columns.append([f"p/T{POWERS[dim]}", *(notes.marked(point.y) for point in points)])
    remarks = [pressure.remark]
    if scale := pressure.scale:
        warmth = map(pressure.temperature, points)
        columns.append(["T/T_c", *(f"{t:.3f}" if t else "–" for t in warmth)])
        anomalies = (notes.marked(pressure.trace_anomaly(point)) for point in points)
        columns.append([f"(ε − {dim - 1 if dim > 2 else ''}p)/T{POWERS[dim]}", *anomalies])
        remarks.append(
            f"The scale holds for {scale.low:g} ≤ {along} ≤ {scale.high:g}, and its own error is "
            f"left out: {scale.credit}."
        )
        if dict(pressure.hot)["lattice.nt"] not in scale.critical:
            remarks.append(f"T_c is known only for N_t = {', '.join(map(str, scale.critical))}.")
    columns.append(["verdict", *(verdict_word(point.reliable) for point in points)])
    table = fitted(list(zip(*columns, strict=True)), 1)
    return "\n".join([*_paragraphs(title), table, *_paragraphs(*remarks)])
