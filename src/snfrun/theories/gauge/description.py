"""The coupling of the gauge theories, how it is named, and their defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

from snfrun.base.errors import InputError
from snfrun.base.ranges import Range
from snfrun.physics.description import Description
from snfrun.theories.gauge import nersc
from snfrun.theories.gauge.observables import OBSERVABLES
from snfrun.theories.gauge.scale import SCALES

Beta = Annotated[float, Range(0, 10**6, "β = 2N/g², and the heatbath needs β ≥ 0")]


class _Wilson:
    def check(self, dim: int, keys: Mapping[str, str]) -> None:
        if dim < 2:
            raise InputError(
                f"lattice.dim={dim} has no plaquettes, so a gauge theory has no action there. "
                "Use lattice.dim=2, 3 or 4."
            )


@dataclass(frozen=True)
class U1(_Wilson):
    beta: Beta = 2.0


@dataclass(frozen=True)
class SU2(_Wilson):
    beta: Beta = 2.4


@dataclass(frozen=True)
class SU3(_Wilson):
    beta: Beta = 6.0


_GROUPS = {"prior": "haar", "coupling": "mobius", "update": "heatbath"}

DESCRIPTION = Description(
    actions={"u1": U1, "su2": SU2, "su3": SU3},
    model="snfrun.theories.gauge.model:Gauge",
    observables=OBSERVABLES,
    symbols={"beta": ("β", r"\beta")},
    couplings_of=lambda path: {"beta": path["beta"]},
    defaults={
        **_GROUPS,
        "lattice": {"ns": 8, "nt": 8},
        "n_ab": 0,
        "n_sb": 1000,
        "measure": {"n_meas": 1000, "pilot_samples": 500, "check_samples": 64},
    },
    solver_defaults=_GROUPS | {"update": "hybrid"},
    budgets={
        "quick": {"steps": 60, "batch_size": 16, "lr": 0.02, "patience": 10},
        "fit": {"steps": 5, "batch_size": 64, "knots": 1},
    },
    scales=SCALES,
    portable_layers=True,
    longer_flow=(
        "Raise n_sb, or in a scan measure.scan_blocks: Var w falls as 1/blocks, and grows with the "
        "volume. Layers shorten the way: update=heatbath, with n_ab three times n_sb."
    ),
    export=nersc.file_of,
    aliases={"β": "beta"},
    conventions={
        "kappa|κ|lam|lambda|λ|field|sextic|seam": (
            "That is a coupling of action=phi4. A gauge theory has action.beta alone."
        ),
        "g|g0|g0?2|g0?sq(uared)?": "Set action.beta to 2N/g² for SU(N), or to 1/g² for U(1).",
        "n|nc|ncolou?rs?|group": "The group is chosen by action=u1, action=su2 or action=su3.",
    },
)
