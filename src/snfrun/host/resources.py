"""The CPUs and the memory that this process may use."""

import contextlib
import math
import os
from pathlib import Path

CGROUP = Path("/sys/fs/cgroup")


def whole_number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else None


def available_cpus() -> int:
    """By affinity, SLURM, a container's quota and OMP_NUM_THREADS, whichever gives least.

    The workers of a torchrun share the first three.
    """
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cpus = min(cpus, whole_number("SLURM_CPUS_PER_TASK") or cpus)
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, (CGROUP / "cpu.max").read_text().split())
        cpus = min(cpus, math.ceil(quota / period))
    workers, threads = whole_number("LOCAL_WORLD_SIZE") or 1, whole_number("OMP_NUM_THREADS")
    if threads == 1 and workers > 1 and "TORCHELASTIC_RUN_ID" in os.environ:
        threads = None  # torchrun sets this by itself
    return max(1, min(cpus // workers, threads or cpus))


def available_bytes() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if megabytes := whole_number("SLURM_MEM_PER_NODE"):
        limits.append(megabytes * 2**20)
    elif megabytes := whole_number("SLURM_MEM_PER_CPU"):
        cpus = whole_number("SLURM_CPUS_ON_NODE") or whole_number("SLURM_CPUS_PER_TASK") or 1
        limits.append(megabytes * 2**20 * cpus)
    elif megabytes := whole_number("SLURM_MEM_PER_GPU"):
        limits.append(megabytes * 2**20 * (whole_number("SLURM_GPUS_ON_NODE") or 1))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # cgroups 2 and 1
        with contextlib.suppress(OSError, ValueError):
            limits.append(int((CGROUP / name).read_text()))
    return min(limits)
