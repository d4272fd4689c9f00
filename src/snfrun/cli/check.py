"""`snfrun check`: hold every built-in component to exact values, and time the backends."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch

from snfrun.base.errors import InputError
from snfrun.config.compose import composing, typed
from snfrun.config.groups import BUILT_IN, PRIMARY
from snfrun.config.overrides import key_of, normalise
from snfrun.config.parser import Parser
from snfrun.config.sources import Library
from snfrun.flow.model import Case
from snfrun.host import devices
from snfrun.host.progress import progress
from snfrun.schema.settings import Config
from snfrun.selfcheck import KEYS
from snfrun.selfcheck.cases import MAX_SIGMAS, Outcome, all_cases, run_case
from snfrun.selfcheck.facts import facts
from snfrun.selfcheck.timing import speeds
from snfrun.words.notation import describe_run

log = logging.getLogger(__name__)

Outcomes = list[Outcome]  # one for each case


def _config(overrides: Sequence[str]) -> Config:
    """From snfrun's own defaults: a ./conf folder has no say."""
    for override in overrides:
        if key_of(override) not in KEYS:
            raise InputError(f"check does not take {override!r}. It takes {'=, '.join(KEYS)}=.")
    with composing(Library([BUILT_IN])) as composer:
        return typed(composer.compose(PRIMARY, [normalise(override) for override in overrides]))


def _backends(config: Config) -> dict[str, Config]:
    """The fused kernels if they can run, and torch on the device, each by its column's title."""
    devices.check_names(config)
    found = {}
    if config.backend != "torch":
        obstacle = devices.choose(replace(config, backend="auto", device="cpu"))[2]
        if obstacle:
            log.info("Leaving out the fused backend, as %s.", obstacle)
        else:
            found["fused, cpu"] = replace(config, backend="fused", device="cpu")
    if config.backend != "fused":
        device = str(devices.choose(replace(config, backend="torch"))[0])
        found[f"torch, {device}"] = replace(config, backend="torch", device=device)
    return found


def _choice(case: Case) -> str:
    action = case.sections["action"].get("name")
    return f"{case.kind}={case.name}" + (f" of {action}" if action else "")


def _run_cases(title: str, config: Config, cases: list[Case]) -> Outcomes:
    outcomes = []
    with progress(f"Checking {title}", 0, len(cases)) as advance:
        for case in cases:
            outcomes.append(run_case(config, case))
            advance(len(outcomes), _choice(case))
    return outcomes


def _cell(outcomes: list[Outcome]) -> str:
    if any(outcome.faults for outcome in outcomes):
        return "FAILED"
    sigmas = max(outcome.sigmas for outcome in outcomes)
    error = max(outcome.log_z_error for outcome in outcomes)
    remark = " (on torch)" if all(outcome.on_torch for outcome in outcomes) else ""
    return f"ok, {sigmas:.1f}σ, ±{error:.3f}{remark}"


def _component_rows(cases: list[Case], columns: dict[str, Outcomes]) -> list[list[str]]:
    rows = [["component", "dimensions", *columns]]
    for choice in dict.fromkeys(map(_choice, cases)):
        own = [number for number, case in enumerate(cases) if _choice(case) == choice]
        dims = sorted({cases[number].sections["lattice"]["dim"] for number in own})
        cells = [_cell([outcomes[number] for number in own]) for outcomes in columns.values()]
        rows.append([choice, " ".join(map(str, dims)), *cells])
    return rows


def _speed_rows(backends: dict[str, Config], faults: list[str]) -> list[list[str]]:
    rows = [["backend", "trajectories a second", "gradient of a batch"]]
    for title, config in backends.items():
        try:
            rate, seconds = speeds(config)
            rows.append([title, f"{rate:.0f}", f"{1000 * seconds:.0f} ms"])
        except Exception as error:
            rows.append([title, "FAILED", "FAILED"])
            faults.append(f"the timing of {title}: {error!r}")
    return rows


def _print_table(caption: str, rows: list[list[str]]) -> None:
    """In Markdown, padded so that it also reads well as it is."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(f"\n{caption}\n")
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]]:
        print(f"| {' | '.join(map(str.ljust, row, widths))} |", flush=True)


def check(arguments: Sequence[str]) -> int:
    parser = Parser(
        prog="snfrun check",
        description="Hold the built-in theories to exact values on this machine, and time the "
        "backends. It takes about a minute, writes no run folder, and exits with 1 on a mismatch.",
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value", help=", ".join(KEYS))
    config = _config(parser.parse_args(arguments).overrides)
    backends, cases = _backends(config), all_cases()
    logging.getLogger("snfrun.compute").setLevel(logging.WARNING)  # each case would have its say

    known = facts([torch.device(chosen.device) for chosen in backends.values()])
    known["settings"] = " ".join(f"{key}={getattr(config, key)}" for key in KEYS)
    for name, text in known.items():  # first, in case a kernel takes the process down
        print(f"- {name}: {text.replace('=None', '=null')}", flush=True)

    faults: list[str] = []
    speed_rows = _speed_rows(backends, faults)  # this also compiles the kernels
    columns = {title: _run_cases(title, chosen, cases) for title, chosen in backends.items()}
    _print_table(
        f"The largest deviation from an exact value (limit {MAX_SIGMAS:g}σ), "
        "and the largest error of ln Z:",
        _component_rows(cases, columns),
    )
    faults += [
        f"{_choice(case)} on {title} ({case.theory}): {fault}"
        for title, outcomes in columns.items()
        for case, outcome in zip(cases, outcomes, strict=True)
        for fault in outcome.faults
    ]
    _print_table(
        f"Speed at {describe_run(config.as_dict())}, batches of {config.train.batch_size}:",
        speed_rows,
    )
    if faults:
        print("\nFAILED. Do not trust these on this machine, and report all of this output:\n")
        print("\n".join(f"- {fault}" for fault in faults))
        return 1
    print(f"\nAll {len(cases) * len(backends)} cases agree with the exact values.")
    return 0
