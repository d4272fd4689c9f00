"""Time snfrun and its baselines in one run, and print Markdown tables.

    scripts/benchmark [backends] [threads] [scaling] [memory] [long]
                      [operations] [dimensions] [updates]

Every case has a process of its own, which gives its peak memory. snfrun's cases go through
its command line, and the time is the one that it writes into its result file.
The last three tables come from operations.py and steps.py.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from common import row, run, seconds

JOBS = ("evolve", "sample", "train")
BASELINES = {"plain PyTorch": "plain", "normflows": "in_normflows"}
# Each gets a process too: a child's peak memory starts at its parent's.
ELSEWHERE = {"operations": "operations.py", "dimensions": "steps.py", "updates": "steps.py"}


class Cost(NamedTuple):
    nanoseconds: float  # per site and block
    gigabytes: float


def time_snfrun(arguments: list[str], repeats: int) -> float:
    costs = []
    for _ in range(repeats):
        results = run(" ".join(["train", *arguments]))
        config, facts = results.config, results.attributes
        trained = config["train"]["steps"] * config["train"]["batch_size"] * (config["n_ab"] > 0)
        spent = facts["train_seconds"] if trained else facts["measure_seconds"]
        updates = config["lattice"]["ns"] * config["lattice"]["nt"] * config["n_sb"]
        costs.append(spent / (trained or facts["n_meas"]) / updates * 1e9)
    return min(costs)


def time_phases(line: str) -> list[float]:
    """The seconds of the protocol's pilots, of measuring, and of all the rest."""
    run("measure n_ab=0 n_sb=1 measure.n_meas=20")  # imports and loads what any run needs
    began = time.perf_counter()
    results = run(f"measure {line}")
    rest = time.perf_counter() - began - seconds(results)
    return [results.attributes["protocol_seconds"], results.attributes["measure_seconds"], rest]


def work_on(kind: str, *arguments: str) -> None:
    if kind in BASELINES.values():
        import baselines

        times = [baselines.cost(getattr(baselines, kind), arguments[0])]
    elif kind == "phases":
        times = time_phases(arguments[0])
    else:
        times = [time_snfrun(list(arguments[1:]), int(arguments[0]))]
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([*times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9]))


def in_a_process(*arguments: object) -> list[float]:
    """The times of a case, then its peak memory."""
    command = [sys.executable, __file__, "--case", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{arguments} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def measure(*arguments: object) -> Cost:
    return Cost(*in_a_process(*arguments))


def snfrun_cost(job: str, share: float, *overrides: str, repeats: int = 5) -> Cost:
    """A `share` of 1 is about a second of the fused backend on 16×8."""
    settings = {
        "evolve": ["n_ab=0", f"measure.n_meas={round(300_000 * share)}"],
        "sample": ["train.steps=0", f"measure.n_meas={round(100_000 * share)}"],
        "train": ["train=paper", f"train.steps={max(1, round(4 * share))}", "measure.n_meas=100"],
    }
    return measure("snfrun", repeats, *settings[job], *overrides)


def backends() -> None:
    """16×8, 24 blocks: ns per site and block, speed against plain PyTorch, and peak memory."""
    cases: dict[str, Callable[[str], Cost]] = {
        "plain PyTorch": lambda job: measure("plain", job),
        "`backend=fused`": lambda job: snfrun_cost(job, 1, "backend=fused"),
        "`backend=torch`": lambda job: snfrun_cost(job, 0.04, "backend=torch", repeats=3),
        "`compile=true`": lambda job: snfrun_cost(job, 0.04, "compile=true", repeats=2),
        "normflows": lambda job: measure("in_normflows", job),
    }
    # Job by job, so that the two sides of a ratio are timed moments apart.
    costs = {job: {name: case(job) for name, case in cases.items()} for job in JOBS}
    row("", *JOBS, heading=True)
    for name in cases:
        pairs = ((costs[job][name], costs[job]["plain PyTorch"].nanoseconds) for job in JOBS)
        row(name, *(f"{t:.3g} ns, {base / t:.1f}×, {gb:.2f} GB" for (t, gb), base in pairs))


def threads() -> None:
    """The fused backend: the speed of two threads against one."""
    row(*JOBS, heading=True)
    pairs = ([snfrun_cost(job, 1, f"threads={n}").nanoseconds for n in (1, 2)] for job in JOBS)
    row(*(f"{one / two:.2f}×" for one, two in pairs))


def scaling() -> None:
    """The fused backend: ns per site and block, and the ratio to the first row."""
    row("lattice", "blocks", *JOBS, heading=True)
    first: list[float] = []
    for ns, nt, blocks in ((16, 8, 24), (128, 128, 24), (16, 8, 500)):
        share = 16 * 8 * 24 / (ns * nt * blocks)
        size = [f"lattice.ns={ns}", f"lattice.nt={nt}", f"n_sb={blocks}"]
        batch = f"train.batch_size={max(8000 * share // 64 * 64, 128):.0f}"
        costs = [
            snfrun_cost(
                job, share, *size, f"n_ab={blocks * (job != 'evolve')}", batch, repeats=3
            ).nanoseconds
            for job in JOBS
        ]
        first = first or costs
        cells = (f"{t:.3g} ns, {t / base:.2f}" for t, base in zip(costs, first, strict=True))
        row(f"{ns}×{nt}", blocks, *cells)


def memory() -> None:
    """The fused backend: peak memory of large runs."""
    row("run", "peak", heading=True)
    for case in (
        "+experiment=phi4_64x8 train=paper n_ab=48 n_sb=48 train.steps=2 measure.n_meas=1e4",
        "n_ab=0 measure.n_meas=1e7",
    ):
        row(f"`{case}`", f"{measure('snfrun', 1, *case.split()).gigabytes:.2f} GB")


def long() -> None:
    """Long protocols on 16×8, each against the plain run above it: time and peak memory."""
    row("run", "pilots", "measuring", "set-up and writing", "in all", "peak", heading=True)
    for plain, extra in (
        ("n_sb=1e5 measure.n_meas=128", "protocol=adaptive"),
        ("n_sb=2000 measure.n_meas=2000", "measure.scan=true"),
    ):
        base = None
        for line in (plain, f"{plain} {extra}"):
            *phases, peak = in_a_process("phases", f"n_ab=0 {line}")
            total = sum(phases)
            base = base or (total, peak)
            cells = f"{total:.1f} s, {total / base[0]:.2f}", f"{peak:.2f} GB, {peak / base[1]:.2f}"
            row(f"`{line}`", *(f"{phase:.1f} s" for phase in phases), *cells)


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--case"]:
        return work_on(*arguments[1:])
    tables = {table.__name__: table for table in (backends, threads, scaling, memory, long)}
    if not set(arguments) <= {*tables, *ELSEWHERE}:
        sys.exit(__doc__)
    snfrun_cost("evolve", 0.001)  # compiles the kernels
    for name in arguments or [*tables, *ELSEWHERE]:
        if name in ELSEWHERE:
            script = Path(__file__).with_name(ELSEWHERE[name])
            subprocess.run([sys.executable, script, name], check=True)
        else:
            print(f"\n{tables[name].__doc__}\n")
            tables[name]()
    return None


if __name__ == "__main__":
    main(sys.argv[1:])
