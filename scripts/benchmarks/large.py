"""`snfrun solve` on lattices that are too large for weights: its time, and its honesty."""

import resource
import sys
import time

import numpy as np
from common import ROOT, marked, print_tables, row, run, shown

import snfrun
from snfrun.words.notation import describe_flow, lattice_name

sys.path.append(str(ROOT / "tests"))
from oracle import Theory, free_field

PLANE, SPACE = "action.kappa=0.2705", "lattice.dim=3 action.kappa=0.1875483 action.lam=1.1"
FREE_ENERGY, BINDER = "measure.target_error=1e-5", "measure.target_of=binder measure.target_error"
# The strips' ln Z are from their transfer matrices. A free field starts from the Gaussian prior,
# as its own would be exact.
STRIPS = {Theory(4, 4096, 0.27, 0.022): 11931.72541, Theory(6, 4096, 0.34, 1): 30031.49544}
FREE = (Theory(96, 96, 0.245, 0), Theory(20, 20, 0.16, 0, 3))
ERRORS, SEEDS, REPEATS = (5e-5, 1e-4), 19, 40


def _timed(*lines: str) -> None:
    row("lattice", "estimate", "solve's choice", "seconds", "peak GB so far", heading=True)
    for line in lines:
        began = time.monotonic()
        results = run(f"solve {line}")
        seconds, measure = time.monotonic() - began, results.config["measure"]
        name = measure["target_of"]
        found = f"`{name}` = {shown(results.estimates[name])}{marked(results)}"
        found += "" if results.diagnostics["target_reached"] else ", target missed"
        choice = f"{measure['n_meas']} × ({describe_flow(results.config)}), stay {measure['stay']}"
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        row(lattice_name(results.config["lattice"]), found, choice, f"{seconds:.0f}", f"{peak:.1f}")


def times() -> None:
    """At the transition, with the pilots and the second flow."""
    _timed(
        f"lattice.size=64 {PLANE} {BINDER}=0.001",
        f"lattice.size=32 {SPACE} {FREE_ENERGY}",
        f"lattice.size=256 {PLANE} {FREE_ENERGY}",
        f"lattice.size=512 {PLANE} {FREE_ENERGY}",
    )


def longer() -> None:
    """The same, for those that take minutes."""
    _timed(
        f"lattice.size=256 {PLANE} {BINDER}=0.002",
        f"lattice.size=64 {SPACE} {FREE_ENERGY}",
        f"lattice.size=1024 {PLANE} {FREE_ENERGY}",
    )


def _pulls(name: object, runs: list[snfrun.Results], pulls: list[float]) -> None:
    trips = sum(bool(results.config["measure"]["round_trip"]) for results in runs)
    figures = np.mean(pulls), np.std(pulls, ddof=1), np.abs(pulls).max()
    row(name, len(runs), trips, len(pulls), *(f"{figure:.2f}" for figure in figures))


def _heading() -> None:
    row("theory", "runs", "round trips", "reliable", "mean pull", "width", "largest", heading=True)


def _against(runs: list[snfrun.Results], truth: snfrun.Estimate) -> list[float]:
    differences = (results.estimates["log_z"] - truth for results in runs if results.reliable)
    return [difference.value / difference.error for difference in differences]


def honesty() -> None:
    """The pulls of ln Z against exact values."""
    _heading()
    everything, all_pulls = list[snfrun.Results](), list[float]()
    for theory, log_z in (STRIPS | {free: free_field(free).log_z for free in FREE}).items():
        line = f"solve {theory}" + " prior=gaussian" * (theory in FREE)
        runs = [
            run(f"{line} measure.target_error={error} seed={seed}")
            for error in ERRORS
            for seed in range(SEEDS)
        ]
        _pulls(f"`{theory}`", runs, pulls := _against(runs, snfrun.Estimate(log_z, 0.0)))
        everything, all_pulls = everything + runs, all_pulls + pulls
    _pulls("all", everything, all_pulls)


def repeats() -> None:
    """The pulls of ln Z at the transition, against a much more precise run."""
    _heading()
    plane, space = f"lattice.size=128 {PLANE}", f"lattice.size=32 {SPACE}"
    with_weights = snfrun.Estimate(11644.487, 0.015)  # from `agreement.py published`
    longer_trips = run(f"solve {space} {FREE_ENERGY}").estimates["log_z"]
    for line, error, truth in ((plane, 5e-5, with_weights), (space, 1e-4, longer_trips)):
        runs = [run(f"solve {line} measure.target_error={error} seed={n}") for n in range(REPEATS)]
        _pulls(f"`{line}`, ln Z = {shown(truth)}", runs, _against(runs, truth))


if __name__ == "__main__":
    print_tables(times, longer, honesty, repeats)
