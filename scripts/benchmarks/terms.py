"""What the field, the sextic term and the seam cost, and the seam's universal ratio."""

import math

import torch
from common import marked, print_tables, row, run, seconds
from steps import name, per_site

from snfrun.base.text import with_error
from snfrun.flow.blocks import Blocks
from snfrun.flow.flow import Flow
from snfrun.flow.layers import Layers
from snfrun.flow.model import Choice
from snfrun.flow.protocols import LinearProtocol
from snfrun.flow.steps import Start, Step, Sweep
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar.model import Scalar
from snfrun.theories.scalar.priors import GaussianPrior
from snfrun.theories.scalar.updates import UPDATES

TERMS = {"field": 1e-4, "sextic": 1e-5, "seam": 0.9}  # small, so that the clusters stay alike
REPEATS = 300, 300, 300, 300, 60


def _cases(lattice: Lattice, couplings: dict[str, float]) -> list[tuple[Flow, list[Step]]]:
    """The thermalisation alone, and then with each kind of sweep after it."""
    model = Scalar.of(lattice, [Choice("phi4", None, couplings)])
    heatbath, metropolis, hybrid = (model.update(Choice(*pair, {})) for pair in UPDATES.items())
    prior = model.prior(Choice("gaussian", GaussianPrior, {}))
    flow = Flow(model, prior, Layers(), hybrid, LinearProtocol(1), 1)
    flow.place(torch.device("cpu"), torch.float32)
    start = [Start(prior), *Blocks(hybrid).at(flow.target, 64)]
    moves = heatbath, metropolis, hybrid.overrelaxation, hybrid.heatbath, hybrid.cluster
    timed = [[Sweep(move, flow.target)] * n for move, n in zip(moves, REPEATS, strict=True)]
    return [(flow, start + steps) for steps in [[], *timed]]


def sweeps() -> None:
    """The fused backend on one thread: a sweep with all three terms, against the plain one."""
    titles = "heatbath", "Metropolis", "overrelaxation", "the hybrid's heatbath", "cluster update"
    row("lattice, κ, λ", *titles, heading=True)
    for lattice, kappa, lam in (
        (Lattice(64, 64), 0.2705, 0.022),
        (Lattice(32, 32), 0.340301, 1),
        (Lattice(8, 8, 3), 0.1875483, 1.1),
    ):
        plain = {"kappa": kappa, "lam": lam}
        pairs = zip(_cases(lattice, plain), _cases(lattice, plain | TERMS), strict=True)
        costs = per_site([case for pair in pairs for case in pair], rounds=5)
        ratios = [
            (extended - costs[1]) / (without - costs[0])
            for without, extended in zip(costs[2::2], costs[3::2], strict=True)
        ]
        row(f"{name(lattice)}, {kappa}, {lam}", *(f"{ratio:.2f}" for ratio in ratios))


def seam() -> None:
    """Z_a/Z_p at a critical point, from solve."""
    row("lattice", "Z_a/Z_p", "on a large lattice", "time", heading=True)
    scan = "action.seam=-1 measure.scan_over=seam measure.scan_at=[1] measure.relative=true"
    for label, theory, limit in (
        ("32²", "lattice.size=32 action.kappa=0.340301 action.lam=1", "0.372885"),
        ("8³", "lattice.dim=3 lattice.size=8 action.kappa=0.1875483 action.lam=1.1", "0.5425(2)"),
    ):
        results = run(f"solve {theory} {scan}")
        found = results.estimates["delta_log_z"]
        ratio = with_error(math.exp(found.value), math.exp(found.value) * found.error)
        row(label, ratio + marked(results), limit, f"{seconds(results):.1f} s")


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_tables(sweeps, seam)
