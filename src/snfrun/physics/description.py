"""What is known of a theory without torch: enough to check a config and to report on a run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from snfrun.physics.observables import Observable


@dataclass(frozen=True, kw_only=True)
class Scale:
    """How the lattice spacing a follows from a coupling. It turns that into a temperature."""

    coupling: str
    low: float  # the range of the coupling in which it holds
    high: float
    log_spacing: Callable[[float], float]  # ln a, in any unit
    critical: Mapping[int, float]  # the coupling at the transition, by N_t
    credit: str


@dataclass(frozen=True, kw_only=True)
class Description:
    # By the name in `action=`: a dataclass of the `action.*` keys, with `check(dim, keys)`.
    actions: Mapping[str, Any]
    model: str  # "module:class" of its `Model`, which is imported when a flow is built
    observables: Mapping[str, Observable]
    symbols: Mapping[str, tuple[str, str]]  # of couplings and coefficients, as text and as TeX
    defaults: Mapping[
        str, Any
    ]  # the top-level keys and the groups, where conf/config.yaml's differ
    solver_defaults: Mapping[str, str]  # the groups that solve starts from
    # The couplings of actions, from their coefficients by name; none if they are no such theories.
    couplings_of: Callable[[dict[str, Any]], dict[str, Any]] = lambda coefficients: {}
    solver_minutes: float | None = 5  # that solve takes at most, if it is given no target
    scales: Mapping[tuple[str, int], Scale] = field(default_factory=dict)  # by action and dimension
    # By the name in `train=`: the keys in which its layers need another budget than conf/ has.
    budgets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    portable_layers: bool = False  # whether they work untrained, and their weights for any n_ab
    longer_flow: str | None = None  # the advice on poor weights, where the usual one misleads
    # For `snfrun export`: a file's name and content, from a saved field and its number.
    export: Callable[[Any, int], tuple[str, bytes]] | None = None
    has_kernels: bool = True
    is_linear: bool = True  # whether the action's coefficients are linear in each coupling
    # For keys that it lacks, in lower case and without underscores: other names of its own keys,
    # and advice by a pattern of names from other conventions.
    aliases: Mapping[str, str] = field(default_factory=dict)
    conventions: Mapping[str, str] = field(default_factory=dict)
