"""What all users' theories have in common."""

from snfrun.physics.description import Description
from snfrun.physics.observables import OF_THE_ACTION
from snfrun.theories.scalar.observables import OBSERVABLES

WITHOUT_SYMMETRY = ("phi2", "abs_magnetisation", "abs_susceptibility", "binder")
GROUPS = {"prior": "gaussian", "coupling": "stencil", "update": "hmc"}

DESCRIPTION = Description(
    actions={},
    model="snfrun.theories.custom.model:Custom",
    observables={name: OBSERVABLES[name] for name in WITHOUT_SYMMETRY} | OF_THE_ACTION,
    symbols={},
    defaults={
        **GROUPS,
        "protocol": "adaptive",
        "n_ab": 0,
        "n_sb": 100,
        "measure": {"n_meas": 4000, "pilot_samples": 1000},
    },
    solver_defaults=GROUPS,
    has_kernels=False,
    is_linear=False,
)
