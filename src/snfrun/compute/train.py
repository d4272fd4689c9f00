"""Training: Adam on the loss ⟨w⟩, with ReduceLROnPlateau."""

import contextlib
import functools

import numpy as np
import torch

from snfrun.backends.program import AbandonedError, Batch, Program
from snfrun.base.arrays import Floats
from snfrun.base.errors import RunError
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.stats.weights import effective_sample_size

RUNAWAY_STEPS = 200


def _batch_gradient(
    engine: Engine, hook: Hook, program: Program, key: int, step: int
) -> tuple[Floats, torch.Tensor]:
    """The work of a whole batch and the gradient of its mean. Ranks share out the chunks."""
    total, ranks = engine.config.train.batch_size, hook.ranks
    size = min(program.chunk_size(total), -(-total // ranks.size))
    starts = range(ranks.rank * size, total, ranks.size * size)
    batches = (Batch(key, step, first, min(size, total - first)) for first in starts)
    gradient, works = torch.zeros_like(engine.flow.weights, dtype=torch.float64), []
    with contextlib.suppress(AbandonedError):
        for work, part in engine.map(program.gradient, batches, hook):
            gradient += part
            works.append(work)
    ranks.add(gradient)
    works = [work for theirs in ranks.gather(works) for work in theirs]
    if sum(map(len, works)) < total:  # a rank was told to stop, so this raises
        hook.tick()
    work = np.concatenate(works)
    return work, (gradient / total).to(engine.flow.weights.dtype)


def _diverged(engine: Engine, step: int, symptom: str) -> RunError:
    settings = engine.config.train
    advice = f"Lower train.lr (now {settings.lr:g}) or raise train.batch_size"
    if step == 0:
        advice = "Bring the prior closer to the target"
    elif settings.gradient == "full":
        advice += ", or try train.gradient=local"
    return RunError(f"training diverged at step {step + 1}: {symptom}. {advice}, and start anew.")


def _ran_away(history: list[list[float]], volume: int) -> bool:
    """Whether the loss has stayed far above that of the untrained flow."""
    if len(history) % RUNAWAY_STEPS:
        return False
    first, variance = history[0][:2]
    return (
        min(row[0] for row in history[-RUNAWAY_STEPS // 2 :])
        > first + 3 * variance**0.5 + volume / 10
    )


def train(engine: Engine, hook: Hook) -> None:
    settings, saved, weights = engine.config.train, hook.saved, engine.flow.weights
    optimizer = torch.optim.Adam([weights], settings.lr)
    # The loss may be negative, and then a relative threshold takes a flat loss for progress.
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(
        optimizer,
        factor=settings.factor,
        patience=settings.patience,
        min_lr=settings.min_lr,
        threshold_mode="abs",
    )
    history = saved.history.tolist()
    if history:
        optimizer.load_state_dict(saved.optimizer)
        scheduler.load_state_dict(saved.scheduler)

    def note_progress() -> None:
        saved.optimizer, saved.scheduler = optimizer.state_dict(), scheduler.state_dict()
        saved.history = torch.tensor(history, dtype=torch.float64).reshape(-1, 4)

    program = engine.program(engine.flow.training_steps(), settings.gradient == "local")
    gradient_at = functools.partial(
        _batch_gradient, engine, hook, program, engine.streams.key("training")
    )
    with (
        hook.phase("train", note_progress),
        hook.progress("Training", len(history), settings.steps) as bar,
    ):
        for step in range(len(history), settings.steps):
            work, weights.grad = gradient_at(step)
            # Adam squares the gradient, and that must stay finite too.
            if not (np.isfinite(work).all() and weights.grad.square().isfinite().all()):
                raise _diverged(engine, step, "the loss or its gradient is not finite")
            loss, variance, ess = (
                float(work.mean()),
                float(work.var(ddof=1)),
                effective_sample_size(work),
            )
            lr = optimizer.param_groups[0]["lr"]
            history.append([loss, variance, ess, lr])
            if _ran_away(history, engine.flow.lattice.volume):
                raise _diverged(
                    engine, step, f"the loss rose from {history[0][0]:.4g} to {loss:.4g}"
                )
            optimizer.step()
            scheduler.step(loss)
            bar(step + 1, f"loss {loss:.4f}, variance {variance:.3g}, ESS {ess:.3f}, lr {lr:.2g}")
            hook.tick()
