"""Gathering the estimates of a measurement, with the evidence and the findings about them."""

from dataclasses import replace
from typing import Any

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.compute import checks
from snfrun.compute.columns import SLOPE, plain, slopes_of
from snfrun.compute.engine import Engine
from snfrun.compute.rounding import log_z_floor
from snfrun.compute.samples import Samples
from snfrun.compute.verdict import Finding, Verdict, everywhere
from snfrun.physics import terms
from snfrun.physics.observables import scalars
from snfrun.stats import jackknife
from snfrun.stats.jackknife import Estimate, estimate_of

LOG_Z_NAMES = "log_z", "free_energy"


def _near_zero(root: Estimate) -> Estimate:
    """A square root falls ever faster towards 0. Near there, let four errors reach as far down
    as four errors of its square do."""
    value, error = root.value, root.error
    with np.errstate(invalid="ignore"):
        wide = (value - np.sqrt(np.maximum(value * (value - 8 * error), 0))) / 4
        return replace(root, error=np.where(value < 10 * error, np.maximum(error, wide), error)[()])


class Estimates:
    """`content` and `diagnostics` judge what was gathered. An unknown Z₀ gives `delta_` names."""

    def __init__(self, engine: Engine, forward: Samples) -> None:
        self.config, self.flow, self.forward = engine.config, engine.flow, forward
        self.settings, self.work = engine.config.measure, forward.kept["work"]
        self.has_points = bool(engine.config.scan.at)  # each with a verdict of its own
        self.prefix = "delta_" if self.flow.log_z0 is None else ""
        self.log_z0 = self.flow.log_z0 or 0.0
        self.floor = log_z_floor(engine, forward.tallies["final"], forward.columns)
        self.floors: Any = np.array([self.floor])  # of round trips: with the bias, by point

        self.datasets: dict[str, Any] = {"work": self.work, "log_z0": self.flow.log_z0}
        self.datasets["protocol"] = terms.by_name(self.flow.actions())
        self.evidence: dict[str, Any] = {"log_z_floor": self.floor}
        self.findings: list[Finding] = []
        self.estimates: dict[str, Estimate] = {}
        self.scan: dict[str, Estimate] = {}
        self.slopes: dict[str, Estimate] = {}
        self.unsettled = False  # whether a check found chains out of equilibrium

    @property
    def verdict(self) -> Verdict:
        advice = self.flow.model.description.longer_flow or checks.LONGER_FLOW
        found = [
            f._replace(doubt=f.doubt.replace(checks.LONGER_FLOW, advice)) for f in self.findings
        ]
        return Verdict(found, len(self.scan["ess"].value) if self.scan else 1)

    @property
    def reliable_throughout(self) -> bool:
        """At every point of a scan too."""
        reliable = self.verdict.reliable
        return bool(reliable.all() if self.has_points else reliable[-1])

    @property
    def content(self) -> dict[str, Any]:
        """It nests as the file does."""
        verdict = self.verdict
        content: dict[str, Any] = self.datasets | {"estimates": verdict.on(self.estimates)}
        if self.scan:
            content["scan"] = content["scan"] | verdict.on(self.scan, scan=True)
        if self.has_points:
            content["scan"]["reliable"] = verdict.reliable
        if self.slopes:
            content["slopes"] = {}
        for name, slope in self.slopes.items():  # that of ln Z is a mean of the action's terms
            like = "action_density" if name.removeprefix("delta_") in LOG_Z_NAMES else name
            content["slopes"][name] = verdict.on({like: slope}, scan=True)[like]
        return content

    def at_each_point(self, name: str) -> Estimate:
        """With its doubts. An estimate that a scan lacks has only the last point."""
        if (plain := name.removeprefix("delta_")) in LOG_Z_NAMES:
            name = self.prefix + plain
        if self.has_points and name in self.scan:
            return self.verdict.on({name: self.scan[name]}, scan=True)[name]
        last = self.verdict.on({name: self.estimates[name]})[name]
        return Estimate(np.array([last.value]), np.array([last.error]), doubt=last.doubt)

    @property
    def diagnostics(self) -> dict[str, Any]:
        verdict, target = self.verdict, self.settings.target_error
        found = {"reliable": bool(verdict.reliable[-1]), "advice": verdict.advice}
        if target:
            aimed_at = self.at_each_point(self.settings.target_of)
            sound = found["reliable"] and not aimed_at.doubt
            found["target_reached"] = bool(sound and np.all(aimed_at.error <= target))
        return self.evidence | found

    def _with_free_energy(self, log_z: Estimate) -> dict[str, Estimate]:
        assert log_z.jackknife is not None
        volume, bins = self.flow.lattice.volume, log_z.jackknife
        spread = jackknife.error_of_error(-bins / volume) if bins.ndim == 1 else None
        f = Estimate(-log_z.value / volume, log_z.error / volume, -bins / volume, spread)
        return {f"{self.prefix}log_z": log_z, f"{self.prefix}free_energy": f}

    def _of_the_last_point(self, log_ratio: Floats | None) -> dict[str, Estimate]:
        """What a scan does not give."""
        mean, variance = jackknife.mean_and_variance(self.work, self.forward.edges)
        averages = self.forward.tallies["final"].averages()
        profiles = self.flow.model.profiles(averages[:, len(self.forward.columns) :])
        for averaged in list(profiles)[:1]:  # the others follow from it, and share its doubts
            self._judge_tail(averaged, [profiles[averaged]], log_ratio)
            doubts = [f.doubt for f in self.findings if f.names == [averaged]]
            self.findings += [Finding(doubt, list(profiles)[1:]) for doubt in doubts]
        found = {"work_mean": mean, "work_variance": variance, **profiles}
        return {name: estimate_of(array) for name, array in found.items()}

    def _add_points(self) -> None:
        over = self.config.scan.over
        self.datasets["scan"] = terms.by_name(self.flow.points)
        self.datasets["scan"][over] = np.array([point[over] for point in self.config.points])
        self._add_slopes(self.forward.tallies["scan"].averages())

    def _judge_tail(
        self,
        name: str,
        arrays: list[Floats],
        log_ratio: Floats | None,
        scan: bool = False,
        moment: Floats | None = None,
    ) -> None:
        """A scan's last point is judged apart."""
        for doubt, where in checks.of_own_tail(arrays, len(self.work), log_ratio, moment).items():
            if not scan:
                finding = Finding(doubt, [name], elements=where)
            else:
                where[-1] = False
                finding = Finding(doubt, [name], np.array([*map(np.any, where)]), where)
            self.findings += [finding] if where.any() else []

    def _observables(
        self, means: Floats, log_ratio: Floats | None, prefix: str = ""
    ) -> dict[str, Estimate]:
        """From the jackknife arrays of the columns' means and, if they have any, of the weights."""
        columns, lattice, found = self.forward.columns, self.flow.lattice, {}
        table = self.flow.model.description.observables
        for name, (observable, array) in scalars(table, means, columns, lattice).items():
            made_of = observable.averages(lattice) if observable else []
            parts = [means[..., columns.index(average)] for average in made_of]
            moment = observable.moment(array) if observable and observable.moment else None
            self._judge_tail(prefix + name, [array, *parts], log_ratio, means.ndim == 3, moment)
            estimate = estimate_of(array)
            found[prefix + name] = (
                _near_zero(estimate) if observable and observable.is_root else estimate
            )
        return found

    def _add_slopes(self, means: Floats) -> None:
        columns, model = self.forward.columns, self.flow.model
        if SLOPE not in columns:
            return
        term, slopes = slopes_of(means[..., : len(columns)], columns)
        means = means[..., : slopes.shape[-1]]
        step = 1e-4 / np.sqrt(model.lattice.volume) / np.maximum(np.abs(term[0]) ** 0.5, 1)
        above, below = (
            scalars(model.description.observables, means + shift, plain(columns), model.lattice)
            for shift in (step[:, None] * slopes, -step[:, None] * slopes)
        )
        found = {
            f"{self.prefix}log_z": -term,
            f"{self.prefix}free_energy": term / model.lattice.volume,
        }
        for name, (_, values) in above.items():
            found[name] = (values - below[name][1]) / (
                2 * step.reshape(-1, *[1] * (values.ndim - 2))
            )
        self.slopes = {name: estimate_of(array) for name, array in found.items()}

    def _drift(self, name: str, samples: Samples, key: str) -> list[Finding]:
        sigmas, findings = checks.of_thermalisation(samples.tallies["drift"], key)
        self.evidence[f"{name}_drift_sigmas"] = sigmas
        return findings

    def _add_start(self) -> None:
        key = "measure.thermalisation" if self.flow.settling else "prior.thermalisation"
        findings = self._drift("prior", self.forward, key)
        memory = self.forward.tallies.get("memory")
        if memory and memory.counts.all():  # an earlier release did not tally it
            findings += checks.of_memory(memory, key)
        self.findings += everywhere(findings)
        self.unsettled |= bool(findings)
