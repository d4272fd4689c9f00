"""The versions and the machine, for a bug report. No name of a host or a user is among them."""

import contextlib
import platform
import re
from importlib import metadata
from pathlib import Path

import torch

import snfrun
from snfrun.host import resources

LIBRARIES = ("torch", "numpy", "scipy", "numba", "llvmlite", "h5py", "hydra-core")


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def facts(devices: list[torch.device]) -> dict[str, str]:
    found = {
        "snfrun": snfrun.__version__,
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "libraries": ", ".join(f"{name} {metadata.version(name)}" for name in LIBRARIES),
        "CPU": f"{_processor()}, {torch.backends.cpu.get_cpu_capability()}",
        "available": f"{resources.available_cpus()} CPUs, "
        f"{resources.available_bytes() / 1e9:.1f} GB, {torch.cuda.device_count()} GPUs",
    }
    for device in devices:
        if device.type == "cuda":
            card = torch.cuda.get_device_properties(device)
            found[str(device)] = (
                f"{card.name}, {card.total_memory / 1e9:.1f} GB, "
                f"capability {card.major}.{card.minor}, CUDA {torch.version.cuda}"
            )
    return found
