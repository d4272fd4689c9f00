"""The tables of docs/learned-flows.md."""

from common import marked, print_tables, row, run, shown

import snfrun

PLAIN = "measure prior=free_field n_ab=0 update=heatbath"
FITTED = "train +experiment=phi4_16x8_quartic"
PAPER = "action.kappa=0.2"
LIGHTER = "action.kappa=0.25"
STRONG = "lattice.size=32 action.kappa=0.25 action.lam=0.5"
SHORT = {0: 2_000_000, 10: 400_000, 100: 60_000, 400: 15_000}  # n_sb: samples
CASES = (
    (PAPER, SHORT, "n_sb=0", 3_000_000),
    (LIGHTER, SHORT, "n_sb=0", 3_000_000),
    (STRONG, {1000: 2000, 4000: 800}, "n_ab=60 n_sb=60", 10_000),
    (STRONG, {}, "n_ab=100 n_sb=100 update=hybrid update.cluster_every=0", 10_000),
)
EXACT_FREE_ENERGY = -0.62581732  # by the transfer matrix


def cost(results: snfrun.Results) -> float:
    return float(results.estimates["log_z"].error ** 2 * results.attributes["measure_seconds"])


def log_z(results: snfrun.Results) -> str:
    return shown(results.estimates["log_z"]) + marked(results)


def gains() -> None:
    """Error² × measuring time of ln Z, against the best flow without coupling layers."""
    row("theory", "flow", "ln Z", "ESS", "best plain flow", "gain", "fit and check", heading=True)
    best: dict[str, snfrun.Results] = {}
    for theory, lengths, flow, samples in CASES:
        if theory not in best:
            plain = [
                run(f"{PLAIN} {theory} n_sb={n} measure.n_meas={m}") for n, m in lengths.items()
            ]
            best[theory] = min((results for results in plain if results.reliable), key=cost)
        fitted = run(f"{FITTED} {theory} {flow} measure.n_meas={samples}")
        row(
            f"`{theory}`",
            f"`{flow}`",
            log_z(fitted),
            shown(fitted.estimates["ess"]),
            f"`n_sb={best[theory].config['n_sb']}`: {log_z(best[theory])}",
            f"{cost(best[theory]) / cost(fitted):.0f}×",
            f"{fitted.attributes['train_seconds']:.1f} s",
        )


def transfer() -> None:
    """One block, fitted on 16×16 at κ = 0.2 and measured on larger lattices."""
    source = run(f"{FITTED} lattice.size=16 measure.n_meas=20000")
    row("lattice", "a²f", "ESS", "verdict", heading=True)
    for size, samples in ((16, 20_000), (64, 20_000), (256, 4000)):
        found = run(f"measure run={source.path} lattice.size={size} measure.n_meas={samples}")
        cells = (shown(found.estimates[name]) for name in ("free_energy", "ess"))
        row(f"{size}×{size}", *cells, "reliable" if found.reliable else "unreliable")


def precision() -> None:
    """The paper's lattice to Δ(a²f) = 3×10⁻⁸."""
    found = run(f"{FITTED} measure.target_error=3e-8")
    f, facts = found.estimates["free_energy"], found.attributes
    row("a²f", "from the exact value", "floor", "samples", "time", heading=True)
    row(
        shown(f),
        f"{(f.value - EXACT_FREE_ENERGY) / f.error:+.1f}σ",
        f"{found.diagnostics['log_z_floor'] / 128:.1e}",
        facts["n_meas"],
        f"{facts['measure_seconds']:.0f} s",
    )


if __name__ == "__main__":
    print_tables(gains, transfer, precision)
