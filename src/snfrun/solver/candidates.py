"""What the two ways of choosing share: the flows that were tried, and the time that is left."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from snfrun.base.errors import InputError
from snfrun.base.text import duration
from snfrun.compute.measure import ERROR_MARGIN
from snfrun.compute.rounding import below_the_floor
from snfrun.schema.settings import Config
from snfrun.solver.pilots import Outcome
from snfrun.solver.wish import Wish

SECOND_SHARE = 0.08  # of the work, for the second flow
PLANNED_SHARE = 0.8  # of the minutes that are left; the run is added to if more remain
LONGEST_STAY = 200_000


class OutOfReachError(InputError):
    """All of solve would take longer than `max_solve_hours`."""


class Evolution(NamedTuple):
    """A flow that needs no training, and that a pilot has tried."""

    settings: dict[str, Any]
    length: int
    outcome: Outcome
    volumes: float = 1.0  # times that of its pilot, which may have had a smaller lattice
    layers: int = 0  # untrained affine blocks to each stochastic one

    def flow(self, wish: Wish, length: int) -> dict[str, Any]:
        return self.settings | wish.of_length(length, self.layers)

    @property
    def variance(self) -> float:
        return self.volumes * self.outcome.variance

    def length_for(self, variance: float) -> int:
        """Var w falls as 1/length."""
        return math.ceil(self.length * self.variance / variance)


class Candidate(NamedTuple):
    config: Config
    outcome: Outcome  # of its last pilot
    work: float

    @property
    def seconds(self) -> float:
        """With the second flow."""
        return self.outcome.seconds((1 + SECOND_SHARE) * self.work, self.config.measure.n_meas)


class Lessons(NamedTuple):
    """What the attempts that failed ask of the next one."""

    least_length: int = 0  # if there is one, no flow is fitted either
    surplus: float = 1.0  # times as many samples as the pilots suggest
    least_stay: int = 0  # of round trips, or to thermalise at the first point of a relative scan


@dataclass(frozen=True)
class Clock:
    wish: Wish
    spent: Callable[[], float]  # the seconds that all pilots and attempts have taken so far

    def planned(self) -> float:
        """The seconds to plan a run for: infinite, unless solve was given minutes."""
        return PLANNED_SHARE * max(0.0, self.wish.seconds - self.spent())

    def allowed(self) -> float:
        return max(0.0, 3600 * self.wish.config.max_solve_hours - self.spent())

    def limit(self) -> str:
        hours = self.wish.config.max_solve_hours
        return f"max_solve_hours={hours:g}, with {duration(self.spent())} spent so far"

    def check(self, tried: Candidate, seconds_of_the_least: float) -> None:
        """Refuse what rounding or `max_solve_hours` does not allow."""
        wish, measure = self.wish, self.wish.config.measure
        unit = wish.config.lattice.volume if measure.target_of.endswith("free_energy") else 1
        if wish.is_for_log_z and wish.seconds == math.inf and tried.outcome.floor > wish.error:
            raise OutOfReachError(below_the_floor(wish.error / unit, tried.outcome.floor / unit))
        if tried.seconds <= (left := self.allowed()):
            return
        remedy = "No reliable result is within that time: try a smaller lattice"
        if left >= seconds_of_the_least and wish.error:
            error = 1.2 * wish.error * math.sqrt(tried.seconds / left) / unit
            remedy = f"Within reach is measure.target_error={error:.2g}"
        raise OutOfReachError(
            f"this would take about {duration(tried.seconds)}, which is over {self.limit()}. "
            f"{remedy}. Or give measure.minutes, or raise that limit."
        )


def stay_and_count(
    outcome: Outcome, stay: int, error: float, least: int, longest: int
) -> tuple[int, int]:
    """For an observable, from a pilot with this stay. Its variance is 1 over all the stays."""
    total = stay * outcome.target_spread * (ERROR_MARGIN / error) ** 2 if error else math.inf
    stay = int(max(stay, min(total / least, longest, LONGEST_STAY)))
    return stay, max(least, math.ceil(min(total / stay, 10**12)))
