"""How much memory a job will need."""

import contextlib
from typing import Any

import torch

from snfrun.compute.build import build_model, choice_of
from snfrun.compute.measure import scan_bins
from snfrun.host import devices, resources
from snfrun.schema import registry
from snfrun.schema.settings import Config


def memory_needs(command: str, config: Config) -> dict[str, float]:
    """Rough peak bytes, by the keys that drive them."""
    measure, model, layers = config.measure, build_model(config), 2 * config.n_ab
    weights, hidden = 0, 1
    with torch.device("meta"), contextlib.suppress(NotImplementedError, RuntimeError):
        if layers:  # a user's layer may not build without data; then its weights go uncounted
            layer: Any = model.layers(choice_of(config, "coupling"), 1)[0]
            weights, hidden = sum(p.numel() for p in layer.parameters()), layer.hidden_fields
    threads, sweeps = config.threads or resources.available_cpus(), config.update.get("sweeps", 1)
    training = command != "measure" and layers > 0
    fields, copies_of_weights = 8 + hidden, 3
    if training:
        taped = layers if config.train.gradient == "full" else layers / max(config.n_sb, 1) + 2
        fields += int(taped * (3 + hidden)) + config.n_sb * sweeps
        copies_of_weights = 8 + 3 * threads
    per_site = 64 * threads * fields + 4 * layers + 24 * model.lattice.dim
    shown = bool(measure.save_configs or registry.users("observable"))
    own = model.field_bytes(threads, devices.choose(config)[1] == "fused", training, shown)
    per_sample = 32 + 8 * len(config.scan.at)
    per_sample += (64 if measure.reverse else 0) + (256 if measure.independence_mh else 0)
    needs: dict[str, float] = {
        "lattice.dim, lattice.ns, lattice.nt, n_ab and n_sb": 0 if own else model.size * per_site,
        "lattice.dim, lattice.ns, lattice.nt and threads": own or 0,
        "n_ab and the coupling's size": 4 * weights * layers * copies_of_weights,
        "n_sb, measure.stay and update.sweeps": 300 * config.blocks * sweeps,
    }
    if measure.target_error and measure.pilot_samples:
        needs["measure.max_n_meas"] = per_sample * measure.max_n_meas
    else:
        needs["measure.n_meas"] = per_sample * measure.n_meas
    if training:
        needs["train.batch_size"] = 32 * config.train.batch_size
    if measure.scan:
        needs["n_sb with measure.scan"] = 400 * config.n_sb * scan_bins(max(config.n_sb, 1))
    return needs
