"""Bringing a checkpoint of an earlier format up to date, on reading.

Result files need nothing: each format only adds entries. For configs, see `schema.upgrade`.
"""

from typing import Any

import torch

_COMPONENTS_OF_1 = {
    "prior": ("gaussian", "chain", "free_field"),
    "coupling": ("cnn", "mlp", "stencil"),
    "update": ("heatbath", "metropolis"),
    "protocol": ("linear", "power", "table", "learned"),
}
_COLUMNS_OF_1 = ["phi2", "phi4", "abs_m", "m2", "m4", "action_density"]


def _from_1(content: dict[str, Any]) -> None:
    """Format 2 names the users' components and the averaged columns, and tallies a scan as one."""
    names = {kind: content["config"][kind]["name"] for kind in _COMPONENTS_OF_1}
    content["plugins"] = [f"{k}={n}" for k, n in names.items() if n not in _COMPONENTS_OF_1[k]]
    content["solving"] = {}
    for samples in content["measurement"].values():
        samples["columns"], tallies = _COLUMNS_OF_1, samples["tallies"]
        samples["bins"] = samples["scan_bins"] = samples.pop("blocks")
        stages = [tallies.pop(name) for name in list(tallies) if name.startswith("stage ")]
        if stages:
            counts, log_sums, means = zip(*stages, strict=True)
            tallies["scan"] = [counts[0], torch.stack(log_sums, 1), torch.stack(means, 1)]


def _from_2(content: dict[str, Any]) -> None:
    """Format 3 has fingerprints, keeps a finished measurement, and has larger chunks on a GPU."""
    content["fingerprints"], content["finished"] = {}, {}
    if content["backend"].endswith("cuda") and content["config"]["measure"]["save_configs"]:
        content["measurement"] = {}  # its fields could not be drawn again
    for saved in (content, *content["solving"].get("under_way", {}).values()):
        for name in [name for name in saved.get("measurement", ()) if name.startswith("round ")]:
            del saved["measurement"][name]  # a protocol's pilots are held otherwise, and run again


MIGRATIONS = {1: _from_1, 2: _from_2}  # each changes the content of that format into the next one's
