"""The rule by which round trips are chosen. docs/solve.md says it in words.

With a gap D between the two bounds, N trips give ln Z the variance D/2N + D²/36N. D falls about
as 1/length, so few and long trips are the cheapest.
"""

import math

from snfrun.compute.build import build_model
from snfrun.compute.measure import ERROR_MARGIN
from snfrun.schema.settings import FEWEST_TRIPS, WINDOWS, Config
from snfrun.solver import cost
from snfrun.solver.candidates import (
    LONGEST_STAY,
    Candidate,
    Clock,
    Evolution,
    Lessons,
    stay_and_count,
)
from snfrun.solver.pilots import Outcome, Pilots
from snfrun.solver.wish import LONGEST, Wish, changed, length_of
from snfrun.stats.round_trip import OF_GAP

TRIPS = 32
SHORTEST, SHORTEST_STAY = 32, 128  # blocks
LEAST_GAP = 0.5  # below it, more trips serve as well as longer ones
GAP_EXPONENT = 0.85  # near a transition the gap falls more slowly than 1/length
TAUS_A_WINDOW = 3
STAY_SHARE, PILOT_SHARE = 0.3, 0.1  # of the minutes, at most
SECOND_SHORTENS = 4
HOPE = 0.7  # a pilot of few trips knows a variance poorly, and more trips can be added


def _gap_for(error: float, trips: int) -> float:
    """With room for the bias that may be left."""
    variance = (error / ERROR_MARGIN) ** 2
    return min(9 * (math.sqrt(1 + 4 * trips * variance / 9) - 1), error / (3 * OF_GAP))


