"""The CSV files of a report, with all digits."""

import csv
import io
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from snfrun.report.binder import Pair
from snfrun.report.curves import Spot
from snfrun.report.rows import Row, couplings, varying
from snfrun.report.seeds import Seeds
from snfrun.stats.jackknife import Estimate
from snfrun.storage.identity import BESIDE_THE_FLOW

FIRST = (
    *("free_energy", "log_z", "log_z_bar", "delta_free_energy", "delta_log_z", "delta_log_z_bar"),
    *("ess", "work_mean", "work_variance"),
)
DOUBT = "_doubt"
Cells = dict[str, Any]


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    dangerous = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if dangerous else value


def _text(lines: Sequence[Cells]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(lines[0]))
    writer.writeheader()
    writer.writerows({column: _cell(value) for column, value in line.items()} for line in lines)
    return text.getvalue()


def _numbers(estimate: Estimate) -> Cells:
    """By the ending of their columns."""
    return {"": float(estimate.value), "_error": float(estimate.error), DOUBT: estimate.doubt}


def _sheet(
    lines: Sequence[tuple[Cells, Mapping[str, Cells], Cells]], last: Sequence[Cells] = ()
) -> str:
    """Each line has its settings, its numbers by estimate, and its other facts.

    Then come its cells in `last` and its doubts. These never move or rename another column.
    """
    found = {name: list(cells) for _, numbers, _ in lines for name, cells in numbers.items()}
    taken, columns = {*lines[0][0], *lines[0][2]}, {}
    for name in [*(n for n in FIRST if n in found), *(n for n in found if n not in FIRST)]:
        endings = [ending for ending in found[name] if ending != DOUBT]
        clash = any(name + ending in taken for ending in endings)  # a user's own observable
        for ending in endings:
            columns[f"estimates.{name}{ending}" if clash else name + ending] = name, ending
        taken |= {*columns}
    table = []
    for (settings, numbers, facts), more in itertools.zip_longest(lines, last):
        cells = {title: numbers.get(name, {}).get(end) for title, (name, end) in columns.items()}
        doubts = {
            title + DOUBT: numbers.get(name, {}).get(DOUBT)
            for title, (name, end) in columns.items()
            if not end
        }
        late = {
            f"report.{t}" if t in taken else t: cell for t, cell in ((more or {}) | doubts).items()
        }
        table.append(settings | cells | facts | late)
    return _text(table)


def _keys(rows: Sequence[Row]) -> list[str]:
    """The theory and the flow's size even where they do not vary."""
    theory = ["action"] * any("action" in row.settings for row in rows)
    theory += couplings(row.settings for row in rows)
    always = "lattice.ns", "lattice.nt", *theory, "n_ab", "n_sb", "lattice.dim"
    keys = [*always, *varying(row.settings for row in rows)]
    if any(row.settings["note"] for row in rows):
        keys.append("note")
    return keys


def _settings(settings: Mapping[str, Any], keys: Iterable[str]) -> Cells:
    return {key: settings.get(key) for key in keys}


def of_runs(rows: Sequence[Row], repeats: Mapping[Row, Row]) -> str:
    keys, lines = _keys(rows), []
    for row in rows:
        facts = {name: row.results.diagnostics[name] for name in ("pareto_k", "reliable")}
        for name in ("n_meas", "train_seconds", "measure_seconds"):
            facts[name] = row.results.attributes[name]
        facts["same_samples_as"] = repeats[row].folder if row in repeats else None
        numbers = {name: _numbers(estimate) for name, estimate in row.estimates.items()}
        lines.append((_settings(row.settings, keys), numbers, facts | {"folder": row.folder}))
    return _sheet(lines)


def of_seeds(groups: Sequence[Seeds], rows: Sequence[Row]) -> str:
    held = {*BESIDE_THE_FLOW, *(key for group in groups for key in group.settings)}
    keys = [key for key in _keys(rows) if key in held]
    lines = []
    for group in groups:
        numbers = {
            name: _numbers(group.means[name]) | {"_chi2": float(found.chi2)}
            for name, found in group.combined.items()
        }
        facts = {"runs": len(group.rows), "dof": len(group.rows) - 1, "reliable": group.reliable}
        lines.append((_settings(group.settings, keys), numbers, facts))
    return _sheet(
        lines, [{"n_meas": g.settings["measure.n_meas"], "folders": g.folders} for g in groups]
    )


def of_scans(spots: Sequence[Spot], rows: Sequence[Row]) -> str:
    keys, lines = _keys(rows), []
    for spot in spots:
        numbers = {name: _numbers(e[spot.index]) for name, e in spot.scan.items()}
        facts = {"reliable": spot.reliable, "folder": spot.row.folder}
        lines.append((_settings(spot.settings, keys), numbers, facts))
    return _sheet(lines)


def of_crossings(pairs: Sequence[Pair]) -> str:
    lines, fixed = [], couplings({pair.along: None} | dict(pair.fixed) for pair in pairs)
    for pair in pairs:
        if found := pair.crossing:
            cells: Cells = dict(zip(("small", "large"), pair.lattices, strict=True))
            cells |= {"along": pair.along} | _settings(dict(pair.fixed), fixed)
            facts = {"low": found.low, "high": found.high, "curvature": found.curvature}
            facts |= {"resolved": found.resolved, "reliable": pair.reliable}
            lines.append(
                (cells, {"crossing": _numbers(found.x), "binder": _numbers(found.y)}, facts)
            )
    return _sheet(lines, [{"coarser": pair.coarser} for pair in pairs if pair.crossing])
