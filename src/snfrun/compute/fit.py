"""Fitting a few weights by Gauss–Newton, with Levenberg–Marquardt damping.

A perfect flow gives every trajectory the same work. So minimising Var w is a least-squares problem
in the trajectories' own gradients J = ∂w/∂θ, and its noise vanishes as the flow improves.

Var w is also small for a flow that misses part of the distribution, and ⟨w⟩ is not. The loss is
therefore α⟨w⟩ + (1 − α) Var w/2, where α grows with Var w. Near a perfect flow both parts have the
same minimum and the same Hessian, Cov(J, J).
A step that clearly raises ⟨w⟩ is never taken.

Each round has a fresh batch. After k steps that gained no more than noise would, a step is
shortened to 1/(k + 1), which averages the rounds.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse

from snfrun.backends.program import AbandonedError, Batch
from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError, RunError
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.flow.flow import Flow
from snfrun.schema.settings import Config
from snfrun.stats.weights import effective_sample_size

MAX_PARAMETERS = 1000
TRAJECTORIES_A_PARAMETER = 4
FIRST_DAMPING, MIN_DAMPING, MAX_DAMPING = 1e-2, 1e-5, 1e3
ATTEMPTS = 5


def check_size(config: Config, block_weights: int) -> None:
    """Refuse a fit of more parameters than a batch can fix."""
    settings = config.train
    count = block_weights * min(config.n_ab, settings.knots)
    if count > MAX_PARAMETERS:
        raise InputError(
            f"train=fit is for at most {MAX_PARAMETERS} parameters, and coupling="
            f"{config.coupling['name']} has {count} here. Use train=quick, a smaller coupling "
            "such as quartic, or fewer train.knots."
        )
    if settings.batch_size < TRAJECTORIES_A_PARAMETER * count:
        raise InputError(
            f"train.batch_size={settings.batch_size} is too small to fit {count} parameters. "
            f"Raise it to {TRAJECTORIES_A_PARAMETER * count}, or lower train.knots."
        )


def smooth_basis(flow: Flow, knots: int) -> sparse.csr_array:
    """(weight, parameter): how the weights move with the fitted parameters.

    These belong to `knots` equally spaced blocks, and the blocks between them are interpolated.
    """
    blocks, weights = len(flow.couplings) // 2, len(flow.weights)
    if blocks <= knots or weights % blocks:
        return sparse.eye_array(weights, format="csr")
    places, at_knots = np.linspace(0, 1, blocks), np.linspace(0, 1, knots)
    hats = np.stack([np.interp(places, at_knots, unit) for unit in np.eye(knots)], 1)
    return sparse.kron(hats, sparse.eye_array(weights // blocks), format="csr")


def _error(values: Floats) -> float:
    """That of their mean."""
    return float(values.std() / len(values) ** 0.5)


class _Model:
    """The loss near the present weights, from one batch."""

    def __init__(self, work: Floats, jacobian: Floats) -> None:
        self.alpha, self.of_mean = work.var() / (1 + work.var()), jacobian
        self.of_variance = (work - work.mean())[:, None] * (jacobian - jacobian.mean(0))
        self.hessian = np.atleast_2d(np.cov(jacobian.T))

    def losses(self, work: Floats) -> Floats:
        return self.alpha * work + (1 - self.alpha) * (work - work.mean()) ** 2 / 2

    def move(self, damping: float, with_mean: bool) -> tuple[Floats, bool]:
        """The damped step, and whether noise alone would promise as much gain."""
        alpha = self.alpha if with_mean else 0.0
        slopes = alpha * self.of_mean + (1 - alpha) * self.of_variance
        gradient, noise = slopes.mean(0), np.cov(slopes.T) / len(slopes)
        curvatures = np.diag(self.hessian)
        scales = curvatures + 1e-4 * curvatures.mean() + 1e-30  # a weight may have no effect yet
        inverse = np.linalg.inv(self.hessian + damping * np.diag(scales))
        move = -inverse @ gradient
        return move, bool(-move @ gradient < 2 * np.sum(inverse * noise))


class _Fit:
    def __init__(self, engine: Engine, hook: Hook) -> None:
        self.engine, self.hook, self.settings = engine, hook, engine.config.train
        self.weights, self.key = engine.flow.weights.detach(), engine.streams.key("training")
        steps = engine.flow.training_steps()
        self.program = engine.program(steps, self.settings.gradient == "local")
        own = engine.flow.couplings.fit_basis(steps)
        self.basis = smooth_basis(engine.flow, self.settings.knots) if own is None else own
        self.damping = hook.saved.optimizer.get("damping", FIRST_DAMPING)
        self.settled = hook.saved.optimizer.get("settled", 0)  # rounds spent at the minimum

    def _batch(self, step: int, function: Callable[[Batch], Floats]) -> Floats | None:
        """A row for each trajectory, or None if a rank was told to stop. Ranks share the chunks."""
        total, ranks = self.settings.batch_size, self.hook.ranks
        size = self.program.chunk_size(total)
        starts = range(0, total, size)
        mine = starts[ranks.rank :: ranks.size]
        batches = (Batch(self.key, step, first, min(size, total - first)) for first in mine)
        chunks: dict[int, Floats] = {}
        with contextlib.suppress(AbandonedError):
            chunks = dict(zip(mine, self.engine.map(function, batches, self.hook), strict=True))
        for theirs in ranks.gather(chunks):
            chunks = chunks | theirs
        if len(chunks) < len(starts):
            return None
        return np.concatenate([chunks[first] for first in starts])

    def _work_and_gradients(self, batch: Batch) -> Floats:
        work, rows = self.program.jacobian(batch)
        return np.column_stack([work, rows @ self.basis])

    def _work_after(self, step: int, change: Floats) -> Floats | None:
        """On the same random numbers. The weights are left as they were."""
        before = self.weights.clone()
        self.weights += torch.from_numpy(change).to(self.weights)
        try:
            return self._batch(step, lambda batch: self.program.sample(batch).work)
        finally:
            self.weights.copy_(before)

    def round(self, step: int) -> list[float] | None:
        """Move the weights once. Returns the row of the history, or None if it was stopped."""
        rows = self._batch(step, self._work_and_gradients)
        if rows is None:
            return None
        if not np.isfinite(rows).all():
            raise RunError(
                f"the fit failed in round {step + 1}: the work or its gradient is not finite. "
                "Bring the prior closer to the target, or raise n_sb, and start anew."
            )
        work, sweeps = rows[:, 0], self.engine.flow.n_sb > 1
        model = _Model(work, rows[:, 1:])
        before = model.losses(work)
        # Where one decision of an update changes, the rest is as good as a fresh trajectory.
        allowance = 3 * _error(before) if sweeps else 0.0
        damping, settled, taken = self.damping, self.settled, 0.0
        for attempt in range(ATTEMPTS):
            # The gradient of ⟨w⟩ stops at a sweep, so that steps along it tend to overshoot.
            move, within_noise = model.move(damping, with_mean=attempt > 0 or not sweeps)
            share = 1 / (1 + settled)
            change = share * (self.basis @ move)
            after = self._work_after(step, change)
            if after is None:
                return None
            if np.isfinite(after).all():
                gains, rises = before - model.losses(after), after - work
                if gains.mean() >= -allowance and rises.mean() <= 2 * _error(rises):
                    self.weights += torch.from_numpy(change).to(self.weights)
                    progress = gains.mean() > _error(gains) and not within_noise
                    settled = settled // 2 if progress else settled + 1
                    taken, damping = share / (1 + damping), max(damping / 4, MIN_DAMPING)
                    break
            damping = min(damping * 8, MAX_DAMPING)
        self.damping, self.settled = damping, settled
        return [float(work.mean()), float(work.var(ddof=1)), effective_sample_size(work), taken]


def fit(engine: Engine, hook: Hook) -> None:
    config, saved = engine.config, hook.saved
    check_size(config, len(engine.flow.weights) // config.n_ab)
    fitting, history = _Fit(engine, hook), saved.history.tolist()

    def note_progress() -> None:
        saved.optimizer = {"damping": fitting.damping, "settled": fitting.settled}
        saved.history = torch.tensor(history, dtype=torch.float64).reshape(-1, 4)

    with (
        hook.phase("train", note_progress),
        hook.progress("Fitting", len(history), config.train.steps) as bar,
    ):
        while len(history) < config.train.steps:
            if row := fitting.round(len(history)):
                history.append(row)
                bar(len(history), "loss {:.4f}, variance {:.3g}, ESS {:.4f}".format(*row))
            hook.tick()
