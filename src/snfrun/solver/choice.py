"""The rule by which a flow is chosen. docs/solve.md says it in words."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator

from snfrun.base.errors import InputError, RunError
from snfrun.base.text import duration
from snfrun.compute.build import build_model
from snfrun.compute.measure import ERROR_MARGIN
from snfrun.flow.model import Settings
from snfrun.host.signals import InterruptedRunError
from snfrun.schema import registry
from snfrun.schema.settings import WINDOWS, Config
from snfrun.solver import cost
from snfrun.solver.candidates import (
    SECOND_SHARE,
    Candidate,
    Clock,
    Evolution,
    Lessons,
    OutOfReachError,
    stay_and_count,
)
from snfrun.solver.pilots import Outcome, Pilots
from snfrun.solver.trips import TripChooser
from snfrun.solver.wish import LONGEST, MOST_BLOCKS, Wish, changed, length_of, solver_groups

log = logging.getLogger(__name__)

SHORTEST = 32  # sweeps
VARIANCE = 0.2  # of the work: the ESS is then 0.8, and the errors can be trusted
LEAST_SAMPLES, MANY_SAMPLES = 2000, 10**6
PILOT_SAMPLES, SIZING_SAMPLES, SECOND_SAMPLES = 128, 320, 200
SIZING_SHARE, FIT_SHARE, STAY_SHARE = 0.02, 0.1, 0.25
FIT_SHORTENS = 12  # an evolution, when a fitted block stands before each of its sweeps
TRIPS_GAIN = 2.5  # so many times cheaper must round trips be
# In counted work, of which two cores do about 2×10⁹ a second:
LONGEST_SIZING, LONGEST_FIT = 4e9, 1e12
SHORT_RUN, SHORT_RUN_FOR_AN_OBSERVABLE = 1.2e11, 3e10  # these keep their weights
CHEAP_SWEEP = 1e4  # beyond it, the first pilots take a smaller lattice


def _smaller(wish: Wish) -> Wish:
    """The same theory on a lattice whose sweeps are cheap, as far as it can shrink."""
    config = wish.config
    while cost.of_sweep(config) > CHEAP_SWEEP and build_model(config).description.has_kernels:
        extents = {"lattice.ns": config.lattice.ns, "lattice.nt": config.lattice.nt}
        halves = {key: min(n, max(4, 2 * round(n / 4))) for key, n in extents.items()}
        if halves == extents:
            break
        config = changed(config, halves)
    return Wish(config, wish.given)


def _unconstrained(wish: Wish) -> Wish:
    """The same theory, with none of the user's choice of flow."""
    flow: Settings = {"n_ab": 0, "measure.scan_blocks": None, "measure.round_trip": None}
    for kind in ("prior", "update", "protocol"):
        name = solver_groups(wish.config.theory)[kind]
        flow[kind] = registry.defaults(kind, name, wish.config.theory)
    return Wish(changed(wish.config, flow), frozenset({"n_ab"}))


