"""Time snfrun and its baselines in one run, and print Markdown tables.

    scripts/benchmark [backends] [threads] [scaling] [memory]

Every case has a process of its own, which gives its peak memory. snfrun's cases go through
its command line, and the time is the one that it writes into its result file.
"""

import contextlib
import io
import json
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import NamedTuple

JOBS = ("evolve", "sample", "train")
BASELINES = {"plain PyTorch": "plain", "normflows": "in_normflows"}


class Cost(NamedTuple):
    nanoseconds: float  # per site and block
    gigabytes: float


def time_snfrun(arguments: list[str], repeats: int) -> float:
    import snfrun
    from snfrun.cli.main import main

    costs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            if main(["train", *arguments, f"hydra.run.dir={folder}"]):
                sys.exit(1)
            results = snfrun.load_results(folder)
        config, facts = results.config, results.attributes
        trained = config["train"]["steps"] * config["train"]["batch_size"] * (config["n_ab"] > 0)
        seconds = facts["train_seconds"] if trained else facts["measure_seconds"]
        updates = config["lattice"]["ns"] * config["lattice"]["nt"] * config["n_sb"]
        costs.append(seconds / (trained or facts["n_meas"]) / updates * 1e9)
    return min(costs)


def work_on(kind: str, *arguments: str) -> None:
    if kind in BASELINES.values():
        import baselines

        nanoseconds = baselines.cost(getattr(baselines, kind), arguments[0])
    else:
        nanoseconds = time_snfrun(list(arguments[1:]), int(arguments[0]))
    unit = 1 if sys.platform == "darwin" else 1024
    print(
        json.dumps([nanoseconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9])
    )


def measure(*arguments: object) -> Cost:
    command = [sys.executable, __file__, "--case", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{arguments} failed:\n{done.stderr}")
    return Cost(*json.loads(done.stdout))


def snfrun_cost(job: str, share: float, *overrides: str, repeats: int = 5) -> Cost:
    """A `share` of 1 is about a second of the fused backend on 16×8."""
    settings = {
        "evolve": ["n_ab=0", f"measure.n_meas={round(300_000 * share)}"],
        "sample": ["train.steps=0", f"measure.n_meas={round(100_000 * share)}"],
        "train": ["train=paper", f"train.steps={max(1, round(4 * share))}", "measure.n_meas=100"],
    }
    return measure("snfrun", repeats, "device=cpu", *settings[job], *overrides)


def row(*cells: object, heading: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if heading:
        print("|---" * len(cells) + "|")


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
        row(f"`{case}`", f"{measure('snfrun', 1, 'device=cpu', *case.split()).gigabytes:.2f} GB")


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--case"]:
        return work_on(*arguments[1:])
    tables = {table.__name__: table for table in (backends, threads, scaling, memory)}
    if not set(arguments) <= set(tables):
        sys.exit(__doc__)
    snfrun_cost("evolve", 0.001)  # compiles the kernels
    for name in arguments or tables:
        print(f"\n{tables[name].__doc__}\n")
        tables[name]()
    return None


if __name__ == "__main__":
    main(sys.argv[1:])
