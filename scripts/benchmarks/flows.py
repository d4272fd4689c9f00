"""The table of docs/choosing-a-flow.md."""

from common import print_tables, row, run, shown

KAPPAS = (0.2, 0.25, 0.27)
FLOWS = {  # and their samples
    "n_ab=0 n_sb=100": 200_000,
    "coupling=cnn n_ab=24 n_sb=24": 200_000,
    "coupling=stencil n_ab=24 n_sb=24": 200_000,
    "+experiment=phi4_16x8_fast": 100_000,
    "prior=free_field update=hybrid protocol=adaptive n_ab=0 n_sb=100": 100_000,
    "+experiment=phi4_16x8_quartic": 1_000_000,
}


def costs() -> None:
    """16×8 at λ = 0.022: the ESS, and Δ(a²f)² × measuring time in seconds."""
    row("flow", *(f"κ = {kappa}" for kappa in KAPPAS), heading=True)
    for flow, samples in FLOWS.items():
        cells = []
        for kappa in KAPPAS:
            results = run(f"train {flow} action.kappa={kappa} measure.n_meas={samples}")
            found = results.estimates
            cost = found["free_energy"].error ** 2 * results.attributes["measure_seconds"]
            cells.append(f"{shown(found['ess'])}, {cost:.0e}" if results.reliable else "unreliable")
        row(f"`{flow}`", *cells)


if __name__ == "__main__":
    print_tables(costs)