class TripChooser:
    def __init__(self, wish: Wish, pilots: Pilots, lessons: Lessons, clock: Clock) -> None:
        self.wish, self.pilots, self.lessons, self.clock = wish, pilots, lessons, clock
        self.visits = 2 * len(wish.config.points) - 1  # the stays of one trip

    def _config(self, tried: Evolution, length: int, stay: int) -> Config:
        wish = self.wish
        sizes = {"measure.stay": min(stay, LONGEST // self.visits), "measure.thermalisation": 2}
        config = wish.granted(
            tried.flow(wish, min(length, LONGEST // 2)) | sizes | wish.default_target
        )
        return changed(config, {"measure.round_trip": True, "measure.pilot_samples": 0})

    def _for_log_z(self, tried: Evolution, trips: int) -> tuple[int, int]:
        """The length and the number of trips that the error asks for."""
        wish, least = self.wish, max(SHORTEST, self.lessons.least_length)
        if not wish.is_for_log_z:
            return max(least, 4 * SHORTEST), trips
        error = max(wish.error, 1e-9) / math.sqrt(self.lessons.surplus)
        gap = max(_gap_for(error, trips), LEAST_GAP)
        length = tried.length * max(tried.variance / gap, 1e-9) ** (1 / GAP_EXPONENT)
        if not wish.may_lengthen:
            length = least = length_of(wish.config)
        length = min(max(length, least), LONGEST // 2)
        gap = tried.variance * (tried.length / length) ** GAP_EXPONENT
        return math.ceil(length), max(
            trips, math.floor((gap / 2 + gap**2 / 36) * (ERROR_MARGIN / error) ** 2)
        )

    def work_for_log_z(self, tried: Evolution) -> float:
        """Roughly, with pilots and stays."""
        length, trips = self._for_log_z(tried, TRIPS)
        return 1.5 * trips * cost.of_trajectory(self._config(tried, length, length))

    def _affordable(self, outcome: Outcome, config: Config, trips: int, share: float) -> float:
        """The sweeps of one trip, in this share of the minutes that are left."""
        seconds = outcome.seconds(trips * cost.of_sweep(config), trips)
        return share * self.clock.planned() / seconds

    def _pilot(self, sketch: Evolution) -> tuple[Evolution, int]:
        """On the lattice itself, with a stay that is lengthened until it shows the slow modes."""
        wish, visits = self.wish, self.visits
        planned, outcome = self._for_log_z(sketch, TRIPS)[0], sketch.outcome._replace(chunk=8)
        stay = max(SHORTEST_STAY // visits, 4 * (WINDOWS + 1), self.lessons.least_stay // 4)
        most = self._affordable(
            outcome, self._config(sketch, SHORTEST, stay), FEWEST_TRIPS, PILOT_SHARE
        )
        stay = int(max(min(stay, most / 2 / visits), WINDOWS + 1))
        length = int(min(planned / 4, most / 4 / (1 + sketch.layers), 32 * sketch.length))
        length = max(length, SHORTEST)
        config = self._config(sketch, length, stay)
        outcome = first = self.pilots.run(config, FEWEST_TRIPS, stay=config.stay)
        tried = sketch._replace(length=length_of(config), outcome=first, volumes=1.0)
        longest = min(max(8000, 2 * planned), most) / visits
        while wish.is_free("measure.stay") and 3 * stay <= longest:
            taus_a_window = stay / (WINDOWS + 1) / max(outcome.tau, 1e-9)
            if taus_a_window > TAUS_A_WINDOW and not outcome.unsettled:
                break
            config = self._config(sketch, min(length, stay := 3 * stay), stay)
            outcome = self.pilots.run(config, FEWEST_TRIPS, stay=config.stay)
        return tried._replace(outcome=outcome._replace(variance=first.variance)), config.stay

    def choose(self, sketch: Evolution) -> Candidate:
        wish, measure, visits = self.wish, self.wish.config.measure, self.visits
        tried, tried_stay = self._pilot(sketch)
        outcome = tried.outcome._replace(chunk=tried.outcome.lanes)
        wave = outcome.lanes * outcome.workers  # the trips that fill every thread once
        least = wave * math.ceil(TRIPS / wave) if wish.is_free("measure.n_meas") else measure.n_meas
        length, trips = self._for_log_z(tried, least)
        # More trips show a finer drift, so they need a little longer to settle.
        taus = (TAUS_A_WINDOW + math.log(trips / TRIPS) / 2) * (WINDOWS + 1)
        stay = max(math.ceil(taus * outcome.tau), tried_stay, self.lessons.least_stay)
        stay = min(max(stay, length // (2 * visits)), LONGEST_STAY)
        if not wish.is_for_log_z:
            spread = HOPE * outcome.target_spread * tried_stay / stay
            scaled = outcome._replace(target_spread=spread)
            stay, trips = stay_and_count(scaled, stay, wish.error, 2 * least, 16 * stay)
            length = max(length, stay // 32)

        config = self._config(tried, length, stay)
        sweeps = self._affordable(outcome, config, least, 1.0)
        # The moves of a scan are as long as the way to its first point.
        ways = 2.0 if measure.relative or visits == 1 else 4.0
        ways *= cost.of_sweep(config, tried.layers) / cost.of_sweep(config)
        if ways * length + visits * stay > sweeps and wish.is_free("measure.n_meas"):
            trips = least = wave * math.ceil(FEWEST_TRIPS / wave)
            sweeps = self._affordable(outcome, config, least, 1.0)
        if ways * length + visits * stay > sweeps:
            share = STAY_SHARE if wish.is_for_log_z else 0.9
            stay = int(max(min(stay, share * sweeps / visits), 4 * (WINDOWS + 1)))
            length = int(max(min(length, (sweeps - visits * stay) / ways), SHORTEST))
            config = self._config(tried, length, stay)
        each = outcome.seconds(least * cost.of_trajectory(config), least) / least
        most = min(self.clock.planned() / each, measure.max_n_meas)
        trips, count = int(min(wave * math.ceil(trips / wave), most)), least
        if wish.is_free("measure.n_meas"):
            count = max(trips - trips % wave, least, measure.save_configs)
        config = changed(config, {"measure.n_meas": count})
        chosen = Candidate(config, outcome, cost.of_run(config, count))
        self.clock.check(chosen, 0.0)
        return chosen

    def second_flow(self, tried: Candidate) -> Outcome:
        """Quicker trips with other updates and no layers, so that a bias would differ.

        Untrained layers are sweeps, and count as such.
        """
        wish, config = Wish(tried.config, frozenset()), tried.config
        trips = max(FEWEST_TRIPS, config.measure.n_meas // 4)
        shortens = max(SECOND_SHORTENS, 8 * trips // config.measure.n_meas)
        untrained = 0 if config.train.steps else config.n_ab / max(config.n_sb, 1)
        length = max(int(length_of(config) * (1 + untrained)) // shortens, SHORTEST)
        other = wish.of_length(length) | build_model(config).recipe().second | {"n_ab": 0}
        stay = max(min(config.stay // shortens, length), WINDOWS + 1)
        return self.pilots.run(wish.granted(other), trips, "Second flow", stay)
