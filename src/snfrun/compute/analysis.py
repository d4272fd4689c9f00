"""From the samples of a measurement to the content of its result file."""

from dataclasses import replace
from typing import Any

import numpy as np

from snfrun.arrays import Floats
from snfrun.compute import verdict
from snfrun.compute.engine import Engine
from snfrun.compute.sampling import Samples
from snfrun.physics import observables
from snfrun.stats import bennett, chain, jackknife
from snfrun.stats.jackknife import Estimate
from snfrun.stats.weights import Tally

N_PRIMARIES = len(observables.PRIMARIES)


class Analysis:
    """`content` nests as the file does. A prior of unknown Z₀ gives `delta_` names."""

    def __init__(self, engine: Engine, samples: dict[str, Samples]) -> None:
        flow = engine.flow
        self.streams, self.flow, self.forward = engine.streams, flow, samples["forward"]
        self.prefix = "delta_" if flow.prior.log_z0 is None else ""
        self.log_z0 = flow.prior.log_z0 or 0.0
        self.work, settings = self.forward.kept["work"], engine.config.measure

        self.jackknives = self._final()
        self.content: dict[str, Any] = {"work": self.work, "log_z0": flow.prior.log_z0}
        self.content["protocol"] = self._couplings(0)
        self.diagnostics: dict[str, Any]
        self.diagnostics, self.doubts = verdict.of_weights(self.work, self.forward.tallies["final"])
        if flow.prior.thermalisation:
            self._check_drift("prior_drift", self.forward, "prior.thermalisation")
        if settings.scan:
            self.content["scan"] = self._scan()
        if settings.reverse:
            self._add_reverse(samples["reverse"])
        if settings.independence_mh:
            self._add_chain()

        estimates = {name: Estimate.of(array) for name, array in self.jackknives.items()}
        name = f"{self.prefix}free_energy"
        spread = jackknife.error_of_error(self.jackknives[name])
        estimates[name] = replace(estimates[name], error_of_error=spread)
        self.content["estimates"] = estimates
        self.diagnostics |= {"reliable": not self.doubts, "advice": "\n".join(self.doubts)}
        if settings.target_error:
            reached = not self.doubts and estimates[name].error <= settings.target_error
            self.diagnostics["target_reached"] = reached

    def _couplings(self, first: int) -> dict[str, Floats]:
        columns = np.array(self.flow.actions()[first:]).T
        return dict(zip(("kappa", "a", "lam"), columns, strict=True))

    def _at_stage(self, tally: Tally) -> dict[str, Floats]:
        log_z = self.log_z0 + tally.log_ratio()
        return {
            f"{self.prefix}log_z": log_z,
            f"{self.prefix}free_energy": -log_z / self.flow.lattice.volume,
            "ess": tally.ess(),
            **observables.scalars(tally.averages()[:, :N_PRIMARIES], self.flow.lattice),
        }

    def _final(self) -> dict[str, Floats]:
        tally, edges, centre = self.forward.tallies["final"], self.forward.edges, self.work.mean()
        deviation = self.work - centre
        mean = jackknife.mean(deviation, edges)
        square = jackknife.mean(np.square(deviation, out=deviation), edges)
        correlator = tally.averages()[:, N_PRIMARIES:]
        return self._at_stage(tally) | {
            "work_mean": centre + mean,
            "work_variance": (square - mean**2) * len(self.work) / (len(self.work) - 1),
            "correlator": correlator,
            "effective_mass": observables.effective_mass(correlator),
        }

    def _scan(self) -> dict[str, Any]:
        stages = range(1, len(self.flow.actions()))
        points = [self._at_stage(self.forward.tallies[f"stage {stage}"]) for stage in stages]
        columns = {name: np.stack([point[name] for point in points], 1) for name in points[0]}
        return self._couplings(1) | {name: Estimate.of(array) for name, array in columns.items()}

    def _check_drift(self, name: str, samples: Samples, key: str) -> None:
        sigmas, doubts = verdict.of_thermalisation(samples.tallies["drift"], key)
        self.diagnostics[f"{name}_sigmas"] = sigmas
        self.doubts += doubts

    def _add_reverse(self, reverse: Samples) -> None:
        work, name = reverse.kept["work"], f"{self.prefix}log_z"
        tally = Tally.of(reverse.edges, work)
        found = {
            f"{name}_reverse": self.log_z0 - tally.log_ratio(),
            f"{name}_bar": self.log_z0 + bennett.log_ratio(self.work, work, reverse.edges),
        }
        self.content["reverse_work"] = work
        self.jackknives |= found
        # Heavy reverse weights spoil that one estimate, and its error then hides a disagreement.
        evidence, heavy = verdict.of_weights(work, tally)
        forward = Estimate.of(self.jackknives[name])
        sigmas, doubts = max(verdict.of_agreement(forward, Estimate.of(j)) for j in found.values())
        self.diagnostics |= {"reverse_pareto_k": evidence["pareto_k"], "reverse_sigmas": sigmas}
        self.diagnostics["reverse_reliable"] = not heavy
        self.doubts += doubts
        self._check_drift("reverse_drift", reverse, "measure.thermalisation")

    def _add_chain(self) -> None:
        rng = np.random.default_rng(self.streams.key("independence_mh"))
        acceptance, tau, means = chain.analyse(self.work, self.forward.kept["primaries"], rng)
        found = {"acceptance": acceptance, "tau_int": tau}
        found |= observables.scalars(means, self.flow.lattice)
        self.jackknives |= {f"mh_{name}": array for name, array in found.items()}
        self.doubts += verdict.of_chain(tau[0], len(self.work))
