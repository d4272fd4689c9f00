"""Learning a protocol from pilot runs of the pure evolution."""

import logging

import numpy as np

from snfrun.arrays import Floats
from snfrun.backends.program import Trajectories, stream_key
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.sampling import Samples, Summary, resumable, sample
from snfrun.flow.protocols import LearnedProtocol
from snfrun.physics.observables import work_of

log = logging.getLogger(__name__)


def _dissipation(engine: Engine, hook: Hook, stages: int, number: int, samples: Samples) -> Floats:
    """Each stage's share of Var(w): the covariance of its work with the total."""

    def summarise(chunk: Trajectories) -> Summary:
        steps = np.diff(work_of(chunk.records[-stages:]), axis=0, prepend=0)
        moments = np.concatenate([steps, steps * chunk.work])
        return Summary({}, {"moments": (np.zeros_like(chunk.work), moments)})

    program = engine.program(engine.flow.forward_steps(scan=True, affine=False))
    key = stream_key(engine.streams.key("protocol"), number)
    sample(engine, hook, f"Protocol, round {number}", program, key, samples, summarise)
    means, products = samples.tallies["moments"].averages()[0].reshape(2, -1)
    return products - means * means.sum()


def learn_protocol(engine: Engine, hook: Hook, protocol: LearnedProtocol) -> None:
    """Keep the best of the protocols tried, the linear one among them."""
    tried = []
    with resumable(hook, "protocol") as rounds:
        for number in range(protocol.rounds + 1):
            samples = rounds.setdefault(f"round {number}", Samples(protocol.samples, blocks=2))
            dissipation = _dissipation(engine, hook, protocol.stages, number, samples)
            tried.append((dissipation.sum(), protocol.fractions))
            protocol.even_out(dissipation)
    variance, protocol.fractions = min(tried, key=lambda pair: pair[0])
    hook.saved.protocol, hook.saved.measurement = dict(protocol.state_dict()), {}
    log.info("Learned protocol: Var(w) = %.4g, against %.4g if linear.", variance, tried[0][0])
