"""The flows that `solve` tries for a gauge theory, and what their steps cost."""

from typing import Any

from snfrun.flow.model import Recipe
from snfrun.theories.gauge.groups import Group

# Nanoseconds a link on 8⁴: a start, an action sum, a heatbath, an overrelaxation and a layer.
COSTS = {
    "u1": (2.4, 0.9, 7.4, 3.0, 3.7),
    "su2": (5.1, 2.0, 11.6, 7.8, 8.6),
    "su3": (17.0, 12.8, 62.0, 55.0, 58.0),
}
STAPLES = 0.7  # their share of an overrelaxation there. It goes with dim − 1, as the sum does


def for_group(group: Group, dim: int) -> Recipe:
    start, action, *of_sweeps = COSTS[group.name]
    saved = STAPLES * of_sweeps[1] * (4 - dim) / 3
    heatbath, overrelaxation, layer = (dim * (cost - saved) for cost in of_sweeps)

    def cost_of_sweep(update: dict[str, Any]) -> float:
        return overrelaxation + (heatbath - overrelaxation) / update.get("heatbath_every", 1)

    return Recipe(
        # Overrelaxation keeps the action, so it pays only where slow modes make the variance.
        starts=[{"prior": {"name": "haar"}, "update.heatbath_every": every} for every in (1, 2)],
        second={"update.heatbath_every": 3},
        cost_of_start=dim * start,
        cost_of_sums=dim * action * (dim - 1) / 3,
        cost_of_layers=layer,
        cost_of_sweep=cost_of_sweep,
        layers_a_block=8 if dim == 4 and group.n > 1 else 3,
    )
