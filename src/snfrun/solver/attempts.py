"""Choose, judge the result, and choose again if it fails."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from snfrun.base.errors import InputError
from snfrun.base.text import duration
from snfrun.compute import checks
from snfrun.compute.analysis import Analysis
from snfrun.compute.build import build_flow, build_model
from snfrun.compute.hook import Hook
from snfrun.compute.verdict import Finding
from snfrun.schema import registry
from snfrun.schema.settings import Config
from snfrun.solver.choice import Chooser, Lessons, OutOfReachError
from snfrun.solver.pilots import Outcome, Pilots, log_z_at_each_point
from snfrun.solver.wish import Wish, solver_groups
from snfrun.stats.jackknife import Estimate
from snfrun.words.notation import describe_run

log = logging.getLogger(__name__)

MOST_ATTEMPTS, STRETCH = 4, 3
MAX_SECOND_VARIANCE = 1.0


def check_solvable(config: Config) -> None:
    if build_flow(replace(config, n_ab=0)).log_z0 is None and not config.measure.relative:
        raise InputError(
            f"prior={config.prior['name']} has no known Z₀, and solve gives an absolute ln Z. "
            "Leave the prior out, or use snfrun measure."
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
        expected = duration(max(chosen.seconds, 0.1))
        log.info("%d trajectories should take about %s.", measure.n_meas, expected)
        second = chooser.second_flow(chosen)
        self.state |= {"count": self.count + 1, "second": list(second), "lessons": list(lessons)}
        return chosen.config

    def cross_check(self, analysis: Analysis) -> None:
        """Add the second flow's estimate, and doubt each point where they differ."""
        second, mine = Outcome(*self.state["second"]), log_z_at_each_point(analysis)
        sigmas = checks.sigmas_apart(mine, Estimate(np.array(second.log_z), second.errors))
        analysis.estimates["log_z_second"] = Estimate(second.log_z[-1], second.errors[-1])
        if second.variance > MAX_SECOND_VARIANCE:
            doubt = "The second flow is too poor to check this."
            analysis.findings.append(Finding(doubt, points="all"))
        elif sigmas.max() > checks.MAX_SIGMAS:
            doubt = f"A second flow disagrees by {sigmas.max():.1f}σ."
            points: Any = sigmas > checks.MAX_SIGMAS if len(sigmas) > 1 else "all"
            analysis.findings.append(Finding(doubt, points=points))
        solved = analysis.diagnostics.get("target_reached", True) and analysis.reliable_throughout
        analysis.evidence |= {"second_sigmas": float(sigmas.max()), "attempts": self.count}
        analysis.evidence["solved"] = bool(solved)

    def after(self, config: Config, analysis: Analysis) -> Config | None:
        """The next attempt, or None if this one stands or nothing better can be done."""
        least_length, surplus = self.state["lessons"]
        if self.count == MOST_ATTEMPTS:
            return None
        if not analysis.reliable_throughout:
            if not (self.wish.is_free("n_sb") or (config.n_ab and self.wish.is_free("n_ab"))):
                return None
            log.warning(
                "The result is unreliable, so a longer flow follows. %s",
                analysis.diagnostics["advice"],
            )
            least_length = max(
                1, least_length, STRETCH * config.n_sb * config.update.get("sweeps", 1)
            )
        elif not analysis.diagnostics.get("target_reached", True):
            if config.measure.n_meas == config.measure.max_n_meas or config.measure.pilot_samples:
                return None
            log.warning("The error is above the target, so a run with more samples follows.")
            surplus *= (
                1.2 * (analysis.content["estimates"]["log_z"].error / self.wish.log_z_error) ** 2
            )
        else:
            return None
        try:
            return self.choose(Lessons(least_length, surplus))
        except OutOfReachError as error:
            log.warning("No further attempt: %s", error)
            return None
