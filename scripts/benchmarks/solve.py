"""`snfrun solve` against exact values, and against tuned flows."""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import ROOT, marked, print_tables, row, run, seconds, shown

from snfrun.words.notation import describe_flow, lattice_name

sys.path.append(str(ROOT / "tests"))
import hunt
import oracle

HYBRID = "measure +experiment=phi4_64x64_critical measure.stay=0 update.cluster_every=0"
FITTED = "train +experiment=phi4_16x8_quartic"
# A theory, an error that takes about a minute, and the best flow known for its ln Z.
TUNED = (
    ("lattice.size=64 action.kappa=0.2705", 2.5e-6, f"{HYBRID} n_sb=4000 measure.n_meas=2000"),
    (
        "lattice.size=32 action.kappa=0.340301 action.lam=1",
        1.2e-5,
        f"{HYBRID} n_sb=16000 update.heatbath_every=3 measure.n_meas=2000",
    ),
    ("action.kappa=0.2", 3e-8, f"{FITTED} measure.n_meas=1e7"),
    ("action.kappa=0.25", 2.2e-7, f"{FITTED} measure.n_meas=1e7"),
    (
        "lattice.size=32 action.kappa=0.25 action.lam=0.5",
        5e-7,
        f"{FITTED} n_ab=100 n_sb=100 update=hybrid update.cluster_every=0 measure.n_meas=3e4",
    ),
)


def exact() -> None:
    """Every theory of tests/exact.csv, at the default error."""
    row("lattice", "κ", "λ", "exact ln Z", "solve", "pull", "seconds", heading=True)
    for theory, (log_z, _) in oracle.TABLE.items():
        began = time.monotonic()
        results = run(f"solve {theory}")
        found, spent = results.estimates["log_z"], time.monotonic() - began
        pull = (found.value - log_z) / np.hypot(found.error, 5e-7)  # the table has six decimals
        cells = shown(found) + marked(results), f"{pull:+.1f}", f"{spent:.0f}"
        row(lattice_name(results.config["lattice"]), theory.kappa, theory.lam, log_z, *cells)


def random() -> None:
    """200 random theories, against their transfer matrices."""
    pulls, retried = [], 0
    for theory in oracle.random_theories(200):
        results = run(f"solve {theory}")
        found = results.estimates["log_z"]
        retried += results.diagnostics["attempts"] > 1
        if results.reliable:
            pulls.append((found.value - oracle.log_z_on_a_grid(theory)) / found.error)
        if not results.reliable or abs(pulls[-1]) > 3:
            print(f"{theory}: {shown(found)}{marked(results)}", file=sys.stderr)
    row("reliable", "tried again", "mean pull", "width", "largest", heading=True)
    figures = np.mean(pulls), np.std(pulls, ddof=1), np.abs(pulls).max()
    row(len(pulls), retried, *(f"{figure:.2f}" for figure in figures))


def verdict() -> None:
    """4200 random flows of every kind, against exact values. Most of them are poor."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        catches = list(pool.map(hunt.catch, range(4200), chunksize=20))
    pulls = [(pull, name) for catch in catches for name, pull in catch.pulls.items()]
    sound = [c for c in catches if c.effective > 1000 and c.ess > 0.5 and c.config["n_sb"] > 2]
    largest = max(pull for pull, name in pulls if name == "log_z"), *max(pulls)
    row("reliable", "undoubted estimates", "beyond 4.5σ", "largest of ln Z", "of all", heading=True)
    counts = sum(c.reliable for c in catches), len(pulls), sum(pull > 4.5 for pull, _ in pulls)
    row(*counts, f"{largest[0]:.1f}", "{:.1f} ({})".format(*largest[1:]))
    failed, doubted = sum(not c.reliable for c in sound), sum(bool(c.doubted) for c in sound)
    print(f"\nOf {len(sound)} sound runs, {failed} are unreliable, and {doubted} have any doubt.")


def overhead() -> None:
    """Error² × all the time of solve, against error² × the measuring time of a tuned flow."""
    row("theory", "solve's choice", "seconds", "cost", heading=True)
    for theory, error, flow in TUNED:
        solved, tuned = run(f"solve {theory} measure.target_error={error}"), run(f"{flow} {theory}")
        mine = solved.estimates["log_z"].error ** 2 * seconds(solved)
        best = tuned.estimates["log_z"].error ** 2 * tuned.attributes["measure_seconds"]
        choice = describe_flow(solved.config) + marked(solved)
        row(f"`{theory}`", choice, f"{seconds(solved):.0f}", f"{mine / best:.2f}×")


if __name__ == "__main__":
    print_tables(exact, random, verdict, overhead)
