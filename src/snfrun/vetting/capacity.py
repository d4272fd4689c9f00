"""Refusing a job that the machine cannot hold."""

import contextlib

import torch

from snfrun.compute.build import build_component
from snfrun.errors import InputError
from snfrun.host import devices, resources
from snfrun.physics.lattice import Lattice
from snfrun.settings import Config


def _memory_needs(command: str, config: Config) -> dict[str, float]:
    """Rough peak bytes, by the keys that drive them."""
    measure = config.measure
    lattice, layers = Lattice(config.lattice.ns, config.lattice.nt), 2 * config.n_ab
    weights, hidden = 0, 1
    with torch.device("meta"), contextlib.suppress(NotImplementedError, RuntimeError):
        if layers:  # a user's layer may not build without data; then its weights go uncounted
            layer = build_component(config, "coupling", lattice, 0)
            weights, hidden = sum(p.numel() for p in layer.parameters()), layer.hidden_fields
    threads = config.threads or resources.available_cpus()
    training, fields = command == "train" and layers > 0, 8 + hidden
    if training:
        taped = layers if config.train.gradient == "full" else layers / max(config.n_sb, 1) + 2
        fields += int(taped * (3 + hidden)) + config.n_sb * config.update.get("sweeps", 1)
    count = measure.max_n_meas if measure.target_error else measure.n_meas
    return {
        "lattice.ns, lattice.nt, n_ab and n_sb": lattice.volume
        * (64 * threads * fields + 4 * layers),
        "n_ab and the coupling's size": 4 * weights * layers * (8 + 3 * threads if training else 3),
        "train.batch_size": 32 * config.train.batch_size * training,
        "n_sb with measure.scan": 300_000 * config.n_sb * measure.scan,
        "measure.max_n_meas" if measure.target_error else "measure.n_meas": count
        * (32 + 64 * measure.reverse + 256 * measure.independence_mh),
    }


def check_machine(command: str, config: Config) -> str | None:
    """Returns the identity of the GPU that the job will use, if any."""
    device = devices.choose(config)[0]
    needs, limit = _memory_needs(command, config), resources.available_bytes()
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
