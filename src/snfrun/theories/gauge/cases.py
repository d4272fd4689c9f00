"""The small theories on which `snfrun check` tries the components of the gauge theories."""

import functools

from snfrun.flow.model import Case
from snfrun.theories.gauge import exact
from snfrun.theories.gauge.groups import GROUPS, Group

LATTICE, PLAQUETTES, BLOCKS = {"ns": 2, "nt": 4, "dim": 2}, 8, 12
BETA = {"u1": 1.0, "su2": 2.0, "su3": 4.0}
CHOICES = ("prior", "haar"), ("coupling", "mobius"), ("update", "heatbath"), ("update", "hybrid")


def _exact(group: str, beta: float) -> dict[str, float]:
    return {
        "log_z": exact.log_z(group, beta, PLAQUETTES),
        "plaquette": exact.plaquette(group, beta, PLAQUETTES),
    }


def _case(group: Group, kind: str, name: str) -> Case:
    """The prior has no stochastic blocks, which would wash out its slip, and a nearer target."""
    alone = kind == "prior"
    beta = BETA[group.name] / (3 if alone else 1)
    sections = {
        "lattice": LATTICE,
        "action": {"name": group.name, "beta": beta},
        "n_ab": BLOCKS if kind == "coupling" else 0,
        "n_sb": 0 if alone else BLOCKS,
        "prior": {"name": "haar"},
        "coupling": {"name": "mobius"},
        "update": {"name": name if kind == "update" else "heatbath"},
        "measure": {"n_meas": 10_000 if alone else 1500, "check_samples": 64},
    }
    truth = functools.partial(_exact, group.name, beta)
    return Case(kind, name, f"2D, 2×4 sites, β = {beta:.3g}", sections, truth)


def all_cases() -> list[Case]:
    return [_case(group, *choice) for group in GROUPS.values() for choice in CHOICES]
