"""The table that a run prints."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from snfrun.notation import LABELS, describe_run, duration, shown, with_error

if TYPE_CHECKING:
    from snfrun.storage.results import Results


def summary(results: "Results") -> str:
    config, facts, checks = results.config, results.attributes, results.diagnostics
    title = f"{describe_run(config)}, {facts['n_meas']} samples"
    heavy = "" if checks.get("reverse_reliable", True) else "  (unreliable: use BAR)"
    rows = [
        (label, with_error(estimate.value, estimate.error) + heavy * name.endswith("_reverse"))
        for name, label in LABELS.items()
        if (estimate := results.estimates.get(name))
    ]
    evidence = f"Pareto k = {checks['pareto_k']:.2f}, {checks['n_eff']:.0f} effective samples"
    rows.append(("verdict", f"{'reliable' if results.reliable else 'UNRELIABLE'} ({evidence})"))
    rows += [("", line) for doubt in checks["advice"].splitlines() for line in textwrap.wrap(doubt)]
    if target := config["measure"]["target_error"]:
        more = "measure again with run=FOLDER and a larger measure.max_n_meas"
        remedy = more if results.reliable else "the estimate is unreliable"
        outcome = "reached" if checks["target_reached"] else f"NOT REACHED: {remedy}"
        rows.append(("target", f"Δ(a²f) ≤ {target:g} {outcome}"))
    mixed = f" ({facts['on_torch']} on torch)" if facts["on_torch"] else ""
    ranks = f", {facts['ranks']} ranks" if facts["ranks"] > 1 else ""
    threads = f"{facts['threads']} thread{'s' * (facts['threads'] > 1)}"
    rows.append(("backend", f"{facts['backend']}{mixed}, {facts['device']}, {threads}{ranks}"))
    phases = (phase for phase in ("protocol", "train", "measure") if facts[f"{phase}_seconds"])
    rows.append(("time", ", ".join(f"{p} {duration(facts[f'{p}_seconds'])}" for p in phases)))
    if config["run"]:
        rows.append(("flow from", shown(Path(config["run"]))))
    rows.append(("folder", shown(results.path.parent)))
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])
