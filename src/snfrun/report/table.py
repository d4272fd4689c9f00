"""The table of runs, for a terminal and as CSV."""

import csv
import io
import os
from collections.abc import Sequence
from typing import Any

from snfrun.notation import LABELS, with_error
from snfrun.report.rows import ESTIMATES, Row, in_order, varying
from snfrun.storage.files import RESULTS

SHOWN = ("free_energy", "log_z", "delta_free_energy", "delta_log_z", "ess", "phi2")


def _keys(rows: Sequence[Row]) -> list[str]:
    return [key for key in varying(rows) if key != "run"]


def _named(rows: Sequence[Row]) -> list[tuple[str, Row]]:
    """Sorted by settings, each with its folder below the one that holds them all."""
    keys, paths = _keys(rows), [row.results.path for row in rows]
    paths = [path.parent if path.name == RESULTS else path for path in paths]
    root = os.path.commonpath([path.parent for path in paths])
    named = [(os.path.relpath(path, root), row) for path, row in zip(paths, rows, strict=True)]
    return sorted(named, key=lambda pair: in_order(map(pair[1].settings.get, keys)))


def _present(names: Sequence[str], rows: Sequence[Row]) -> list[str]:
    return [name for name in names if any(name in row.results.estimates for row in rows)]


def _printable(value: Any) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def as_text(rows: Sequence[Row]) -> str:
    keys, names = _keys(rows), _present(SHOWN, rows)
    distinct = len({tuple(map(row.settings.get, keys)) for row in rows}) == len(rows)
    lines = [[*keys, *(LABELS[name] for name in names), "Pareto k", "verdict", "folder"]]
    for folder, row in _named(rows):
        found = map(row.results.estimates.get, names)
        lines.append(
            [
                *(_printable(row.settings.get(key, "–")) for key in keys),
                *(with_error(e.value, e.error) if e else "–" for e in found),
                f"{row.results.diagnostics['pareto_k']:.2f}",
                "reliable" if row.results.reliable else "UNRELIABLE",
                _printable(folder),
            ]
        )
    if keys and distinct:  # the settings name each run already
        lines = [line[:-1] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    dangerous = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if dangerous else value


def as_csv(rows: Sequence[Row]) -> str:
    """With the theory and the flow's size even where they do not vary, and with all digits."""
    always = ("lattice.ns", "lattice.nt", "action.kappa", "action.lam", "n_ab", "n_sb")
    keys, names = dict.fromkeys([*always, *varying(rows)]), _present(ESTIMATES, rows)
    facts, checks = ("n_meas", "train_seconds", "measure_seconds"), ("pareto_k", "reliable")
    columns = [column for name in names for column in (name, f"{name}_error")]
    text = io.StringIO()
    writer = csv.DictWriter(text, [*keys, *columns, *checks, *facts, "folder"])
    writer.writeheader()
    for folder, row in _named(rows):
        cells = {key: row.settings.get(key) for key in keys} | {"folder": folder}
        for name, estimate in row.results.estimates.items():
            cells |= {name: float(estimate.value), f"{name}_error": float(estimate.error)}
        cells |= {name: row.results.diagnostics[name] for name in checks}
        cells |= {name: row.results.attributes[name] for name in facts}
        writer.writerow({column: _cell(value) for column, value in cells.items()})
    return text.getvalue()
