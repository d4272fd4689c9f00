"""The tables that a report prints."""

import math
from collections.abc import Iterable, Mapping, Sequence

from snfrun.base.text import aligned
from snfrun.report.binder import Pair
from snfrun.report.notes import Notes
from snfrun.report.rows import ACTION, THEORY, Row, Settings, among, label_of, varying
from snfrun.report.seeds import Seeds
from snfrun.report.words import heading, phrases, printable, setting_symbol, short
from snfrun.schema.kinds import KINDS
from snfrun.theories import DESCRIPTIONS, OBSERVABLES
from snfrun.words.notation import verdict_word
from snfrun.words.summary import own_observables

FREE_ENERGIES = ("free_energy", "log_z", "delta_free_energy", "delta_log_z")
SHOWN = (*FREE_ENERGIES, "ess", *(next(iter(some.observables)) for some in DESCRIPTIONS))
SET_BY_SOLVE = ("n_meas", "stay", "thermalisation", "pilot_samples", "target_error")
MAX_NOTE = 60


def shown_estimates(rows: Sequence[Row], asked: Iterable[str]) -> list[str]:
    """Where a coupling varies, with the observables that show a transition; then the user's."""
    names = list(SHOWN)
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
    keys = [key for key in varying(row.settings for row in rows) if key not in ("run", "note")]
    keys = [key for key in keys if key in by_hand or not _of_the_flow(key)]
    columns = {key: [_cell(key, row.settings) for row in rows] for key in keys}
    if any(row.solved for row in rows):
        columns["flow"] = [_flow(row.settings) for row in rows]
    distinct = len({label_of(row.settings, keys) for row in rows}) == len(rows)
    table = [[title, *cells] for title, cells in columns.items()]
    table += [[heading(n), *(notes.marked(row.estimates.get(n)) for row in rows)] for n in names]
    table.append(["Pareto k", *(f"{row.results.diagnostics['pareto_k']:.2f}" for row in rows)])
    table.append(["verdict", *(verdict_word(row.results.reliable) for row in rows)])
    if repeats:
        originals = (printable(repeats[row].folder) if row in repeats else "" for row in rows)
        table.append(["same samples as", *originals])
    if any(row.settings["note"] for row in rows):
        table.append(["note", *(_cell("note", row.settings) for row in rows)])
    if repeats or not (keys and distinct):  # otherwise the settings name each run already
        table.append(["folder", *(printable(row.folder) for row in rows)])
    return aligned(list(zip(*table, strict=True)))


def of_seeds(
    groups: Sequence[Seeds], rows: Sequence[Row], names: Sequence[str], notes: Notes
) -> str:
    differing = varying(
        [*(g.settings for g in groups), *(r.settings for r in rows if not r.solved)]
    )
    differing += [key for key in varying(row.settings for row in rows) if among(key, THEORY)]
    keys = [key for key in dict.fromkeys(differing) if any(key in g.settings for g in groups)]
    keys = [key for key in keys if key != "run"]
    lines = [[*keys, "runs", *map(heading, names), "χ²/dof of a²f", "verdict", "folders"]]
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
    return f"Combined over seeds\n{aligned(lines)}"


def of_crossings(pairs: Sequence[Pair], notes: Notes) -> str:
    lines = [["lattices", "at", "crossing", "Binder U", "between", "curvature", "verdict"]]
    for pair in pairs:
        line, found = [", ".join(pair.lattices), *phrases(pair.fixed)], pair.crossing
        if found is None:
            lines.append([*line, f"none along {setting_symbol(pair.along)}", "", "", "", ""])
            continue
        line += [f"{setting_symbol(pair.along)} = {notes.marked(found.x)}", notes.marked(found.y)]
        line.append(
            f"{found.low:.8g} and {found.high:.8g}"
            + (f" on {pair.coarser}" if pair.coarser else "")
        )
        line.append("–" if math.isnan(found.curvature) else f"{found.curvature:.1g}")
        noise = pair.reliable and not found.resolved
        lines.append([*line, "within noise" if noise else verdict_word(pair.reliable)])
    advice = [
        f"Interpolating makes most of the error of {setting_symbol(pair.along)} = {found.x}. "
        f"Measure {pair.coarser or ' and '.join(pair.lattices)} at closer points."
        for pair in pairs
        if (found := pair.crossing) and found.curvature**2 > found.x.error**2 / 2
    ]
    return "\n".join(["Binder crossings", aligned(lines), *advice])
