"""One component on one small lattice, measured as a run would and compared with exact values."""

import contextlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from snfrun import registry
from snfrun.compute.analysis import Analysis
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.measure import Measurement
from snfrun.compute.prepare import prepare
from snfrun.config import values
from snfrun.flow.flow import Flow
from snfrun.physics.lattice import Lattice
from snfrun.selfcheck import exact
from snfrun.settings import Config

MAX_SIGMAS = 5.0  # with normal errors, one of 550 comparisons exceeds it in 3 of 10⁴ checks
MAX_ERROR = 0.1  # of ln Z, and relative for an observable: a slip must not hide in its own noise
ROUNDING = 1e-5  # of float32, for each site
SITES = {"fused": 2_000_000, "torch": 400_000}  # samples × volume
LEAST_SAMPLES = 5000
BLOCKS = 6
DISPLACEMENT = 0.15  # Σ_x (change of φ)² that the random weights of the coupling layers cause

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

    def __str__(self) -> str:
        shape = "×".join(map(str, self.lattice.shape))
        return f"{self.lattice.dim}D, {shape} sites, κ = {self.kappa}, λ = {self.lam}"


THEORIES = (
    Theory(Lattice(2, 8, dim=1), 0.35, 0.5),
    Theory(Lattice(2, 4, dim=2), 0.2, 0.4),
    Theory(Lattice(2, 2, dim=3), 0.12, 0.6),
    Theory(Lattice(6, 4, dim=2), 0.12, 0.0),
    Theory(Lattice(4, 2, dim=4), 0.04, 0.0),
)


class Case(NamedTuple):
    kind: str
    name: str
    theory: Theory

    @property
    def choice(self) -> str:
        return f"{self.kind}={self.name}"


@dataclass
class Outcome:
    sigmas: float = 0.0  # the largest deviation
    log_z_error: float = 0.0
    on_torch: bool = False  # whether the fused backend had no kernel for the component
    faults: list[str] = field(default_factory=list)


def all_cases() -> list[Case]:
    """A prior has no stochastic blocks to bridge the gap, so its target is nearer."""
    return [
        Case(kind, name, theory._replace(kappa=theory.kappa / 2) if kind == "prior" else theory)
        for kind in registry.KINDS
        for name, component in registry.built_in(kind).items()
        for theory in THEORIES
        if theory.lattice.dim in component.lattice_dims
    ]


def _config(base: Config, case: Case) -> Config:
    lattice, kappa, lam = case.theory
    measure = replace(
        base.measure,
        n_meas=max(SITES[base.backend] // lattice.volume, LEAST_SAMPLES),
        reverse=case.kind in ("coupling", "update"),  # only these have an inverse
        thermalisation=12,
    )
    tree = replace(base, measure=measure).as_dict()
    tree["n_ab"] = 1 if case.kind == "coupling" else 0
    tree["n_sb"] = 0 if case.kind == "prior" else BLOCKS  # they would wash out a prior's slip
    tree["lattice"] = {"ns": lattice.ns, "nt": lattice.nt, "dim": lattice.dim}
    tree["action"] = {"kappa": kappa, "lam": lam}
    tree[case.kind] = {"name": case.name, **OPTIONS.get(case.choice, {})}
    return values.parse(tree)


@torch.no_grad()
def _disturb(flow: Flow, seed: int) -> None:
    """Random weights: as large as leaves the flow usable. Any weights give exact results."""
    generator = torch.Generator().manual_seed(seed)
    fields = 0.7 * torch.randn(64, *flow.lattice.shape, generator=generator)
    change, initial = torch.randn(flow.weights.shape, generator=generator), flow.weights.clone()

    def transformed() -> torch.Tensor:
        phi = fields
        for layer in flow.couplings:
            phi = layer(phi)[0]
        return phi

    before = transformed()
    for attempt in range(100):
        flow.weights.copy_(initial + 0.85**attempt * change)
        if (transformed() - before).square().sum() / len(fields) < DISPLACEMENT:
            return


def _compare(estimates: dict[str, Any], flow: Flow, theory: Theory) -> Outcome:
    shape, outcome = theory.lattice.shape, Outcome()
    expected = exact.exact_values(shape, theory.kappa, theory.lam)
    if flow.prior.log_z0 is None:
        expected["delta_log_z"] = expected.pop("log_z") - exact.log_z(shape, *flow.prior.action)
    if "log_z_bar" in estimates:
        expected["log_z_bar"] = expected["log_z"]
    for name, truth in expected.items():
        value, error = estimates[name].value, estimates[name].error
        is_log_z = "log_z" in name
        if is_log_z:
            error = max(error, ROUNDING * theory.lattice.volume)
            outcome.log_z_error = max(outcome.log_z_error, error)
        sigmas = abs(value - truth) / error
        outcome.sigmas = max(outcome.sigmas, sigmas)
        found = f"{name} = {value:.5f} ± {error:.5f}, exact {truth:.5f}"
        if not sigmas <= MAX_SIGMAS:
            outcome.faults.append(f"{found}: off by {sigmas:.1f}σ")
        elif error > MAX_ERROR * (1 if is_log_z else truth):
            outcome.faults.append(f"{found}: the error is too large")
    return outcome


def run_case(base: Config, case: Case) -> Outcome:
    """`base` names the backend and the device. A crash is a fault like any other."""
    try:
        config, hook = _config(base, case), Hook()
        flow = build_flow(config)
        if config.n_ab:
            _disturb(flow, config.seed)
        with contextlib.closing(Engine(config, flow)) as engine:
            prepare(engine, hook, training=False)
            estimates = Analysis(engine, Measurement(engine, hook).take()).content["estimates"]
        outcome = _compare(estimates, flow, case.theory)
        return replace(outcome, on_torch=case.choice in engine.on_torch)
    except Exception as error:
        return Outcome(faults=[f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"])
