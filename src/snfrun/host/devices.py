"""Choosing the device and the backend."""

import functools
import logging
import os
import re
from dataclasses import replace

import torch

from snfrun import theories
from snfrun.base.errors import InputError
from snfrun.host.resources import whole_number
from snfrun.schema.settings import Config

log = logging.getLogger(__name__)

_SLURM_GPUS = ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "SLURM_GPUS_ON_NODE")


def _obstacle_to_fused(config: Config, on_gpu: bool) -> str | None:
    if on_gpu:
        return f"its kernels run on the CPU, and device={config.device} is a GPU"
    if not theories.described(config.theory).has_kernels:
        return f"action={config.theory} has no kernels"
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


@functools.cache
def _say_once(level: int, text: str) -> None:
    """The choice is made when a job is checked, and again when it runs."""
    log.log(level, "%s", text)


def _small_kernel(index: int) -> None:
    torch.ones(2, device=torch.device("cuda", index)).exp().sum().item()


def _gpu_index(config: Config) -> int:
    if ":" in config.device:
        return int(config.device.partition(":")[2])
    local_rank = whole_number("LOCAL_RANK") or whole_number("SLURM_LOCALID") or 0
    return local_rank % max(torch.cuda.device_count(), 1)


def _fault(index: int) -> str | None:
    """Why a GPU cannot be used. torch also counts those whose driver or card is too old."""
    if index >= (count := torch.cuda.device_count()):
        return f"torch {torch.__version__} sees {count} CUDA devices"
    try:
        _small_kernel(index)
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        return f"a small kernel fails on cuda:{index}: {cause}"
    return None


def _device(config: Config, has_kernels: bool) -> torch.device:
    cpu = torch.device("cpu")
    if config.device == "cpu" or config.backend == "fused":
        return cpu
    if config.device == "auto":
        from_slurm = any(os.environ.get(name) for name in _SLURM_GPUS)
        if os.environ.get("SLURM_GPUS_ON_NODE") == "0":
            from_slurm = False
        if not from_slurm and not torch.cuda.device_count():
            return cpu
        fused = config.backend == "auto" and not _obstacle_to_fused(config, on_gpu=False)
        if fused and has_kernels and not from_slurm:
            _say_once(logging.INFO, "Using the fused CPU kernels. For the GPU, add device=cuda.")
            return cpu
    index = _gpu_index(config)
    if (fault := _fault(index)) is None:
        return torch.device("cuda", index)
    if config.device != "auto":
        raise InputError(
            f"device={config.device} cannot be used: {fault}. Use device=cpu or device=auto."
        )
    _say_once(logging.WARNING, f"Using the CPU, as {fault}.")
    return cpu


def keeping_the_gpu(config: Config, begun_on: str) -> Config:
    """A run that began on a GPU goes on there, so that its random numbers stay the same."""
    automatic = config.device == "auto" and config.backend == "auto"
    if automatic and begun_on.endswith("cuda") and torch.cuda.device_count():
        return replace(config, backend="torch")
    return config


def choose(config: Config, has_kernels: bool = True) -> tuple[torch.device, str, str | None]:
    """The device, the backend, and the reason if `auto` did not come out as fused.

    `has_kernels` says whether the fused kernels cover the whole flow. If they do, `auto` takes a
    GPU only when SLURM gave the job one.
    """
    check_names(config)
    device = _device(config, has_kernels)
    if config.backend != "auto":
        return device, config.backend, None
    obstacle = _obstacle_to_fused(config, device.type == "cuda")
    return device, "torch" if obstacle else "fused", obstacle
