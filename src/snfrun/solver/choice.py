"""The rule by which a flow is chosen. docs/solve.md says it in words."""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from snfrun.base.errors import InputError, RunError
from snfrun.base.text import duration
from snfrun.compute.build import build_model
from snfrun.compute.measure import ERROR_MARGIN
from snfrun.compute.rounding import below_the_floor
from snfrun.host.signals import InterruptedRunError
from snfrun.schema import registry
from snfrun.schema.settings import Config
from snfrun.solver import cost
from snfrun.solver.pilots import Outcome, Pilots
from snfrun.solver.wish import Wish, changed, solver_groups

log = logging.getLogger(__name__)

SHORTEST, MOST_BLOCKS, LONGEST = 32, 10**5, 10**6  # sweeps; beyond 10⁵, a block holds several
VARIANCE = 0.2  # of the work: the ESS is then 0.8, and the errors can be trusted
LEAST_SAMPLES, MANY_SAMPLES = 2000, 10**6
PILOT_SAMPLES, SIZING_SAMPLES, SECOND_SAMPLES = 128, 320, 200
SIZING_SHARE, FIT_SHARE, SECOND_SHARE, STAY_SHARE = 0.02, 0.1, 0.08, 0.25
LONGEST_SIZING, LONGEST_FIT = 4e9, 1e12  # in counted work: about two seconds, and ten minutes
FIT_SHORTENS = 12  # an evolution, when a fitted block stands before each of its sweeps


class OutOfReachError(InputError):
    """All of solve would take longer than `max_solve_hours`."""


class Evolution(NamedTuple):
    """A pure evolution whose Var w is about 1, or less."""

    settings: dict[str, Any]
    length: int
    outcome: Outcome

    def length_for(self, variance: float) -> int:
        """Var w falls as 1/length."""
        return max(SHORTEST, math.ceil(self.length * self.outcome.variance / variance))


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


