"""The tables of docs/gauge.md."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from common import ROOT, marked, print_tables, row, run, seconds, shown

import snfrun
from snfrun.backends.assembly import assemble
from snfrun.backends.eager import TorchProgram
from snfrun.backends.fused import KernelProgram
from snfrun.backends.program import Batch, Trajectories
from snfrun.base.arrays import Floats
from snfrun.base.text import with_error
from snfrun.compute.build import build_flow
from snfrun.config.plan import Request, planning
from snfrun.flow.blocks import Blocks
from snfrun.flow.flow import Flow
from snfrun.flow.steps import Record, Start, Step, Sweep, Work
from snfrun.kernels.simd import LANES
from snfrun.storage.checkpoint import load_checkpoint
from snfrun.theories.gauge import exact
from snfrun.theories.gauge.components import Action

BETA = {"u1": 1.1, "su2": 2.5, "su3": 6.0}
THREADS, LAYERS, ROUNDS = 2, 8, 20


def flow_of(group: str, size: int, more: str = "") -> Flow:
    line = f"action={group} action.beta={BETA[group]} lattice.dim=4 lattice.size={size} {more}"
    with planning(Request("train", line.split())) as planner:
        return build_flow(planner.expand().jobs[0].job.config)


def kernels(flow: Flow, steps: Sequence[Step]) -> KernelProgram:
    return KernelProgram(flow, assemble(flow, steps))


def link_times(group: str, size: int, on_torch: bool = False) -> list[float]:
    """Nanoseconds a link of a heatbath, an overrelaxation, a layer and an action sum."""
    flow = flow_of(group, size, "update=hybrid n_ab=1")
    action, count, links = flow.target, 2 if on_torch else LANES, 4 * size**4
    heatbath, overrelaxation = (Sweep(flow.update.moves(n)[0], action) for n in (0, 1))
    layer = flow.couplings.between_points(flow.model, Action(1e-3), action, 0, 1)[1]
    repeats = 4 if on_torch else max(3, 10**7 // flow.model.size)

    def best(steps: list[Step]) -> float:
        steps = [Start(flow.prior), *[heatbath] * (1 if on_torch else 3), *steps]
        program, times = (TorchProgram if on_torch else kernels)(flow, steps), []
        for _ in range(3):
            began = time.thread_time()
            program.sample(Batch(0, 0, 0, count))
            times.append(time.thread_time() - began)
        return min(times)

    start, timed = best([]), (heatbath, overrelaxation, layer, Work(flow.model, action))
    return [1e9 * (best([step] * repeats) - start) / (repeats * links * count) for step in timed]


def speed() -> None:
    """Nanoseconds a link, on one thread."""
    torch.set_num_threads(1)
    row("theory", "heatbath", "overrelaxation", "layer", "action", "against 8⁴", heading=True)
    for group in BETA:
        small = link_times(group, 8)
        for title, times in {
            "8⁴": small,
            "16⁴": link_times(group, 16),
            "8⁴, torch": link_times(group, 8, on_torch=True),
        }.items():
            ratio = sum(times[:2]) / sum(small[:2])
            row(f"{group}, {title}", *(f"{t:.1f}" for t in times), f"{ratio:.2f}×")


def _process(line: str, **environment: str) -> tuple[float, int]:
    """The seconds and the peak bytes of `snfrun measure`. The peak is the process's own count."""
    code = (
        "import sys; from snfrun.cli.main import main; assert not main(sys.argv[1:]); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-c", code, "measure", *line.split(), f"hydra.run.dir={folder}"]
        began = time.perf_counter()
        done = subprocess.run(words, env=os.environ | environment, capture_output=True, check=True)
    return time.perf_counter() - began, 1024 * int(done.stdout.split()[-1])


