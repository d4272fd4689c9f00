"""The table that a run prints."""

import math
import textwrap
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from snfrun import theories
from snfrun.base.text import aligned, duration, shown
from snfrun.schema.settings import scan_of, volume_of
from snfrun.stats.jackknife import Estimate, doubts_of
from snfrun.words.notation import LABELS, describe_run, labels, symbol, verdict_word

Results: TypeAlias = Any  # `storage.results.Results`, which prints through this module
PHASES = ("pilots", "protocol", "train", "measure")
Rows = list[tuple[str, str]]


def own_observables(results: Results) -> list[str]:
    """The names of the user's observables that a run measured."""
    names = results.attributes.get("own_observables")
    return names.split(", ") if names else []


def _own_doubts(results: Results) -> dict[str, list[str]]:
    """Those that the verdict does not give, each with the labels of the estimates it touches."""
    grave, found = results.diagnostics["advice"].splitlines(), dict[str, list[str]]()
    scan = results.scan if scan_of(results.config).at else {}
    for prefix, estimates in (("", results.estimates), ("scan/", scan)):
        for name, estimate in estimates.items():
            for doubt in doubts_of(estimate) if isinstance(estimate, Estimate) else ():
                for line in grave:  # the doubts of one element are stored as one text
                    doubt = doubt.replace(line, "").strip()
                if doubt and prefix + name not in found.get(doubt, []):
                    found.setdefault(doubt, []).append(prefix + name)
    return found


def _estimates(results: Results) -> Rows:
    rows, known = [], labels(results.config["lattice"]["dim"])
    hidden = ["ess"] if results.config["measure"]["round_trip"] else []
    for name, label in (known | {name: name for name in own_observables(results)}).items():
        if (estimate := results.estimates.get(name)) is not None and name not in hidden:
            mark = "  (doubted)" if estimate.doubt and results.reliable else ""
            shape = np.shape(estimate.value)
            rows.append((label, f"{f'an array of the shape {shape}' if shape else estimate}{mark}"))
    return rows


def _remedy(results: Results) -> str:
    """For a target error that was missed."""
    measure, checks = results.config["measure"], results.diagnostics
    name, volume = measure["target_of"], volume_of(results.config["lattice"])
    if not results.reliable or (name in results.estimates and results.estimates[name].doubt):
        return "the estimate is unreliable"
    units = {"free_energy": volume, "log_z": 1}.get(name.removeprefix("delta_"), math.inf)
    if measure["target_error"] * units < checks.get("log_z_floor", 0):
        if measure["round_trip"]:
            return "the trips are too quick for it, so solve anew with that target"
        return "it is below the floor from rounding, so use dtype=float64"
    count = "max_n_meas" if measure["pilot_samples"] else "n_meas"
    return f"resume the run with a larger measure.{'minutes' if measure['minutes'] else count}"


def _verdict(results: Results) -> Rows:
    checks, measure = results.diagnostics, results.config["measure"]
    evidence = f"Pareto k = {checks['pareto_k']:.2f}, {checks['n_eff']:.0f} effective samples"
    if measure["round_trip"]:
        evidence = f"gap between the bounds {checks['gap']:.2g}, R̂ = {checks['r_hat']:.2f}"
    rows = [("verdict", f"{verdict_word(results.reliable)} ({evidence})")]
    rows += [("", line) for doubt in checks["advice"].splitlines() for line in textwrap.wrap(doubt)]
    if not results.reliable and results.attributes["command"] != "solve":
        rows.append(("", "snfrun solve chooses a flow for you."))
    for doubt, names in _own_doubts(results).items():
        first, *more = textwrap.wrap(f"{', '.join(names)}: {doubt}")
        rows += [("doubt", first), *(("", line) for line in more)]
    if target := results.config["measure"]["target_error"]:
        outcome = "reached" if checks["target_reached"] else f"NOT REACHED: {_remedy(results)}"
        name = labels(results.config["lattice"]["dim"]).get(of := measure["target_of"], of)
        rows.append(("target", f"Δ({name}) ≤ {target:g} {outcome}"))
    return rows


def _scan(results: Results) -> Rows:
    """A line for each point."""
    scan, over = results.scan, scan_of(results.config).over
    observables = theories.described(results.config["action"]["name"]).observables
    names = [
        "log_z",
        "delta_log_z",
        "ess",
        *(n for n, o in observables.items() if o.drawn and o.headline),
    ]
    columns = [[symbol(over), *(f"{value:.8g}" for value in scan[over])]]
    for name in names:
        if name in scan and not (name == "ess" and results.config["measure"]["round_trip"]):
            cells = ((scan[name][i], reliable) for i, reliable in enumerate(scan["reliable"]))
            marked = (f"{e}?" if e.doubt and reliable else str(e) for e, reliable in cells)
            columns.append([LABELS[name], *marked])
    columns.append(["verdict", *map(verdict_word, scan["reliable"])])
    lines = aligned(list(zip(*columns, strict=True))).splitlines()
    return [("scan", lines[0]), *(("", line) for line in lines[1:])]


def _circumstances(results: Results) -> Rows:
    facts = results.attributes
    backend = facts["backend"] + (f" ({facts['on_torch']} on torch)" if facts["on_torch"] else "")
    parts = [
        backend,
        facts["device"],
        "1 thread" if facts["threads"] == 1 else f"{facts['threads']} threads",
    ]
    if facts["ranks"] > 1:
        parts.append(f"{facts['ranks']} ranks")
    phases = (phase for phase in PHASES if facts.get(f"{phase}_seconds"))
    times = ", ".join(f"{phase} {duration(facts[f'{phase}_seconds'])}" for phase in phases)
    rows = [("backend", ", ".join(parts)), ("time", times)]
    if results.config["run"]:
        rows.append(("flow from", shown(Path(results.config["run"]))))
    return [*rows, ("folder", shown(results.path.parent))]


def summary(results: Results) -> str:
    kind = "round trips" if results.config["measure"]["round_trip"] else "samples"
    title = f"{describe_run(results.config)}, {results.attributes['n_meas']} {kind}"
    rows = _estimates(results) + _verdict(results)
    if scan_of(results.config).at:
        rows += _scan(results)
    rows += _circumstances(results)
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])
