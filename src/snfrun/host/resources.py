"""The CPUs and the memory that this process may use."""

import contextlib
import math
import os
from pathlib import Path


def whole_number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else None


def available_cpus() -> int:
    """By affinity, SLURM, OMP_NUM_THREADS and a container's quota, whichever gives least."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [cpus // (whole_number("LOCAL_WORLD_SIZE") or 1)]
    limits += filter(None, map(whole_number, ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS")))
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(math.ceil(quota / period))
    return max(1, min(limits))


def available_bytes() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if megabytes := whole_number("SLURM_MEM_PER_NODE"):
        limits.append(megabytes * 2**20)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
