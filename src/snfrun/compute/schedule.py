"""Learning a protocol from pilot runs of the pure evolution."""

import logging
from collections.abc import Callable, Container

import numpy as np

from snfrun.arrays import Floats
from snfrun.backends.program import Batch, stream_key
from snfrun.compute.averages import Averager
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.sampling import Samples, Summary, resumable, sample
from snfrun.flow.protocols import INTERVALS, AdaptiveProtocol, LearnedProtocol
from snfrun.physics.action import Action

log = logging.getLogger(__name__)

SHORT_PILOT = 200  # stages; beyond that an adaptive protocol's pilot has a quarter of the stages


def _pilot(
    engine: Engine,
    hook: Hook,
    number: int,
    actions: list[Action],
    recorded: Container[int],
    samples: Samples,
    summarise: Callable[[Floats], Summary],
) -> None:
    """`summarise` gets the work of each interval between two recorded stages."""
    averager = Averager(engine, engine.flow.evolution_steps(actions, recorded), ())

    def run(batch: Batch) -> Summary:
        return summarise(np.diff(averager(batch).work, axis=0, prepend=0))

    key = stream_key(engine.streams.key("protocol"), number)
    sample(engine, hook, f"Protocol, round {number}", averager.program, key, samples, run)


def _moments(works: Floats) -> Summary:
    total = works.sum(0)
    return Summary({}, {"moments": (np.zeros_like(total), np.concatenate([works, works * total]))})


def _learn(engine: Engine, hook: Hook, protocol: LearnedProtocol) -> None:
    """Keep the best of the protocols tried, the linear one among them."""
    tried, every = [], range(1, protocol.stages + 1)
    with resumable(hook, "protocol") as rounds:
        for number in range(protocol.rounds + 1):
            samples = rounds.setdefault(f"round {number}", Samples(protocol.samples, bins=2))
            _pilot(engine, hook, number, engine.flow.actions(), every, samples, _moments)
            means, products = samples.tallies["moments"].averages()[0].reshape(2, -1)
            dissipation = products - means * means.sum()  # each stage's share of Var w
            tried.append((dissipation.sum(), protocol.fractions))
            protocol.even_out(dissipation)
    variance, protocol.fractions = min(tried, key=lambda pair: pair[0])
    log.info("Learned protocol: Var(w) = %.4g, against %.4g if linear.", variance, tried[0][0])


def _adapt(engine: Engine, hook: Hook, protocol: AdaptiveProtocol) -> None:
    start, end = engine.flow.prior.action, engine.flow.target
    stages = max(min(protocol.stages, SHORT_PILOT), protocol.stages // 4)
    ends = np.unique(np.ceil(np.arange(1, INTERVALS + 1) * stages / INTERVALS)).astype(int)
    with resumable(hook, "protocol") as rounds:
        for number in range(protocol.rounds):
            samples = rounds.setdefault(f"round {number}", Samples(protocol.samples, bins=2))
            actions = [start, *protocol.between(start, end, stages), end]
            _pilot(engine, hook, number, actions, {*ends}, samples, lambda w: Summary({"w": w}, {}))
            protocol.even_out(ends / stages, samples.kept["w"].var(1))


def learn_protocol(engine: Engine, hook: Hook) -> None:
    """If the flow's protocol is one that learns."""
    protocol = engine.flow.protocol
    if isinstance(protocol, LearnedProtocol):
        _learn(engine, hook, protocol)
    elif isinstance(protocol, AdaptiveProtocol) and protocol.rounds:
        _adapt(engine, hook, protocol)
    else:
        return
    hook.saved.protocol, hook.saved.measurement = dict(protocol.state_dict()), {}
