"""How far a computation has come, as tensors and plain values: enough to go on from there."""

from dataclasses import dataclass, field
from typing import Any

import torch


@dataclass(kw_only=True)
class Saved:
    protocol: dict[str, torch.Tensor] = field(default_factory=dict)  # empty until it is learned
    optimizer: dict[str, Any] = field(default_factory=dict)
    scheduler: dict[str, Any] = field(default_factory=dict)
    history: torch.Tensor = field(default_factory=lambda: torch.empty(0, 4, dtype=torch.float64))
    measurement: dict[str, Any] = field(default_factory=dict)  # empty once the results are written
    solving: dict[str, Any] = field(default_factory=dict)  # its request, pilots and attempts
    seconds: dict[str, float] = field(default_factory=dict)
