"""A result as a notebook shows it. Every text is escaped, since users name their observables."""

import html
from collections.abc import Iterable, Sequence

import numpy as np

from snfrun.base import text
from snfrun.schema.settings import scan_of
from snfrun.stats.jackknife import Estimate
from snfrun.words.notation import describe_run, labels, symbol, verdict_word
from snfrun.words.summary import Results, own_observables


def _table(caption: str, heading: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        inside = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(inside)}</tr>"

    body = "".join(row("td", line) for line in lines)
    head = f"<thead>{row('th', heading)}</thead>"
    return f"<p><b>{html.escape(caption)}</b></p><table>{head}<tbody>{body}</tbody></table>"


def as_html(results: Results) -> str:
    config, checks, doubts = results.config, results.diagnostics, dict[str, int]()
    names = labels(config["lattice"]["dim"]) | {name: name for name in own_observables(results)}

    if trips := config["measure"]["round_trip"]:
        del names["ess"]

    def cell(estimate: Estimate) -> str:
        shape = np.shape(estimate.value)
        value = f"an array of the shape {shape}" if shape else str(estimate)
        if estimate.doubt:
            return f"{value} [{doubts.setdefault(estimate.doubt, len(doubts) + 1)}]"
        return value

    lines = [[names[name], name, cell(e)] for name, e in results.estimates.items() if name in names]
    lines.append(["verdict", "", verdict_word(results.reliable)])
    if "target_reached" in checks:
        lines.append(["target error", "", "reached" if checks["target_reached"] else "NOT REACHED"])
    if config["note"]:
        lines.append(["note", "", config["note"]])
    lines.append(["folder", "", text.shown(results.path.parent)])
    kind = "round trips" if trips else "samples"
    title = f"{describe_run(config)}, {results.attributes['n_meas']} {kind}"
    parts = [_table(title, ["", "name", "estimate"], lines)]
    if scan_of(config).at:
        scan, over = results.scan, scan_of(config).over
        shown = [n for n in names if isinstance(scan.get(n), Estimate) and scan[n].value.ndim == 1]
        points = (
            [f"{at:.8g}", *(cell(scan[name][i]) for name in shown), verdict_word(reliable)]
            for i, (at, reliable) in enumerate(zip(scan[over], scan["reliable"], strict=True))
        )
        parts.append(_table("Scan", [symbol(over), *(names[n] for n in shown), "verdict"], points))
    parts += [f"<p>[{number}] {html.escape(doubt)}</p>" for doubt, number in doubts.items()]
    return f"<div>{''.join(parts)}</div>"