class Chooser:
    def __init__(
        self, wish: Wish, pilots: Pilots, lessons: Lessons, spent: Callable[[], float]
    ) -> None:
        """`spent` gives the seconds that all pilots and attempts have taken so far."""
        self.wish, self.pilots, self.lessons, self.clock = wish, pilots, lessons, Clock(wish, spent)
        self.recipe = build_model(wish.config).recipe()
        self.trips = TripChooser(wish, pilots, lessons, self.clock)
        self.error = wish.error if wish.is_for_log_z else math.inf  # of ln Z, to plan for

    def _lengthen(self, wish: Wish, settings: Settings, length: int, layers: int) -> Evolution:
        """One pilot, which also moves the knots of the protocol, or finds how long to settle."""
        relative, key = wish.config.measure.relative, "measure.thermalisation"
        learning = {"protocol.rounds": 0 if relative else 2}
        config = wish.granted(settings | wish.of_length(length, layers) | learning)
        outcome = self.pilots.run(config if layers else changed(config, {"n_ab": 0}), PILOT_SAMPLES)
        blocks = config.measure.thermalisation
        if relative and outcome.unsettled and wish.is_free(key) and blocks < 10**4:
            return self._lengthen(wish, settings | {key: 3 * blocks}, length, layers)
        knots = outcome.knots and [float(f"{knot:.4g}") for knot in outcome.knots]
        settings = settings | {"protocol.knots": knots, "protocol.rounds": 0}
        volumes = self.wish.config.lattice.volume / config.lattice.volume
        return Evolution(settings, length, outcome, volumes, layers)

    def _rivals(self, wish: Wish) -> list[tuple[Settings, int]]:
        """Each with its layers. A relative scan does not count its prior."""
        starts, more = self.recipe.starts, {"protocol.samples": 64}
        if wish.config.measure.relative:
            least = min(self.lessons.least_stay, MOST_BLOCKS)
            more["measure.thermalisation"] = max(least, wish.config.measure.thermalisation)
            starts = [start for start in starts if start["prior"] == starts[0]["prior"]]
        rivals = [(start | more, 0) for start in starts]
        if self.recipe.layers_a_block and wish.is_free("n_ab") and wish.is_free("n_sb"):
            rivals.append((starts[0] | more, self.recipe.layers_a_block))
        return rivals

    def _evolutions(self, wish: Wish) -> Iterator[Evolution]:
        """The cheapest of the rivals, then longer and longer until Var w is below 1."""
        wish, tried = Wish(changed(wish.config, {"measure.round_trip": None}), wish.given), []
        for settings, layers in self._rivals(wish):
            short = self._lengthen(wish, settings, SHORTEST, layers)
            tried.append(self._lengthen(wish, short.settings, 4 * SHORTEST, layers))

        def price(rival: Evolution) -> float:
            return rival.variance * cost.of_sweep(wish.granted(rival.settings), rival.layers)

        yield (best := min(tried, key=price))
        while best.outcome.variance > 1 and wish.may_lengthen:
            self._check_within_sight(wish, best)
            length = int(best.length * min(max(1.5 * best.outcome.variance, 2), 4))
            yield (best := self._lengthen(wish, best.settings, length, best.layers))

    def _length(self, evolution: Evolution) -> int:
        return max(SHORTEST, evolution.length_for(VARIANCE))

    def _least_work(self, evolution: Evolution) -> float:
        """Of the shortest run with weights. A length beyond the limit counts in full."""
        config = self.wish.granted(evolution.flow(self.wish, evolution.length))
        work = cost.of_trajectory(changed(config, {"measure.round_trip": None}))
        return LEAST_SAMPLES * work * self._length(evolution) / evolution.length

    def _check_within_sight(self, wish: Wish, evolution: Evolution) -> None:
        """Give up early, with a wide margin, as a short pilot says little about a long flow."""
        seconds = evolution.outcome.seconds(self._least_work(evolution), LEAST_SAMPLES)
        too_slow = evolution.length > 4 * SHORTEST and seconds > 4 * self.clock.allowed()
        if too_slow or 2 * evolution.length > LONGEST:
            raise OutOfReachError(
                f"no reliable ln Z is within reach here: it would take about "
                f"{self._length(evolution):.1g} sweeps a trajectory (the most is {LONGEST:.0g}) "
                f"and {duration(seconds)} in all ({self.clock.limit()}). Try a smaller lattice, "
                "or round trips with a larger measure.target_error or with measure.minutes."
            )

    def _takes_trips(self, evolution: Evolution) -> bool:
        wish, measure = self.wish, self.wish.config.measure
        if measure.round_trip is not None or measure.needing_weights or 0 < measure.stay <= WINDOWS:
            return bool(measure.round_trip)
        least = (1 + STAY_SHARE + 2 * SECOND_SHARE) * self._least_work(evolution)
        if evolution.outcome.seconds(least, LEAST_SAMPLES) > self.clock.planned():
            return True
        free = wish.may_lengthen and all(map(wish.is_free, ("measure.n_meas", "measure.stay")))
        if measure.save_configs or not (free and wish.error):
            return False  # what the user gave was meant for weights
        # Where the error calls for more than the least, weights are the cheaper at any rate.
        short = SHORT_RUN if wish.is_for_log_z else SHORT_RUN_FOR_AN_OBSERVABLE
        return least > short and least > TRIPS_GAIN * self.trips.work_for_log_z(evolution)

    def _needed(self, spread: float) -> int:
        return math.ceil(self.lessons.surplus * spread * (ERROR_MARGIN / self.error) ** 2)

    def _sized(self, flow: Settings, spread: float) -> Config:
        """With enough trajectories for the error, and a stay for the observables."""
        wish, measure, config = self.wish, self.wish.config.measure, self.wish.granted(flow)
        blocks = config.blocks_between if measure.relative else config.n_sb
        count = min(max(self._needed(spread), LEAST_SAMPLES), measure.max_n_meas)
        sizes: Settings = {
            "measure.n_meas": max(count, measure.save_configs),
            "measure.pilot_samples": 0,
            "measure.stay": min(int(STAY_SHARE * blocks), LONGEST // len(wish.config.points)),
            "measure.thermalisation": max(config.measure.thermalisation, config.n_sb),
        }
        if measure.relative:  # many more samples than a pilot's show a finer drift
            sizes["measure.thermalisation"] = 3 * config.measure.thermalisation
        if measure.target_error and not wish.is_free("measure.n_meas"):
            # The user's count is then the least, and the measurement itself finds the rest.
            sizes["measure.pilot_samples"] = max(SIZING_SAMPLES, count // 50)
        return wish.granted(flow | sizes | wish.default_target)

    def _tried(self, flow: Settings, guess: float, to_beat: float = math.inf) -> Candidate:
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
        if not (config.measure.target_error or self.wish.is_free("measure.n_meas")):
            return cost.of_run(config, config.measure.n_meas)
        return cost.of_run(config, max(config.measure.n_meas, self._needed(spread)))

    def _annealed(self, evolution: Evolution) -> Candidate:
        """Fewer and longer trajectories cost the same, so a small error makes them longer."""
        wish, measure, variance = self.wish, self.wish.config.measure, VARIANCE
        length = max(self._length(evolution), self.lessons.least_length)
        guess = evolution.outcome.variance * evolution.length / length
        tried = self._tried(evolution.flow(wish, length), guess)
        if tried.outcome.variance > 2 * variance and wish.may_lengthen:  # it fell more slowly
            length = int(length * tried.outcome.variance / variance)
            tried = self._tried(evolution.flow(wish, length), variance)
        most = MANY_SAMPLES if wish.is_free("measure.n_meas") else measure.n_meas
        factor = self._needed(tried.outcome.spread) / min(most, measure.max_n_meas / 2)
        hopeless = tried.seconds > 2 * self.clock.allowed() or tried.outcome.floor > self.error
        if factor < 1.5 or hopeless or not wish.may_lengthen:
            return tried
        longer = evolution.flow(wish, int(factor * length))
        return self._tried(longer, tried.outcome.spread / factor)

    def _fitted(self, flow: Settings, to_beat: float) -> Candidate | None:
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
        blocks = min(max(2, self._length(evolution) // FIT_SHORTENS), MOST_BLOCKS)
        if self.recipe.between_sweeps is None:
            return None
        settings = evolution.settings | self.recipe.between_sweeps
        while True:
            tried = self._fitted(settings | {"n_ab": blocks, "n_sb": blocks}, to_beat)
            if not tried or tried.outcome.floor < self.error:
                return tried
            blocks = int(0.8 * blocks * self.error / tried.outcome.floor)
            if blocks < 2:
                return None

    def _best(self, evolution: Evolution) -> Candidate:
        best = self._annealed(evolution)
        may_fit = self.wish.is_free("n_ab") and not self.wish.config.measure.relative
        if self.lessons.least_length or not may_fit:
            return best
        one_block = self.recipe.one_block
        alone = self._fitted(one_block | {"n_ab": 1, "n_sb": 0}, best.work) if one_block else None
        if alone and alone.work < best.work and alone.outcome.floor < self.error:
            best = alone
        between = self._fitted_between_sweeps(evolution, best.work)
        return between if between and between.work < best.work else best

    def _for_the_observable(self, tried: Candidate) -> Candidate:
        config, wish = tried.config, self.wish
        stay = max(config.measure.stay, SHORTEST * wish.is_free("measure.stay"))
        outcome = self.pilots.run(config, SIZING_SAMPLES, stay=stay)
        a_block = len(config.points) * cost.of_sweep(config) * config.update.get("sweeps", 1)
        seconds = outcome.seconds(LEAST_SAMPLES * a_block, LEAST_SAMPLES)
        spare = self.clock.planned() / seconds - config.blocks / len(config.points)
        longest = min(8 * max(length_of(config), stay), stay + spare, LONGEST // len(config.points))
        longest = int(longest) * wish.is_free("measure.stay")
        stay, count = stay_and_count(outcome, max(stay, 1), wish.error, LEAST_SAMPLES, longest)
        sizes = {
            "measure.stay": stay,
            "measure.n_meas": min(max(count, config.measure.n_meas), config.measure.max_n_meas),
        }
        config = changed(config, {key: size for key, size in sizes.items() if wish.is_free(key)})
        return Candidate(
            config, outcome, cost.of_run(config, count if wish.error else config.measure.n_meas)
        )

    def _in_time(self, tried: Candidate) -> Candidate:
        """With as many trajectories as the minutes allow and the error calls for."""
        config, wish = tried.config, self.wish
        if wish.seconds == math.inf or not wish.is_free("measure.n_meas"):
            return tried
        most = config.measure.n_meas
        if wish.is_for_log_z:
            error = max(wish.error, tried.outcome.floor, 1e-12)
            most = math.ceil(
                min(tried.outcome.spread * (ERROR_MARGIN / error) ** 2, config.measure.max_n_meas)
            )
        each = tried.outcome.seconds(cost.of_run(config, MANY_SAMPLES) / MANY_SAMPLES, MANY_SAMPLES)
        count = max(
            min(most, int(self.clock.planned() / each)), LEAST_SAMPLES, config.measure.save_configs
        )
        return Candidate(
            changed(config, {"measure.n_meas": count}), tried.outcome, cost.of_run(config, count)
        )

    def _weighted(self, evolution: Evolution) -> Candidate:
        if self.wish.is_for_log_z and self.wish.seconds < math.inf:
            seconds = evolution.outcome.seconds(self._least_work(evolution), LEAST_SAMPLES)
            count = LEAST_SAMPLES * max(self.clock.planned(), 1e-3) / seconds / (1 + STAY_SHARE)
            spread = evolution.variance * evolution.length / self._length(evolution)
            in_time = ERROR_MARGIN * math.sqrt(spread / count)
            self.error = max(self.wish.error, in_time, 1.5 * evolution.outcome.floor, 1e-12)
        tried = self._best(evolution)
        tried = self._in_time(tried if self.wish.is_for_log_z else self._for_the_observable(tried))
        least = LEAST_SAMPLES * cost.of_trajectory(tried.config)
        self.clock.check(tried, tried.outcome.seconds(least, LEAST_SAMPLES))
        return tried

    def second_flow(self, tried: Candidate) -> Outcome:
        """Another evolution, with longer trajectories and other updates, and never any layers."""
        if tried.config.measure.round_trip:
            return self.trips.second_flow(tried)
        wish = _unconstrained(self.wish)
        *_, evolution = self._evolutions(wish)
        length = max(2 * self._length(evolution), self.lessons.least_length)
        config = wish.granted(evolution.flow(wish, length) | self.recipe.second)
        affordable = int(SECOND_SHARE * tried.work / cost.of_trajectory(config))
        samples = min(max(SECOND_SAMPLES, affordable), MANY_SAMPLES)
        return self.pilots.run(config, samples, "Second flow")

    def choose(self) -> Candidate:
        small = _smaller(self.wish)
        if small != self.wish:
            *_, sketch = itertools.islice(self._evolutions(small), 2)
            if self._takes_trips(sketch):
                return self.trips.choose(sketch)
        for evolution in self._evolutions(self.wish):
            if self._takes_trips(evolution):
                return self.trips.choose(evolution)
        return self._weighted(evolution)
