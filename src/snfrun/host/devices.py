"""Choosing the device and the backend."""

import os
import re

import torch

from snfrun.errors import InputError
from snfrun.host.resources import whole_number
from snfrun.settings import Config


def _obstacle_to_fused(config: Config, on_gpu: bool) -> str | None:
    if on_gpu:
        return f"its kernels run on the CPU, and device={config.device} is a GPU"
    if config.dtype != "float32":
        return f"its kernels work in float32, not dtype={config.dtype}"
    if config.compile:
        return "compile=true applies to the torch backend"
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return "NUMBA_DISABLE_JIT is set"
    return None


def check_names(config: Config) -> None:
    """The part of the choice that does not depend on the machine."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", config.device):
        raise InputError(f"unknown device {config.device!r}. Valid names: auto, cpu, cuda, cuda:N.")
    obstacle = _obstacle_to_fused(config, config.device.startswith("cuda"))
    if config.backend == "fused" and obstacle:
        raise InputError(f"backend=fused cannot run: {obstacle}. Use backend=torch.")


def choose(config: Config, has_kernels: bool = True) -> tuple[torch.device, str, str | None]:
    """The device, the backend, and the reason if `auto` did not come out as fused.

    `has_kernels` says whether the fused kernels cover the whole flow.
    """
    check_names(config)
    device, gpus = torch.device("cpu"), torch.cuda.device_count()
    if config.device.startswith("cuda") or (
        config.device == "auto" and config.backend != "fused" and gpus
    ):
        local_rank = whole_number("LOCAL_RANK") or whole_number("SLURM_LOCALID") or 0
        index = int(config.device.partition(":")[2] or local_rank % max(gpus, 1))
        if index >= gpus:
            raise InputError(
                f"device={config.device} is not there: torch {torch.__version__} sees {gpus} "
                "CUDA devices. Use device=cpu or device=auto."
            )
        device = torch.device("cuda", index)
    if config.backend != "auto":
        return device, config.backend, None
    obstacle = _obstacle_to_fused(config, device.type == "cuda")
    return device, "torch" if obstacle else "fused", obstacle
