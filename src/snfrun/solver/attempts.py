"""Choose, judge the result, and choose again if it fails."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from snfrun.base.errors import InputError
from snfrun.base.text import duration
from snfrun.compute import checks
from snfrun.compute.build import build_flow, build_model
from snfrun.compute.estimates import Estimates
from snfrun.compute.hook import Hook
from snfrun.compute.verdict import Finding
from snfrun.schema import registry
from snfrun.schema.settings import Config
from snfrun.solver.candidates import Lessons, OutOfReachError
from snfrun.solver.choice import Chooser
from snfrun.solver.pilots import Outcome, Pilots
from snfrun.solver.wish import Wish, length_of, solver_groups, with_more
from snfrun.stats.jackknife import Estimate
from snfrun.words.notation import describe_run

log = logging.getLogger(__name__)

MOST_ATTEMPTS, STRETCH = 4, 3
MOST_ADDITIONS, MARGIN = 5, 1.15  # of trajectories to one attempt, and on their number
MAX_SECOND_VARIANCE = 1.0
MAX_SIGMAS_OF_TRIPS = 5.0  # the errors of so few have Student's tails
LONG_RUN = 120  # seconds


def check_solvable(config: Config) -> None:
    if build_flow(replace(config, n_ab=0)).log_z0 is None and not config.measure.relative:
        raise InputError(
            f"prior={config.prior['name']} has no known Z₀, and solve gives an absolute ln Z. "
            "Leave the prior out, or use measure.relative or snfrun measure."
        )
    needed = {kind: {name} for kind, name in solver_groups(config.theory).items()}
    needed["prior"] |= {start["prior"]["name"] for start in build_model(config).recipe().starts}
    for kind, names in needed.items():
        for name in registry.users(kind).keys() & names:
            raise InputError(
                f"solve needs snfrun's own {kind}={name}, which your plugin hides. Rename yours."
            )


class Attempts:
    """Its state is in `hook.saved.solving`, and changes only when a choice is complete."""

    def __init__(self, wish: Wish, hook: Hook) -> None:
        self.wish, self.hook = wish, hook
        self.state: dict[str, Any] = hook.saved.solving
        self.pilots = Pilots(hook, self.state)
        self.additions = 0

    @property
    def count(self) -> int:
        return self.state.get("count", 0)

    def _spent(self) -> float:
        """The same on all ranks, so that they decide alike."""
        return max(self.hook.ranks.gather(sum(self.hook.saved.seconds.values())))

    def choose(self, lessons: Lessons) -> Config:
        chooser = Chooser(self.wish, self.pilots, lessons, self._spent)
        chosen = chooser.choose()
        measure = chosen.config.measure
        log.info(
            "Chosen: %s, measure.stay=%d.", describe_run(chosen.config.as_dict()), measure.stay
        )
        kind = "round trips, which need no weights," if measure.round_trip else "trajectories"
        log.info(
            "%d %s should take about %s.", measure.n_meas, kind, duration(max(chosen.seconds, 0.1))
        )
        if measure.minutes and chosen.seconds > 1.5 * self.wish.seconds:
            log.warning("That is over measure.minutes, but no shorter run fits the keys you gave.")
        elif chosen.seconds > LONG_RUN and not measure.minutes:
            log.info(
                "For a quicker result, give measure.minutes or a larger measure.target_error. With "
                "measure.target_of, that error is for an estimate of your choice."
            )
        second = chooser.second_flow(chosen)
        self.state |= {"count": self.count + 1, "second": list(second), "lessons": list(lessons)}
        return chosen.config

    def cross_check(self, analysis: Estimates) -> None:
        """Add the second flow's estimate, and doubt each point where they differ."""
        second, mine = Outcome(*self.state["second"]), analysis.at_each_point("log_z")
        sigmas = checks.sigmas_apart(mine, Estimate(np.array(second.log_z), second.errors))
        name, trips = f"{analysis.prefix}log_z_second", analysis.settings.round_trip
        analysis.estimates[name] = Estimate(second.log_z[-1], second.errors[-1])
        limit = MAX_SIGMAS_OF_TRIPS if trips else checks.MAX_SIGMAS
        if second.variance > MAX_SECOND_VARIANCE and not trips:
            doubt = "The second flow is too poor to check this."
            analysis.findings.append(Finding(doubt, points="all"))
        elif sigmas.max() > limit:
            doubt = f"A second flow disagrees by {sigmas.max():.1f}σ."
            points: Any = sigmas > limit if len(sigmas) > 1 else "all"
            analysis.findings.append(Finding(doubt, points=points))
        found = analysis.diagnostics
        in_time = analysis.settings.minutes  # then a scan may have marked points
        sound = found["reliable"] if in_time else analysis.reliable_throughout
        analysis.evidence |= {"second_sigmas": float(sigmas.max()), "attempts": self.count}
        analysis.evidence["solved"] = bool(sound and found.get("target_reached", True))

    def _again(self, lessons: Lessons, reason: str) -> Config | None:
        if self.count >= MOST_ATTEMPTS or 2 * self._spent() > self.wish.seconds:
            return None
        log.warning("%s", reason)
        try:
            return self.choose(lessons)
        except OutOfReachError as error:
            log.warning("No further attempt: %s", error)
            return None

    def another_flow(self, config: Config, analysis: Estimates) -> Config | None:
        """The next attempt, if this one has a fault that more trajectories would not mend."""
        wish, lessons, measure = self.wish, Lessons(*self.state["lessons"]), config.measure
        if self.state.get("adds_only"):
            return None
        advice = analysis.diagnostics["advice"]
        key = "stay" if measure.round_trip else "thermalisation"
        aim = analysis.at_each_point("log_z" if wish.is_for_log_z else measure.target_of)
        missed = bool(wish.error) and np.max(aim.error) > wish.error
        matters = aim.doubt or (missed and wish.is_for_log_z)
        if analysis.unsettled and matters and wish.is_free(f"measure.{key}"):
            lessons = lessons._replace(least_stay=STRETCH * getattr(measure, key))
            return self._again(lessons, f"The chains did not settle, so a longer {key} follows.")
        if not analysis.reliable_throughout:
            if not (wish.may_lengthen or (config.n_ab and wish.is_free("n_ab"))):
                return None
            lessons = lessons._replace(
                least_length=max(1, lessons.least_length, STRETCH * length_of(config))
            )
            return self._again(
                lessons, f"The result is unreliable, so a longer flow follows. {advice}"
            )
        biased = analysis.evidence["log_z_floor"] > max(wish.error, analysis.floor)
        if wish.is_for_log_z and wish.may_lengthen and wish.error and biased:
            lessons = lessons._replace(least_length=STRETCH * length_of(config))
            return self._again(lessons, "The bias may be above the target, so longer trips follow.")
        return None

    def more_trajectories(self, config: Config, analysis: Estimates) -> Config | None:
        """The same run with more of them, if the target or the minutes call for that."""
        wish, measure, count = self.wish, config.measure, analysis.forward.total
        aim = analysis.at_each_point("log_z" if wish.is_for_log_z else measure.target_of)
        asks_for_nothing = not (measure.target_error or wish.seconds < math.inf)
        if asks_for_nothing or measure.pilot_samples or not analysis.diagnostics["reliable"]:
            return None
        error, wanted = float(np.nanmax(aim.error, initial=0)), wish.error
        if wish.is_for_log_z and wanted < (floor := analysis.floors.max()):
            if measure.target_error:
                log.warning("More trajectories cannot bring Δ ln Z below %.2g. Solve anew.", floor)
            wanted = floor
        self.additions += 1
        doubted = aim.doubt and analysis.reliable_throughout and not analysis.unsettled
        factor = max(MARGIN * (error / wanted) ** 2 if wanted else math.inf, 2 if doubted else 0)
        if (error <= wanted and not doubted) or self.additions > MOST_ADDITIONS:
            return None
        spent, second = self._spent(), Outcome(*self.state["second"])
        each = max(self.hook.ranks.gather(self.hook.saved.seconds["measure"])) / count
        seconds = min(wish.seconds, 3600 * config.max_solve_hours) - spent
        wave = second.lanes * second.workers if measure.round_trip else 1
        affordable = wave * int(max(seconds, 0) / each / wave + 0.3)
        needed = wave * math.ceil(min((factor - 1) * count, measure.max_n_meas) / wave)
        more = min(needed, affordable, measure.max_n_meas - count)
        out_of_time = more == affordable < needed
        if more <= 0 or (out_of_time and (more < count / 8 or wish.seconds == math.inf)):
            return None
        log.info("Adding %d trajectories, about %s.", more, duration(max(more * each, 0.1)))
        return with_more(config, count, {"measure.n_meas": count + more})
