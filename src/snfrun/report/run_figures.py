"""The figures of a single run."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from snfrun.base.arrays import Floats
from snfrun.report import style
from snfrun.report.curves import Point, curve_of
from snfrun.report.panels import band
from snfrun.report.rows import ACTION, LATTICE, Row, label_of
from snfrun.report.style import COLOURS, POINTS
from snfrun.report.words import axis_label, phrases, printable
from snfrun.stats.jackknife import is_doubted
from snfrun.storage.results import read_scan
from snfrun.theories import OBSERVABLES, SYMBOLS
from snfrun.words.notation import symbol

MAX_CURVE_POINTS = 400
VERDICTS = ("reliable", "pareto_k", "n_eff")


def _title(row: Row, couplings: list[str] | None = None) -> list[str]:
    settings = row.settings
    title = [] if row.results.reliable else ["UNRELIABLE"]
    title += phrases(label_of(settings, LATTICE))
    title += couplings or phrases(label_of(settings, ACTION))
    title += phrases(label_of(settings, ("n_ab", "coupling", "n_sb")))
    if settings.get("update", "heatbath") != "heatbath":
        title += phrases(label_of(settings, ["update"]))
    title.append(f"{settings['prior']} prior")
    return [*title, printable(settings["note"])] if settings["note"] else title


def _spans_a_decade(values: Floats) -> bool:
    return bool(0 < 10 * values.min() < values.max())


def _training(row: Row) -> Figure | None:
    history = row.results.read("training")
    if (steps := len(history["loss"])) < 2:
        return None
    labels = {"loss": r"loss $\langle w\rangle$", "loss_variance": "variance of $w$"}
    by_adam = row.results.config["train"]["method"] == "adam"
    labels |= {"ess": "ESS of a batch", "lr": "learning rate" if by_adam else "share of the step"}
    figure, axes = style.panels(4)
    bins = np.array_split(np.arange(steps), min(steps, MAX_CURVE_POINTS))
    x = [indices.mean() + 1 for indices in bins]
    for one, (name, label) in zip(axes, labels.items(), strict=True):
        values = [history[name][indices] for indices in bins]
        low, high = ([extreme(v) for v in values] for extreme in (np.min, np.max))
        spread = one.fill_between(x, low, high, color=COLOURS[5], alpha=0.4, linewidth=0)
        (line,) = one.plot(x, [v.mean() for v in values], color=COLOURS[0], linewidth=1)
        one.set(xlabel="step", ylabel=label)
        if name in ("lr", "loss_variance") and _spans_a_decade(history[name]):
            one.set_yscale("log")
    legend = {f"mean of {len(bins[0])} steps": line, "their range": spread}
    return style.finish(figure, _title(row), legend if len(bins[0]) > 1 else {})


def _work(row: Row) -> Figure:
    results = row.results
    works = {"forward, $w$": results.work}
    if "reverse_work" in results:
        works["reverse, $-w$"] = -results.read("reverse_work")
    absolute = "log_z" in results.estimates
    log_z = results.estimates["log_z" if absolute else "delta_log_z"].value
    change = (results.read("log_z0") if absolute else 0) - log_z
    ends = [np.quantile(work, (5e-4, 1 - 5e-4)) for work in works.values()]
    bins = min(50, max(6, math.isqrt(len(results.work))))
    edges = np.linspace(np.min(ends) - 1e-4, np.max(ends) + 1e-4, bins + 1)
    figure, (axes,) = style.panels(1)
    handles = {}
    for colour, (label, work) in zip(COLOURS, works.items(), strict=False):
        counts, scale = np.histogram(work, edges)[0], 1 / (len(work) * (edges[1] - edges[0]))
        handles[label] = axes.stairs(scale * counts, edges, color=colour)
        centres, errors = (edges[1:] + edges[:-1]) / 2, scale * np.sqrt(counts)
        axes.errorbar(centres, scale * counts, errors, fmt="none", color=colour, elinewidth=0.8)
    handles[r"$\Delta F=-\ln(Z/Z_0)$"] = axes.axvline(change, color="k", linestyle="--", lw=1)
    axes.set(xlabel="work", ylabel="probability density")
    return style.finish(figure, _title(row), handles)


def _scan(row: Row) -> Figure | None:
    scan = read_scan(row.results, jackknives=None if row.scan.at else ())
    coefficients = [
        name for name in (row.scan.over, *SYMBOLS, *scan) if type(scan.get(name)) is np.ndarray
    ]
    moving = [name for name in coefficients if name not in VERDICTS and np.ptp(scan[name]) > 1e-12]
    if not moving:
        return None
    order = np.argsort(scan[moving[0]], kind="stable")
    x = scan[moving[0]][order]
    along = axis_label(f"action.{moving[0]}")
    if row.settings["measure.scan"]:
        along = f"{symbol(moving[0])} along the protocol"
    shown = [name for name, o in OBSERVABLES.items() if o.headline and not o.drawn and name in scan]
    shown = [name for name in shown if scan[name].value.ndim == 1]
    names = ("log_z" if "log_z" in scan else "delta_log_z", "ess", *shown[:2])
    figure, axes = style.panels(len(names))
    notes: dict[str, Any] = {}
    for one, name in zip(axes, names, strict=True):
        value, error = scan[name].value[order], scan[name].error[order]
        every = math.ceil(len(x) / MAX_CURVE_POINTS)
        look = {"fmt": ".-", "color": COLOURS[0], "errorevery": every, "markevery": every}
        slopes = row.results.slopes.get(name)
        if slopes and (np.diff(x) > 0).all():
            points = [
                Point(at, scan[name][i], True, slopes[i]) for at, i in zip(x, order, strict=True)
            ]
            if curve := curve_of(points):
                band(one, curve, COLOURS[0])
                look["fmt"] = "."
        one.errorbar(x, value, error, **look, **POINTS)
        notes |= style.mark_unreliable(one, x, value, ~is_doubted(scan[name])[order])
        one.set(xlabel=along, ylabel=axis_label(name))
    couplings = []
    for key, value in label_of(row.settings, ACTION):
        if (name := key.removeprefix("action.")) in moving:
            path = scan[name]
            couplings.append(f"{symbol(name)} from {path.min():.6g} to {path.max():.6g}")
        else:
            couplings += phrases(((key, value),))
    return style.finish(figure, _title(row, couplings), notes)


def _correlator(row: Row) -> Figure | None:
    if "correlator" not in row.results.estimates:
        return None
    labels = {"correlator": "$C(t)$", "effective_mass": r"$a\,m_\mathrm{eff}(t)$"}
    if np.isfinite(row.results.estimates["effective_mass"].value).sum() < 2:
        del labels["effective_mass"]
    figure, axes = style.panels(len(labels))
    notes: dict[str, Any] = {}
    for first, (one, (name, label)) in enumerate(zip(axes, labels.items(), strict=True)):
        value, error = row.results.estimates[name].value, row.results.estimates[name].error
        times = first + np.arange(len(value))
        one.errorbar(times, value, error, fmt="o", color=COLOURS[0], **POINTS)
        notes |= style.mark_unreliable(one, times, value, ~is_doubted(row.results.estimates[name]))
        one.set(xlabel="$t/a$", ylabel=label)
        one.locator_params("x", integer=True)
        if name == "correlator" and (value > error).all() and _spans_a_decade(value):
            one.set_yscale("log")
    return style.finish(figure, _title(row), notes)


def figures(row: Row) -> Iterator[tuple[str, Figure]]:
    for draw in (_training, _work, _scan, _correlator):
        if figure := draw(row):
            yield draw.__name__.lstrip("_"), figure
