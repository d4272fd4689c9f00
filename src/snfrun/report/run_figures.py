"""The figures of a single run."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from snfrun.notation import describe_run
from snfrun.report import style
from snfrun.report.style import COLOURS, POINTS
from snfrun.storage.results import Results

MAX_CURVE_POINTS = 400


def _training(results: Results) -> Figure | None:
    history = results.read("training")
    if not (steps := len(history["loss"])):
        return None
    labels = {"loss": r"loss $\langle w\rangle$", "loss_variance": "variance of $w$"}
    labels |= {"ess": "ESS of a batch", "lr": "learning rate"}
    figure, axes = style.panels(4)
    bins = np.array_split(np.arange(steps), min(steps, MAX_CURVE_POINTS))
    x = [indices.mean() + 1 for indices in bins]
    for one, (name, label) in zip(axes, labels.items(), strict=True):
        values = [history[name][indices] for indices in bins]
        low, high = ([extreme(v) for v in values] for extreme in (np.min, np.max))
        band = one.fill_between(x, low, high, color=COLOURS[5], alpha=0.4, linewidth=0)
        (line,) = one.plot(x, [v.mean() for v in values], color=COLOURS[0], linewidth=1)
        one.set(xlabel="step", ylabel=label, yscale="log" if name == "lr" else "linear")
    style.add_legend(figure, {f"mean of {len(bins[0])} steps": line, "their range": band})
    return figure


def _work(results: Results) -> Figure:
    works = {"forward, $w$": results.work}
    if "reverse_work" in results:
        works["reverse, $-w$"] = -results.read("reverse_work")
    absolute = "log_z" in results.estimates
    log_z = results.estimates["log_z" if absolute else "delta_log_z"].value
    change = (results.read("log_z0") if absolute else 0) - log_z
    ends = [np.quantile(work, (5e-4, 1 - 5e-4)) for work in works.values()]
    edges = np.linspace(np.min(ends) - 1e-4, np.max(ends) + 1e-4, 51)
    figure, (axes,) = style.panels(1)
    handles = {}
    for colour, (label, work) in zip(COLOURS, works.items(), strict=False):
        counts, scale = np.histogram(work, edges)[0], 1 / (len(work) * (edges[1] - edges[0]))
        handles[label] = axes.stairs(scale * counts, edges, color=colour)
        centres, errors = (edges[1:] + edges[:-1]) / 2, scale * np.sqrt(counts)
        axes.errorbar(centres, scale * counts, errors, fmt="none", color=colour, elinewidth=0.8)
    handles[r"$\Delta F=-\ln(Z/Z_0)$"] = axes.axvline(change, color="k", linestyle="--", lw=1)
    axes.set(xlabel="work", ylabel="probability density")
    style.add_legend(figure, handles)
    return figure


def _scan(results: Results) -> Figure | None:
    if "scan" not in results:
        return None
    scan = results.read("scan")
    labels = {"log_z": r"$\ln Z$"} if "log_z" in scan else {"delta_log_z": r"$\ln(Z/Z_0)$"}
    labels |= {"ess": "ESS", "phi2": r"$\langle\phi^2\rangle$", "susceptibility": r"$\chi$"}
    moving = next((key for key in ("kappa", "lam") if np.ptp(scan[key]) > 1e-12), "a")
    along = {"kappa": r"$\kappa$", "lam": r"$\lambda$", "a": "$a$"}[moving]
    figure, axes = style.panels(4)
    for one, (name, label) in zip(axes, labels.items(), strict=True):
        value, error = scan[name]["value"], scan[name]["error"]
        one.errorbar(scan[moving], value, error, fmt=".-", color=COLOURS[0], **POINTS)
        one.set(xlabel=f"{along} along the protocol", ylabel=label)
    return figure


def _correlator(results: Results) -> Figure:
    figure, axes = style.panels(2)
    labels = {"correlator": "$C(t)$", "effective_mass": r"$a\,m_\mathrm{eff}(t)$"}
    for first, (one, (name, label)) in enumerate(zip(axes, labels.items(), strict=True)):
        value, error = (results.read(f"estimates/{name}/{part}") for part in ("value", "error"))
        times = first + np.arange(len(value))
        one.errorbar(times, value, error, fmt="o", color=COLOURS[0], **POINTS)
        one.set(xlabel="$t/a$", ylabel=label)
        one.locator_params("x", integer=True)
        if name == "correlator" and (value > 0).all():
            one.set_yscale("log")
    return figure


def figures(results: Results) -> Iterator[tuple[str, Figure]]:
    title = style.as_text(describe_run(results.config))
    for draw in (_training, _work, _scan, _correlator):
        if figure := draw(results):
            figure.suptitle(title if results.reliable else f"UNRELIABLE\n{title}", fontsize=9)
            yield draw.__name__.lstrip("_"), figure
