"""The flows that `solve` tries for φ⁴, and what their steps cost."""

from typing import Any

from snfrun.flow.model import Recipe
from snfrun.theories.scalar.action import Action, ExtendedAction

HEATBATH, LOCAL_HEATBATH, OVERRELAXATION, CLUSTER = 2.5, 3.2, 1.2, 9.0


def _cost_of_sweep(update: dict[str, Any]) -> float:
    if "heatbath_every" not in update:
        return HEATBATH
    sweep = OVERRELAXATION + (LOCAL_HEATBATH - OVERRELAXATION) / update["heatbath_every"]
    return sweep + (CLUSTER / update["cluster_every"] if update.get("cluster_every") else 0)


def _mix(heatbath_every: int, cluster_every: int) -> dict[str, Any]:
    return {"update.heatbath_every": heatbath_every, "update.cluster_every": cluster_every}


def for_action(action: Action | ExtendedAction) -> Recipe:
    # Overrelaxation is accepted less often at a large λ, and clusters matter more.
    # A sextic term bends the potential at φ² = 1 as a λ of 3g does.
    lam = abs(action.lam) + 3 * ExtendedAction(*action).sextic
    mix = _mix(8, 32) if lam < 0.3 else _mix(3, 16) if lam < 3 else _mix(2, 4)
    return Recipe(
        starts=[{"prior": {"name": name}} | mix for name in ("free_field", "single_site")],
        second=_mix(4, 12),
        cost_of_start=4.0,
        cost_of_sums=0.2,
        cost_of_layers=2 * 0.7 + 0.2,
        cost_of_sweep=_cost_of_sweep,
        one_block={"prior": {"name": "free_field"}, "protocol": {"name": "linear"}},
        between_sweeps={"update.cluster_every": 0},  # layers pay where clusters do not
    )
