"""Print the table of docs/choosing-a-flow.md: error² × measuring time of the main flows."""

import contextlib
import io
import logging
import sys
import tempfile

import baselines
from speed import row

import snfrun
from snfrun.cli.main import main
from snfrun.notation import with_error

KAPPAS = (0.2, 0.25, 0.27)
FLOWS = (
    "n_ab=0 n_sb=100",
    "n_ab=0 n_sb=100 protocol=learned protocol.samples=5000",
    "coupling=cnn n_ab=24 n_sb=24",
    "coupling=stencil n_ab=24 n_sb=24",
    "prior=free_field n_ab=0 n_sb=0 measure.n_meas=2e6",
    "prior=free_field n_ab=0 n_sb=6 measure.n_meas=1e6",
    "prior=free_field coupling=stencil n_ab=6 n_sb=6 measure.n_meas=5e5",
    "+experiment=phi4_16x8_fast",
)
PAPER_ESS, PAPER_BLOCKS, VOLUME = 0.827, 100, 128


def run(overrides: str) -> snfrun.Results:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if main(["train", *overrides.split(), f"hydra.run.dir={folder}"]):
            sys.exit(1)
        return snfrun.load_results(folder)


def print_table(kappa: float, reference: float | None) -> None:
    print(f"\nκ = {kappa}\n")
    row("flow", "ln Z", "ESS", "k̂", "error² × time (s)", "training (s)", heading=True)
    for flow in FLOWS:
        results = run(f"{flow} action.kappa={kappa}")
        found, facts = results.estimates, results.attributes
        cost = found["free_energy"].error ** 2 * facts["measure_seconds"]
        gain = f" ({reference / cost:.0f}×)" if reference else ""
        row(
            f"`{' '.join(w for w in flow.split() if 'n_meas' not in w and 'samples' not in w)}`",
            with_error(found["log_z"].value, found["log_z"].error),
            with_error(found["ess"].value, found["ess"].error),
            f"{results.diagnostics['pareto_k']:.2f}",
            f"{cost:.1e}{gain}" if results.reliable else "unreliable",
            f"{facts['train_seconds'] + facts['protocol_seconds']:.0f}",
        )


if __name__ == "__main__":
    logging.getLogger("snfrun").setLevel(logging.WARNING)
    nanoseconds = baselines.cost(baselines.plain, "evolve")
    paper = (1 / PAPER_ESS - 1) / VOLUME**2 * nanoseconds * 1e-9 * VOLUME * PAPER_BLOCKS
    print(f"The paper's evolution in plain PyTorch, at {nanoseconds:.1f} ns: {paper:.1e} s")
    for kappa in KAPPAS:
        print_table(kappa, paper if kappa == 0.2 else None)
