"""The tables of docs/agreement.md: snfrun against published values and universal numbers."""

import resource
import sys
import time

from common import ROOT, marked, print_tables, row, run, shown

import snfrun
from snfrun.cli.main import main
from snfrun.words.notation import lattice_name

sys.path.append(str(ROOT / "tests"))
from oracle import PUBLISHED, Theory, torus_term

WEAK = "+experiment=phi4_64x64_critical"
STRONG = "+experiment=phi4_3d_critical"
FLOWS = {
    Theory(16, 16, 0.2705, 0.022): f"{WEAK} n_sb=200 measure.n_meas=3000",
    Theory(32, 32, 0.2705, 0.022): f"{WEAK} n_sb=800 measure.n_meas=3000",
    Theory(64, 64, 0.2705, 0.022): WEAK,
    Theory(32, 32, 0.340301, 1): f"{STRONG} lattice.dim=2 prior=free_field measure.n_meas=1200",
    Theory(16, 16, 0.1923, 0.9, 3): STRONG,
    Theory(128, 128, 0.2705, 0.022): f"{WEAK} n_sb=8000 measure.stay=4000 measure.n_meas=1500",
}
SCAN = "measure.scan_kappa=[0.27,0.2704,0.2708,0.2712,0.2716] action.kappa=0.272"
SCAN_BLOCKS = {16: 400, 32: 1200, 64: 4000}
TORI = {4: (400, 200_000), 8: (2400, 50_000), 16: (14_000, 24_000)}  # L: n_sb, samples


def published() -> None:
    """Every value of tests/published.csv."""
    row("lattice, κ, λ", "estimate", "snfrun", "published", "difference", heading=True)
    notes = []
    for theory, flow in FLOWS.items():
        began = time.monotonic()
        results = run(f"measure {flow} {theory}")
        name = f"{lattice_name(results.config['lattice'])}, {theory.kappa}, {theory.lam}"
        for observable, (value, error) in PUBLISHED[theory].items():
            ours, theirs = results.estimates[observable], snfrun.Estimate(value, error)
            pull = (ours - theirs).value / (ours - theirs).error
            row(name, f"`{observable}`", shown(ours), shown(theirs), f"{pull:+.1f}σ")
        log_z, ess = (shown(results.estimates[key]) for key in ("log_z", "ess"))
        seconds = f"{time.monotonic() - began:.0f} s"
        notes.append((name, f"`{flow}`", log_z + marked(results), ess, seconds))
    print()
    row("lattice, κ, λ", "flow", "ln Z", "ESS", "time", heading=True)
    for note in notes:
        row(*note)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def crossings() -> None:
    """One scan along κ on each lattice, and their report in outputs/crossings."""
    for size, n_sb in SCAN_BLOCKS.items():
        line = f"measure {WEAK} {SCAN} lattice.size={size} n_sb={n_sb} measure.stay=1000"
        main([*line.split(), "measure.n_meas=1500", f"hydra.run.dir=outputs/crossings/{size}"])
    main(["report", "outputs/crossings"])


def tori() -> None:
    """ln Z(4L × L) − ln Z(2L × 2L) at κ = 0.340301, λ = 1."""
    universal = torus_term(4) - torus_term(1)
    row("lattices", "difference", f"minus {universal:.4f}", heading=True)
    for side, (n_sb, samples) in TORI.items():
        flow = f"{WEAK} update.heatbath_every=3 measure.stay=0 n_sb={n_sb} measure.n_meas={samples}"
        long, square = (
            run(f"measure {flow} {Theory(ns, nt, 0.340301, 1)}")
            for ns, nt in ((4 * side, side), (2 * side, 2 * side))
        )
        difference = long.estimates["log_z"] - square.estimates["log_z"]
        names = " and ".join(lattice_name(results.config["lattice"]) for results in (long, square))
        row(names, shown(difference) + marked(long) + marked(square), shown(difference - universal))


if __name__ == "__main__":
    print_tables(published, crossings, tori)
