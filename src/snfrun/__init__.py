"""Stochastic normalizing flows for lattice field theory.

The names in `__all__` are the whole public interface. They are imported on first use, so that
the command line starts quickly and reading results does not load torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from snfrun.api.jobs import run
    from snfrun.api.postprocess import combine, load_runs, reweight
    from snfrun.api.sampler import load_flow
    from snfrun.base.errors import InputError
    from snfrun.flow.base import Protocol
    from snfrun.physics.lattice import Lattice
    from snfrun.schema.registry import register
    from snfrun.stats.jackknife import Estimate
    from snfrun.storage.results import Results, load_results
    from snfrun.theories.custom.theory import Theory
    from snfrun.theories.scalar.action import Action
    from snfrun.theories.scalar.bases import Coupling, Prior, Update

__version__ = "0.3.0"
__all__ = [
    "Action",
    "Coupling",
    "Estimate",
    "InputError",
    "Lattice",
    "Prior",
    "Protocol",
    "Results",
    "Theory",
    "Update",
    "combine",
    "load_flow",
    "load_results",
    "load_runs",
    "register",
    "reweight",
    "run",
]

_MODULES = {
    "api.jobs": ("run",),
    "api.sampler": ("load_flow",),
    "base.errors": ("InputError",),
    "flow.base": ("Protocol",),
    "theories.custom.theory": ("Theory",),
    "theories.scalar.bases": ("Coupling", "Prior", "Update"),
    "theories.scalar.action": ("Action",),
    "physics.lattice": ("Lattice",),
    "api.postprocess": ("combine", "load_runs", "reweight"),
    "schema.registry": ("register",),
    "stats.jackknife": ("Estimate",),
    "storage.results": ("Results", "load_results"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"snfrun.{module}"), name)
    raise AttributeError(f"module 'snfrun' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *(name for name in globals() if name.startswith("__"))])
