"""The hybrid update against the heatbath alone, at the transition."""

from common import marked, print_tables, row, run, seconds, shown

HEATBATH = "measure prior=free_field n_ab=0 update=heatbath n_sb=8000"
HYBRID = "measure +experiment=phi4_64x64_critical"
WEAK = "lattice.size=64 action.kappa=0.2705 action.lam=0.022"
STRONG = "lattice.size=32 action.kappa=0.340301 action.lam=1"
SAMPLES = {WEAK: 1500, STRONG: 4000}  # of the heatbath
CASES = (
    ("log_z", WEAK, "n_sb=4000 measure.stay=0 update.cluster_every=0 measure.n_meas=2000"),
    ("binder", WEAK, "n_sb=3000 measure.stay=12000 update.cluster_every=16 measure.n_meas=500"),
    (
        "binder",
        STRONG,
        "n_sb=8000 measure.stay=30000 update.heatbath_every=4 update.cluster_every=4 "
        "measure.n_meas=400",
    ),
)


def gains() -> None:
    """Error² × time, pilots included."""
    baselines = {
        theory: run(f"{HEATBATH} {theory} measure.n_meas={n}") for theory, n in SAMPLES.items()
    }
    row("quantity", "theory", "flow", "heatbath", "hybrid", "gain", heading=True)
    for name, theory, flow in CASES:
        pair = baselines[theory], run(f"{HYBRID} {theory} {flow}")
        old, new = (results.estimates[name].error ** 2 * seconds(results) for results in pair)
        cells = (f"{shown(r.estimates[name])} in {seconds(r):.0f} s{marked(r)}" for r in pair)
        row(name, f"`{theory}`", f"`{flow}`", *cells, f"{old / new:.0f}×")


if __name__ == "__main__":
    print_tables(gains)
