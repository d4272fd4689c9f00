"""The CSV files of a report, with all digits."""

import csv
import io
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from snfrun.report.binder import Pair
from snfrun.report.curves import Spot
from snfrun.report.peaks import Peak
from snfrun.report.pressure import Pressure
from snfrun.report.rows import LATTICE, Label, Row, couplings, varying
from snfrun.report.seeds import Seeds
from snfrun.stats.crossing import Crossing
from snfrun.stats.jackknife import Estimate, doubts_of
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


def _numbers(estimate: Estimate | None) -> Cells:
    """By the ending of their columns."""
    if estimate is None:
        return dict.fromkeys(("", "_error", DOUBT))
    return {"": float(estimate.value), "_error": float(estimate.error), DOUBT: estimate.doubt}


def _sheet(
    lines: Sequence[tuple[Cells, Mapping[str, Cells], Cells]],
    last: Sequence[Cells] = (),
    newest: Sequence[Cells] = (),
) -> str:
    """Each line has its settings, its numbers by estimate, and its other facts.

    Then come its cells in `last`, its doubts, and its cells in `newest`. These never move or
    rename another column.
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
    for (settings, numbers, facts), more, new in itertools.zip_longest(lines, last, newest):
        cells = {title: numbers.get(name, {}).get(end) for title, (name, end) in columns.items()}
        doubts = {
            title + DOUBT: numbers.get(name, {}).get(DOUBT)
            for title, (name, end) in columns.items()
            if not end
        }
        late = {
            f"report.{t}" if t in taken else t: cell for t, cell in ((more or {}) | doubts).items()
        }
        line = settings | cells | facts | late
        table.append(line | {f"report.{t}" if t in line else t: c for t, c in (new or {}).items()})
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


def _named(name: str, estimate: Estimate | None) -> Cells:
    return {name + ending: cell for ending, cell in _numbers(estimate).items()}


def of_scans(spots: Sequence[Spot], rows: Sequence[Row]) -> str:
    keys, lines, slopes = _keys(rows), [], []
    sloped = dict.fromkeys(name for spot in spots for name in spot.names if name in spot.slopes)
    for spot in spots:
        numbers = {name: _numbers(spot.estimate(name)) for name in spot.scan if name in spot.names}
        facts = {"reliable": spot.reliable, "folder": spot.row.folder}
        lines.append((_settings(spot.settings, keys), numbers, facts))
        along = f"action.{spot.row.scan.over}"
        cells: Cells = {"slopes_by": along if spot.slopes else None} if sloped else {}
        for name in sloped:
            cells |= _named(f"{name}_slope", spot.slope(name, along) if name in numbers else None)
        slopes.append({title: cell for title, cell in cells.items() if not title.endswith(DOUBT)})
    return _sheet(lines, newest=slopes)


def of_arrays(spots: Sequence[Spot], rows: Sequence[Row]) -> str:
    keys, lines = _keys(rows), []
    for spot in spots:
        settings = _settings(spot.settings, keys)
        for name, array in spot.arrays.items():
            shape = array.value.shape
            doubts = {text: np.broadcast_to(at, shape) for text, at in doubts_of(array).items()}
            for index in np.ndindex(shape):
                entry = {"observable": name, "index": " ".join(map(str, index))}
                entry |= {"value": array.value[index], "error": array.error[index]}
                entry["doubt"] = " ".join(text for text, at in doubts.items() if at[index])
                lines.append(settings | entry | {"folder": spot.row.folder})
    return _text(lines)


def _theory_keys(found: Iterable[tuple[str, Label]]) -> list[str]:
    """From the coupling that moves and the settings that do not, of each line."""
    settings = [{along: None} | dict(fixed) for along, fixed in found]
    return ["action"] * any("action" in one for one in settings) + couplings(settings)


def _place(found: Crossing, reliable: bool) -> Cells:
    facts = {"low": found.low, "high": found.high, "curvature": found.curvature}
    return facts | {"resolved": found.resolved, "reliable": reliable}


def of_crossings(pairs: Sequence[Pair]) -> str:
    lines, last, newest, fixed = [], [], [], _theory_keys((p.along, p.fixed) for p in pairs)
    for pair in pairs:
        if found := pair.crossing:
            cells: Cells = dict(zip(("small", "large"), pair.lattices, strict=True))
            cells |= {"along": pair.along} | _settings(dict(pair.fixed), fixed)
            numbers = {"crossing": _numbers(found.x), pair.name: _numbers(found.y)}
            lines.append((cells, numbers, _place(found, pair.reliable)))
            last.append({"coarser": pair.coarser})
            newest.append(_named("inverse_nu", pair.inverse_nu))
    return _sheet(lines, last, newest)


def of_peaks(peaks: Sequence[Peak]) -> str:
    lines, keys = [], [*LATTICE, *_theory_keys((peak.along, peak.fixed) for peak in peaks)]
    for peak in peaks:
        cells = {"observable": peak.name, "along": peak.along} | _settings(dict(peak.fixed), keys)
        numbers = {"peak": _numbers(peak.place.x), "height": _numbers(peak.place.y)}
        lines.append((cells, numbers, _place(peak.place, peak.reliable)))
    return _sheet(lines)


def of_pressures(pressures: Sequence[Pressure]) -> str:
    lines, keys = [], [*LATTICE, *_theory_keys((one.along, one.hot) for one in pressures)]
    for one in pressures:
        for point, difference in zip(one.points, one.differences, strict=True):
            cells = _settings(dict(one.hot) | {one.along: point.x}, keys)
            numbers = {
                "pressure": _numbers(point.y),
                "slope": _numbers(one.slope(point)),
                "trace_anomaly": _numbers(one.trace_anomaly(point)),
                "absolute_pressure": _numbers(difference.y if one.is_absolute else None),
            }
            facts = {"t_over_tc": one.temperature(point), "along": one.along}
            facts |= {"zero_at": one.zero_at, "reliable": point.reliable}
            lines.append((cells, numbers, facts))
    return _sheet(lines)
