"""The couplings of φ⁴, and how they are named."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from snfrun.base.errors import InputError
from snfrun.base.ranges import Range
from snfrun.physics.description import Description
from snfrun.theories.scalar.observables import OBSERVABLES

Kappa = Annotated[float, Range(-100, 100)]
Lambda = Annotated[float, Range(0, 1000, "with λ < 0 the action has no lower bound")]


@dataclass(frozen=True)
class Phi4:
    kappa: Kappa = 0.2
    lam: Annotated[float, Range(-1000, 1000)] = 0.022
    field: Annotated[float, Range(-100, 100)] = 0.0
    sextic: Annotated[float, Range(0, 1000, "with g < 0 the action has no lower bound")] = 0.0
    seam: Annotated[float, Range(-10, 10)] = 1.0

    def check(self, dim: int, keys: Mapping[str, str]) -> None:
        """`keys` has the key of the config that gave each coupling."""
        if self.sextic > 0 or self.lam > 0:
            return
        if self.lam < 0:
            raise InputError(
                f"{keys['lam']}={self.lam} with {keys['sextic']}=0 leaves the action without a "
                "lower bound. Take λ from 0 to 1000, or a positive action.sextic."
            )
        if abs(self.seam) > 1 and (2 * dim - 1 + abs(self.seam)) * abs(self.kappa) >= 1:
            raise InputError(
                f"{keys['seam']}={self.seam} is too strong for {keys['kappa']}={self.kappa} with "
                f"{keys['lam']}=0: the free field needs ({2 * dim - 1} + |seam|)|κ| < 1."
            )
        if 2 * dim * abs(self.kappa) >= 1:
            raise InputError(
                f"{keys['kappa']}={self.kappa} with {keys['lam']}=0 has no partition function: at "
                f"lattice.dim={dim} the free field needs {2 * dim}|κ| < 1, that is "
                f"|κ| < {1 / (2 * dim):.4g}."
            )


def _couplings_of(path: dict[str, Any]) -> dict[str, Any]:
    on_the_line = np.allclose(path["a"], 1 - 2 * path["lam"], rtol=0, atol=1e-9)
    found = {name: values for name, values in path.items() if name not in ("a", "seam_shift")}
    if "seam_shift" in path:
        found["seam"] = 1 + path["seam_shift"] / np.where(path["kappa"], path["kappa"], np.inf)
    return found if on_the_line else {}


DESCRIPTION = Description(
    actions={"phi4": Phi4},
    model="snfrun.theories.scalar.model:Scalar",
    observables=OBSERVABLES,
    symbols={
        "kappa": ("κ", r"\kappa"),
        "lam": ("λ", r"\lambda"),
        "a": ("r", "r"),
        "field": ("h", "h"),
        "sextic": ("g", "g"),
        "seam": ("seam", r"\mathrm{seam}"),
        "seam_shift": ("κ(seam − 1)", r"\kappa(\mathrm{seam}-1)"),
    },
    couplings_of=_couplings_of,
    defaults={},
    solver_defaults={"prior": "free_field", "coupling": "quartic", "update": "hybrid"},
    solver_minutes=None,
    aliases={"lambda": "lam", "λ": "lam", "κ": "kappa"},
    conventions={
        "beta|β": (
            "For φ⁴, snfrun uses the hopping parameter κ = β/2: set action.kappa to half of your "
            "β. For a gauge theory, add action=u1, action=su2 or action=su3."
        ),
        "m|m0|m0?2|m0?sq(uared?)?|mass(2|sq|squared)?|mu2|musq|g|g0": (
            "snfrun uses action.kappa and action.lam. For Σ [½(∇ϕ)² + ½m²ϕ² + gϕ⁴] in d "
            "dimensions, solve (2d + m²)κ = 1 − 2λ with λ = 4κ²g; for "
            "Σ [(∇ϕ)² + m²ϕ² + gϕ⁴], with λ = κ²g. A term gφ⁶ is action.sextic."
        ),
        "h|j|externalfield": "The external field is action.field, which adds −hφ at each site.",
    },
)
