"""What single steps of a trajectory cost in the fused backend, on one thread.

The cases of a table take turns, and each counts with its least CPU time.
"""

import math
import time
from collections.abc import Sequence

import torch
from common import print_tables, row

from snfrun.backends.fused import fused_program
from snfrun.backends.program import Batch
from snfrun.flow.blocks import Blocks
from snfrun.flow.flow import Flow
from snfrun.flow.layers import Layers
from snfrun.flow.model import Choice
from snfrun.flow.protocols import LinearProtocol
from snfrun.flow.steps import Start, Step, Sweep
from snfrun.kernels.simd import LANES
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar.action import Action
from snfrun.theories.scalar.model import Scalar
from snfrun.theories.scalar.priors import FreeFieldPrior, GaussianPrior
from snfrun.theories.scalar.updates import Heatbath, Hybrid

SITE_UPDATES = 2**25  # in one timing: about a tenth of a second


def evolution(lattice: Lattice, target: Action, blocks: int = 1, free_field: bool = False) -> Flow:
    prior = (FreeFieldPrior if free_field else GaussianPrior)(lattice, target)
    model = Scalar(lattice, [Choice("phi4", None, {"kappa": target.kappa, "lam": target.lam})])
    flow = Flow(model, prior, Layers(), Heatbath(lattice), LinearProtocol(blocks), blocks)
    flow.place(torch.device("cpu"), torch.float32)
    return flow


def per_site(cases: Sequence[tuple[Flow, list[Step]]], rounds: int = 7) -> list[float]:
    """Nanoseconds a site, for all the steps of each case."""
    programs = [fused_program(flow, steps) for flow, steps in cases]
    best = [math.inf] * len(cases)
    for _ in range(rounds):
        for number, (flow, steps) in enumerate(cases):
            volume = flow.lattice.volume
            size = LANES * max(1, SITE_UPDATES // (LANES * volume * max(len(steps), 8)))
            began = time.thread_time()
            programs[number].sample(Batch(1, 0, 0, size))
            best[number] = min(best[number], (time.thread_time() - began) / (size * volume) * 1e9)
    return best


def name(lattice: Lattice) -> str:
    return f"{lattice.ns}{'¹²³⁴'[lattice.dim - 1]}"


def compare(step: str, lattices: list[Lattice], costs: list[float]) -> None:
    for lattice, cost in zip(lattices, costs, strict=True):
        row(step, name(lattice), f"{cost:.3g} ns", f"{cost / costs[0]:.2f} of {name(lattices[0])}")


def dimensions() -> None:
    """The fused backend on one thread: time per site, by dimension and size."""
    row("step", "lattice", "per site", "ratio", heading=True)
    blocks = 100
    for sizes in (((64, 2), (16, 3), (8, 4)), ((8, 3), (32, 3)), ((4, 4), (16, 4))):
        lattices = [Lattice(size, size, dim) for size, dim in sizes]
        flows = [evolution(each, Action.phi4(0.4 / each.dim, 0.022), blocks) for each in lattices]
        costs = per_site([(flow, flow.forward_steps()) for flow in flows])
        compare("heatbath block", lattices, [cost / blocks for cost in costs])
    lattices = [Lattice(size, size) for size in (128, 512, 2048)]
    flows = [evolution(each, Action.phi4(0.2, 0.022), free_field=True) for each in lattices]
    compare("free-field prior", lattices, per_site([(f, [Start(f.prior)]) for f in flows], 2))


def updates() -> None:
    """The fused backend on one thread, at the transition: time per site, against a heatbath."""
    titles = "heatbath sweep", "overrelaxation sweep", "the hybrid's heatbath", "cluster update"
    row("lattice, κ, λ", *titles, heading=True)
    for lattice, kappa, lam in (
        (Lattice(64, 64), 0.2705, 0.022),
        (Lattice(32, 32), 0.340301, 1),
        (Lattice(16, 16, 3), 0.1923, 0.9),
    ):
        target, hybrid = Action.phi4(kappa, lam), Hybrid(lattice)
        flow = evolution(lattice, target, free_field=True)
        # Clusters cost more as they grow, so all start from thermalised fields.
        start = [Start(flow.prior), *Blocks(hybrid).at(target, 100)]
        sweeps = Heatbath(lattice), hybrid.overrelaxation, hybrid.heatbath
        timed: list[list[Step]] = [[Sweep(update, target)] * 400 for update in sweeps]
        timed.append([Sweep(hybrid.cluster, target)] * 40)
        alone, *totals = per_site([(flow, start + steps) for steps in [[], *timed]])
        costs = [(total - alone) / len(steps) for total, steps in zip(totals, timed, strict=True)]
        cells = (f"{cost:.3g} ns, {cost / costs[0]:.2f}" for cost in costs)
        row(f"{name(lattice)}, {kappa}, {lam}", *cells)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_tables(dimensions, updates)