def resources() -> None:
    """The first use, two threads against one on 8⁴, and a second thread's memory on 16⁴."""
    row("theory", "compiling", "two threads", "memory over the tile's links", heading=True)
    for group in BETA:
        with tempfile.TemporaryDirectory() as cache:
            tiny = f"action={group} n_sb=1 measure.n_meas=20 device=cpu"
            first, second = (_process(tiny, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
        line = f"action={group} lattice.dim=4 measure.n_meas=32 device=cpu"
        one, two = (seconds(run(f"measure {line} n_sb=400 threads={n}")) for n in (1, 2))
        less, more = (_process(f"{line} lattice.size=16 n_sb=2 threads={n}")[1] for n in (1, 2))
        tile = 4 * LANES * flow_of(group, 16).model.size
        row(group, f"{first - second:.0f} s", f"{one / two:.2f}×", f"{(more - less) / tile:.2f}")


def _chains(
    flow: Flow, steps: list[Step], fields: Floats | None = None, seed: int = 0
) -> tuple[Floats, ...]:
    """A tile on each thread: the records, the fields, and the seconds of one thread."""
    program = kernels(flow, steps)

    def tile(first: int) -> tuple[Floats, ...]:
        zero = np.zeros(LANES)
        start = None if fields is None else Trajectories(zero, zero, fields[first : first + LANES])
        began = time.thread_time()
        _, records, end = program.sample(Batch(seed, 0, first, LANES), True, start=start)
        assert end is not None
        return records, end.reshape(LANES, -1), np.array([time.thread_time() - began])

    with ThreadPoolExecutor(THREADS) as pool:
        records, ends, times = zip(*pool.map(tile, range(0, THREADS * LANES, LANES)), strict=True)
    return np.concatenate(records, -1), np.concatenate(ends), np.mean(times)


def _works(flow: Flow, fields: Floats, blocks: int, seed: int) -> tuple[Floats, ...]:
    """The work of each stage for a tiny Δβ, divided by that; the last fields; and the seconds."""
    steps, counter, action = list[Step](), Blocks(flow.update), flow.target
    for _ in range(blocks):  # the record takes as long as the action sum that it stands for
        layers = flow.couplings.between_points(flow.model, Action(1e-4), action, 0, 1)[1:]
        steps += [*layers, Record(flow.model, action), *counter.at(action)]
    records, fields, spent = _chains(flow, steps, fields, seed)
    work = records[:, 1] + records[:, 2] + np.diff(records[:, 0], axis=0, prepend=0) / 1e-4
    return work, fields, spent


def _cost(rounds: list[tuple[Floats, Floats]], window: int) -> snfrun.Estimate:
    """Var w × time for a slow protocol through this β, up to a factor.

    That is the summed autocovariance of a stage's work. It is measured in equilibrium, where one
    chain stands for many trajectories.
    """
    works, seconds = zip(*rounds, strict=True)
    work = np.concatenate(works)
    work -= work.mean()
    lags = [(work[k:] * work[: len(work) - k]).mean(0) for k in range(window)]
    costs = (2 * np.sum(lags, 0) - lags[0]) * sum(seconds) / len(work)
    return snfrun.Estimate(costs.mean(), costs.std(ddof=1) / len(costs) ** 0.5)


def gains() -> None:
    """Error² × time on 8⁴ against the best flow without layers, half-way along a step in β."""
    rivals = {  # with the stages of a round, and those over which the work is correlated
        "heatbath": ("", 400, 20),
        "hybrid": ("update=hybrid update.sweeps=2", 80, 12),
        "layers": (f"n_ab={LAYERS}", 80, 6),
        "layers, fitted": (f"n_ab={LAYERS}", 80, 6),
    }
    row("step", *rivals, "fit", heading=True)
    for group, start, end in (("su2", 2.4, 2.6), ("su3", 6.02, 6.178)):
        step = f"action.beta={end} measure.scan_at=[{start}] measure.relative=true"
        small = f"action={group} lattice.dim=4 lattice.size=4 n_sb=20 n_ab={20 * LAYERS}"
        fitted = run(f"train {small} {step} train=fit measure.n_meas=20")
        at = f"action.beta={(start + end) / 2}"
        flows = {name: flow_of(group, 8, f"{at} {more}") for name, (more, *_) in rivals.items()}
        weights = load_checkpoint(fitted.path.parent).couplings
        flows["layers, fitted"].couplings.load_state_dict(weights)
        flow = flows["heatbath"]
        first = _chains(flow, flow.start(flow.model.chain(flow.target, 300), check=False))[1]
        fields, found = dict.fromkeys(rivals, first), {name: [] for name in rivals}
        for seed in range(1, ROUNDS + 1):  # in turns, so that a busy spell slows all alike
            for name, (_, blocks, _) in rivals.items():
                work, fields[name], spent = _works(flows[name], fields[name], blocks, seed)
                found[name].append((work, spent))
        costs = [_cost(found[name], window) for name, (*_, window) in rivals.items()]
        best = min(costs[:2], key=float)
        gains = (shown(best / cost) if cost is not best else "1" for cost in costs)
        row(f"{group}, {start} to {end}", *gains, f"{fitted.attributes['train_seconds']:.0f} s")


def references() -> None:
    """The experiment `u1_16x16`, and SU(3) on 16⁴ against Boyd et al. (hep-lat/9602007)."""
    row("estimate", "snfrun", "reference", "seconds", heading=True)
    results = run("measure +experiment=u1_16x16")
    charge, truth = results.estimates["charge_squared"], exact.charge_squared(7, 256)
    doubt = marked(results) or (", doubted" if charge.doubt else "")
    row("⟨Q²⟩", shown(charge) + doubt, f"{truth:.4f}", f"{seconds(results):.0f}")
    flow = flow_of("su3", 16, "update=hybrid update.heatbath_every=4")
    steps = flow.start(flow.model.chain(flow.target, 300), check=False)
    steps += Blocks(flow.update).at(flow.target, 100, Record(flow.model, flow.target))
    records, _, spent = _chains(flow, steps)
    means = flow.model.primaries["plaquette"](flow.model.sums(records, flow.target)).mean(0)
    error = means.std(ddof=1) / len(means) ** 0.5
    row("⟨P⟩ at β = 6", with_error(means.mean(), error), "0.593678(24)", f"{spent:.0f}")


def pressure() -> None:
    """The experiment `su3_pressure`. Its figure is the manual's."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.monotonic()
        snfrun.run("solve", "-m", "+experiment=su3_pressure", {"hydra.sweep.dir": folder})
        minutes, report = (time.monotonic() - began) / 60, snfrun.run("report", folder)
        print(f"{report.text}\n\nIt took {minutes:.1f} minutes.")
        shutil.copy(report.files["pressure.png"], ROOT / "docs/figures")


if __name__ == "__main__":
    print_tables(speed, resources, gains, references, pressure)
