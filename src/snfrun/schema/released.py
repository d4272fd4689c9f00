"""Names that released files and configs hold, and that belong to one theory."""

from dataclasses import dataclass
from typing import Annotated, Any

from snfrun.base.ranges import Range

RESERVED_NAMES = (  # in a result file, so that no observable of a user's may have them
    r"(delta_)?(log_z(_.*)?|free_energy)|mh_.*|ess|work_mean|work_variance|correlator"
    r"|effective_mass|kappa|a|lam|reliable|pareto_k|n_eff"
)
FIRST_THEORY = "phi4"  # that of a config which names none
FIRST_OBSERVABLE = "phi2"  # every result file without the attribute `samples` has it
SHORT_SCAN, SHORT_SCAN_OVER = "scan_kappa", "kappa"

# The options that a released component has gained since, at the defaults that change nothing.
LATER_OPTIONS: dict[tuple[str, str], dict[str, Any]] = {
    ("action", FIRST_THEORY): {"name": FIRST_THEORY, "field": 0.0, "sextic": 0.0, "seam": 1.0},
}


@dataclass(frozen=True, kw_only=True)
class ShortScan:
    """A key of `measure`."""

    scan_kappa: list[Annotated[float, Range(-100, 100)]] | None = None
