"""The small theories on which `snfrun check` tries the components of φ⁴."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from snfrun.flow.model import Case
from snfrun.flow.protocols import PROTOCOLS
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar import exact

BLOCKS = 6

# Where the defaults would leave a part of a component unused, are missing, or take long.
OPTIONS: dict[str, dict[str, Any]] = {
    "prior=chain": {"kappa": 0.02, "thermalisation": 10},
    "update=hybrid": {"heatbath_every": 2, "cluster_every": 3},
    "protocol=table": {"fractions": [(stage / BLOCKS) ** 0.8 for stage in range(1, BLOCKS + 1)]},
    "protocol=learned": {"rounds": 2, "samples": 1000},
}


class Theory(NamedTuple):
    lattice: Lattice
    kappa: float
    lam: float
    terms: Mapping[str, Any] = {}


THEORIES = (
    Theory(Lattice(2, 8, dim=1), 0.35, 0.5),
    Theory(Lattice(2, 4, dim=2), 0.2, 0.4),
    Theory(Lattice(2, 2, dim=3), 0.12, 0.6),
    Theory(Lattice(6, 4, dim=2), 0.12, 0.0),
    Theory(Lattice(4, 2, dim=4), 0.04, 0.0),
    Theory(Lattice(2, 4, dim=2), 0.15, -0.1, {"field": 0.2, "sextic": 0.1, "seam": -1}),
)


def _exact(shape: tuple[int, ...], action: dict[str, Any], chain: bool) -> dict[str, float]:
    found = exact.exact_values(shape, **action)
    if chain:
        start = exact.log_z(shape, OPTIONS["prior=chain"]["kappa"], 1.0, 0.0)
        found["delta_log_z"] = found.pop("log_z") - start
    return found


def _case(kind: str, name: str, theory: Theory) -> Case:
    """A prior has no stochastic blocks, which would wash out its slip, so its target is nearer."""
    lattice, kappa, lam, terms = theory
    kappa = kappa / 2 if kind == "prior" else kappa
    action = {"kappa": kappa, "lam": lam, **terms}
    sections = {
        "lattice": vars(lattice),
        "action": action,
        "n_ab": int(kind == "coupling"),
        "n_sb": 0 if kind == "prior" else BLOCKS,
        kind: {"name": name, **OPTIONS.get(f"{kind}={name}", {})},
    }
    words = f"{lattice.dim}D, {'×'.join(map(str, lattice.shape))} sites, κ = {kappa}, λ = {lam}"
    words += "".join(f", {term} = {value}" for term, value in terms.items())
    truth = functools.partial(_exact, lattice.shape, action, name == "chain")
    return Case(kind, name, words, sections, truth)


def all_cases(components: Mapping[str, Mapping[str, Any]]) -> list[Case]:
    return [
        _case(kind, name, theory)
        for kind, named in {**components, "protocol": PROTOCOLS}.items()
        for name, component in named.items()
        for theory in THEORIES
        if theory.lattice.dim in component.lattice_dims
    ]
