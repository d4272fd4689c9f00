"""One component on one small lattice, measured as a run would and compared with exact values."""

import contextlib
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from snfrun import theories
from snfrun.compute.analysis import Analysis
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.measure import Measurement
from snfrun.compute.prepare import prepare
from snfrun.config import values
from snfrun.flow.flow import Flow
from snfrun.flow.model import Case
from snfrun.schema import registry
from snfrun.schema.settings import Config, volume_of

MAX_SIGMAS = 5.0  # with normal errors, one of 550 comparisons exceeds it in 3 of 10⁴ checks
MAX_ERROR = 0.1  # of ln Z, and relative for an observable: a slip must not hide in its own noise
ROUNDING = 1e-5  # of float32, for each site
SITES = {"fused": 2_000_000, "torch": 400_000}  # samples × volume
LEAST_SAMPLES = 5000
DISPLACEMENT = (
    0.15  # Σ_x (change of the field)² that the random weights of the coupling layers cause
)


@dataclass
class Outcome:
    sigmas: float = 0.0  # the largest deviation
    log_z_error: float = 0.0
    on_torch: bool = False  # whether the fused backend had no kernel for the component
    faults: list[str] = field(default_factory=list)


def all_cases() -> list[Case]:
    models = dict.fromkeys(map(registry.model_of, theories.ACTIONS))
    return [case for model in models for case in model.cases()]


def _config(base: Config, case: Case) -> Config:
    tree = base.as_dict() | case.sections
    tree["measure"] = (
        base.as_dict()["measure"]
        | {
            "n_meas": max(SITES[base.backend] // volume_of(tree["lattice"]), LEAST_SAMPLES),
            "reverse": case.kind in ("coupling", "update"),  # only these have an inverse
            "thermalisation": 12,
        }
        | case.sections.get("measure", {})
    )
    return values.parse(tree)


@torch.no_grad()
def _disturb(flow: Flow, seed: int) -> None:
    """Random weights: as large as leaves the flow usable. Any weights give exact results."""
    generator = torch.Generator().manual_seed(seed)
    if flow.model.description.portable_layers:  # their first guess is far from the identity
        flow.weights.copy_(0.2 * torch.randn(flow.weights.shape, generator=generator))
        return
    fields = 0.7 * torch.randn(64, *flow.lattice.shape, generator=generator)
    change, initial = torch.randn(flow.weights.shape, generator=generator), flow.weights.clone()

    def transformed() -> torch.Tensor:
        moved = fields
        for layer in flow.couplings:
            moved = layer(moved)[0]
        return moved

    before = transformed()
    for attempt in range(100):
        flow.weights.copy_(initial + 0.85**attempt * change)
        if (transformed() - before).square().sum() / len(fields) < DISPLACEMENT:
            return


def _compare(estimates: dict[str, Any], expected: dict[str, float], volume: int) -> Outcome:
    outcome = Outcome()
    if "log_z_bar" in estimates:
        expected["log_z_bar"] = expected["log_z"]
    for name, truth in expected.items():
        value, error = estimates[name].value, estimates[name].error
        is_log_z = "log_z" in name
        if is_log_z:
            error = max(error, ROUNDING * volume)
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
        outcome = _compare(estimates, case.exact(), flow.lattice.volume)
        return replace(outcome, on_torch=f"{case.kind}={case.name}" in engine.on_torch)
    except Exception as error:
        return Outcome(faults=[f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"])
