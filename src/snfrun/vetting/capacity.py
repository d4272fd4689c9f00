"""Refusing a job that the machine cannot hold."""

from dataclasses import replace

import torch

from snfrun.base.errors import InputError
from snfrun.compute.build import build_flow
from snfrun.compute.engine import without_kernels
from snfrun.host import devices, resources
from snfrun.schema.settings import Config
from snfrun.vetting.memory import memory_needs


def _has_kernels(config: Config) -> bool:
    return not without_kernels(config, build_flow(replace(config, n_ab=min(config.n_ab, 1))))


def check_machine(command: str, config: Config) -> str | None:
    """Returns the identity of the GPU that the job will use, if any."""
    may_take_a_gpu = config.device == "auto" and torch.cuda.device_count() > 0
    device = devices.choose(config, _has_kernels(config) if may_take_a_gpu else True)[0]
    needs, limit = memory_needs(command, config), resources.available_bytes()
    if sum(needs.values()) > limit:
        raise InputError(
            f"this run needs about {sum(needs.values()) / 1e9:.3g} GB of memory, and the limit "
            f"here is {limit / 1e9:.3g} GB. Most of it is for {max(needs, key=needs.__getitem__)}."
        )
    return str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else None


def check_devices(gpus: list[str | None]) -> None:
    """`gpus` has an entry for each rank."""
    if any(gpus) and (found := len(set(filter(None, gpus)))) < len(gpus):
        raise InputError(
            f"{len(gpus)} ranks would share {found} GPUs. Start one task a GPU, or use device=cpu."
        )