def _of_length(sweeps: int) -> dict[str, Any]:
    per_block = math.ceil(min(sweeps, LONGEST) / MOST_BLOCKS)
    return {"n_sb": min(sweeps, LONGEST) // per_block, "update.sweeps": per_block}


def _unconstrained(wish: Wish) -> Wish:
    """The same theory, with none of the user's choice of flow."""
    flow: dict[str, Any] = {"n_ab": 0, "measure.scan_blocks": None}
    for kind in ("prior", "update", "protocol"):
        name = solver_groups(wish.config.theory)[kind]
        flow[kind] = registry.defaults(kind, name, wish.config.theory)
    return Wish(changed(wish.config, flow), frozenset())


class Chooser:
    def __init__(
        self, wish: Wish, pilots: Pilots, lessons: Lessons, spent: Callable[[], float]
    ) -> None:
        """`spent` gives the seconds that all pilots and attempts have taken so far."""
        self.wish, self.pilots, self.lessons, self.spent = wish, pilots, lessons, spent
        self.recipe = build_model(wish.config).recipe()

    def _seconds_left(self) -> float:
        return max(0.0, 3600 * self.wish.config.max_solve_hours - self.spent())

    def _limit_in_words(self) -> str:
        hours = self.wish.config.max_solve_hours
        return f"max_solve_hours={hours:g}, with {duration(self.spent())} spent so far"

    def _lengthen(self, wish: Wish, settings: dict[str, Any], length: int) -> Evolution:
        """One pilot, which also moves the knots of the protocol."""
        config = wish.granted(settings | _of_length(length) | {"protocol.rounds": 2})
        outcome = self.pilots.run(changed(config, {"n_ab": 0}), PILOT_SAMPLES)
        knots = outcome.knots and [float(f"{knot:.4g}") for knot in outcome.knots]
        return Evolution(
            settings | {"protocol.knots": knots, "protocol.rounds": 0}, length, outcome
        )

    def _evolution(self, wish: Wish) -> Evolution:
        """The best of the rival priors, lengthened until Var w is below 1."""
        rivals = []
        for start in self.recipe.starts:
            short = self._lengthen(wish, start | {"protocol.samples": 64}, SHORTEST)
            rivals.append(self._lengthen(wish, short.settings, 4 * SHORTEST))
        best = min(rivals, key=lambda rival: rival.outcome.variance)
        while best.outcome.variance > 1 and wish.is_free("n_sb"):
            self._check_within_sight(wish, best)
            factor = min(max(1.5 * best.outcome.variance, 2), 4)
            best = self._lengthen(wish, best.settings, int(best.length * factor))
        return best

    def _check_within_sight(self, wish: Wish, evolution: Evolution) -> None:
        """Give up early, with a wide margin, as a short pilot says little about a long flow."""
        needed = evolution.length_for(VARIANCE)
        work = cost.of_trajectory(wish.granted(evolution.settings | _of_length(evolution.length)))
        work *= LEAST_SAMPLES * needed / evolution.length
        seconds = evolution.outcome.seconds(work, LEAST_SAMPLES)
        too_slow = evolution.length > 4 * SHORTEST and seconds > 4 * self._seconds_left()
        if too_slow or 2 * evolution.length > LONGEST:
            raise OutOfReachError(
                f"no reliable ln Z is within reach here: it would take about {needed:.1g} sweeps a "
                f"trajectory (the most is {LONGEST:.0g}) and {duration(seconds)} in all "
                f"({self._limit_in_words()}). Try a smaller lattice."
            )

    def _needed(self, spread: float) -> int:
        return math.ceil(
            self.lessons.surplus * spread * (ERROR_MARGIN / self.wish.log_z_error) ** 2
        )

    def _sized(self, flow: dict[str, Any], spread: float) -> Config:
        """With enough trajectories for the error, and a stay for the observables."""
        wish, measure, n_sb = self.wish, self.wish.config.measure, self.wish.granted(flow).n_sb
        count = min(max(self._needed(spread), LEAST_SAMPLES), measure.max_n_meas)
        sizes: dict[str, Any] = {
            "measure.n_meas": max(count, measure.save_configs),
            "measure.pilot_samples": 0,
            "measure.stay": min(int(STAY_SHARE * n_sb), LONGEST // len(wish.config.points)),
            "measure.thermalisation": max(measure.thermalisation, n_sb),
        }
        if wish.is_free("measure.n_meas") and not measure.target_error:
            sizes["measure.target_error"] = wish.log_z_error / wish.config.lattice.volume
        elif measure.target_error and not wish.is_free("measure.n_meas"):
            # The user's count is then the least, and the measurement itself finds the rest.
            sizes["measure.pilot_samples"] = max(SIZING_SAMPLES, count // 50)
        return wish.granted(flow | sizes)

    def _tried(self, flow: dict[str, Any], guess: float, to_beat: float = math.inf) -> Candidate:
        """A larger pilot measures the variance that was only guessed so far.

        It takes a small share of the run's work, or of the work that the flow has to beat.
        """
        config = self._sized(flow, guess)
        work = min(SIZING_SHARE * min(self._work(config, guess), to_beat), LONGEST_SIZING)
        samples = max(SIZING_SAMPLES, min(int(work / cost.of_trajectory(config)), MANY_SAMPLES))
        outcome = self.pilots.run(config, samples)
        config = self._sized(flow, outcome.spread)
        return Candidate(config, outcome, self._work(config, outcome.spread))

    def _work(self, config: Config, spread: float) -> float:
        """What the error asks for, even beyond `measure.max_n_meas`."""
        if not config.measure.target_error:
            return cost.of_run(config, config.measure.n_meas)
        return cost.of_run(config, max(config.measure.n_meas, self._needed(spread)))

    def _annealed(self, evolution: Evolution) -> Candidate:
        """Fewer and longer trajectories cost the same, so a small error makes them longer."""
        wish, measure, variance = self.wish, self.wish.config.measure, VARIANCE
        length = max(evolution.length_for(variance), self.lessons.least_length)
        guess = evolution.outcome.variance * evolution.length / length
        tried = self._tried(evolution.settings | _of_length(length), guess)
        if tried.outcome.variance > 2 * variance and wish.is_free("n_sb"):  # it fell more slowly
            length = int(length * tried.outcome.variance / variance)
            tried = self._tried(evolution.settings | _of_length(length), variance)
        most = MANY_SAMPLES if wish.is_free("measure.n_meas") else measure.n_meas
        factor = self._needed(tried.outcome.spread) / min(most, measure.max_n_meas / 2)
        hopeless = (
            tried.seconds > 2 * self._seconds_left() or tried.outcome.floor > wish.log_z_error
        )
        if factor < 1.5 or hopeless or not wish.is_free("n_sb"):
            return tried
        longer = evolution.settings | _of_length(int(factor * length))
        return self._tried(longer, tried.outcome.spread / factor)

    def _fitted(self, flow: dict[str, Any], to_beat: float) -> Candidate | None:
        """None if a fit would cost too much, or gives no sound flow."""
        if cost.of_training(self.wish.granted(flow)) >= min(FIT_SHARE * to_beat, LONGEST_FIT):
            return None
        try:
            tried = self._tried(flow, VARIANCE / 4, to_beat)
        except InterruptedRunError:
            raise
        except (InputError, RunError) as error:
            log.info("No fitted flow here: %s", error)
            return None
        enough = tried.config.measure.n_meas < tried.config.measure.max_n_meas
        sound = tried.outcome.reliable and tried.outcome.variance < 2 * VARIANCE
        return tried if sound and enough else None

    def _fitted_between_sweeps(self, evolution: Evolution, to_beat: float) -> Candidate | None:
        """Rounding adds up over the layers, so a small error may need fewer of them."""
        blocks = min(max(2, evolution.length_for(VARIANCE) // FIT_SHORTENS), MOST_BLOCKS)
        if self.recipe.between_sweeps is None:
            return None
        settings = evolution.settings | self.recipe.between_sweeps
        while True:
            tried = self._fitted(settings | {"n_ab": blocks, "n_sb": blocks}, to_beat)
            if not tried or tried.outcome.floor < self.wish.log_z_error:
                return tried
            blocks = int(0.8 * blocks * self.wish.log_z_error / tried.outcome.floor)
            if blocks < 2:
                return None

    def _best(self, evolution: Evolution) -> Candidate:
        best = self._annealed(evolution)
        if self.lessons.least_length or not self.wish.is_free("n_ab"):
            return best
        one_block = self.recipe.one_block
        alone = self._fitted(one_block | {"n_ab": 1, "n_sb": 0}, best.work) if one_block else None
        if alone and alone.work < best.work and alone.outcome.floor < self.wish.log_z_error:
            best = alone
        between = self._fitted_between_sweeps(evolution, best.work)
        return between if between and between.work < best.work else best

    def _check_within_reach(self, tried: Candidate) -> None:
        if tried.outcome.floor > self.wish.log_z_error:
            volume = tried.config.lattice.volume
            errors = self.wish.log_z_error / volume, tried.outcome.floor / volume
            raise OutOfReachError(below_the_floor(*errors))
        left = self._seconds_left()
        if tried.seconds <= left:
            return
        each = tried.outcome.seconds(cost.of_trajectory(tried.config), tried.config.measure.n_meas)
        remedy = "No reliable result is within that time: try a smaller lattice"
        if left / each >= LEAST_SAMPLES:
            error = 1.2 * ERROR_MARGIN * math.sqrt(tried.outcome.spread * each / left)
            remedy = (
                f"Within reach is measure.target_error={error / tried.config.lattice.volume:.2g}"
            )
        raise OutOfReachError(
            f"this would take about {duration(tried.seconds)}, which is over "
            f"{self._limit_in_words()}. {remedy}. Or raise that limit."
        )

    def second_flow(self, tried: Candidate) -> Outcome:
        """Another evolution, with longer trajectories and other updates, and never any layers."""
        wish = _unconstrained(self.wish)
        evolution = self._evolution(wish)
        length = max(2 * evolution.length_for(VARIANCE), self.lessons.least_length)
        config = wish.granted(evolution.settings | _of_length(length) | self.recipe.second)
        affordable = int(SECOND_SHARE * tried.work / cost.of_trajectory(config))
        samples = min(max(SECOND_SAMPLES, affordable), MANY_SAMPLES)
        return self.pilots.run(config, samples, "Second flow")

    def choose(self) -> Candidate:
        tried = self._best(self._evolution(self.wish))
        self._check_within_reach(tried)
        return tried
