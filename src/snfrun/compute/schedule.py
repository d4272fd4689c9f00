"""Learning a protocol from pilot runs of the pure evolution."""

import numpy as np

from snfrun.backends.program import Batch, stream_key
from snfrun.compute.averages import Averager
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.samples import Samples
from snfrun.compute.sampling import Summary, resumable, sample
from snfrun.flow.protocols import Learner


def _round(engine: Engine, hook: Hook, protocol: Learner, number: int, samples: Samples) -> None:
    start, end = engine.flow.prior.action, engine.flow.target
    between, recorded = protocol.pilot(start, end)
    averager = Averager(engine, engine.flow.evolution_steps([start, *between, end], recorded), ())

    def run(batch: Batch) -> Summary:
        kept, averaged = protocol.summarise(np.diff(averager(batch).work, axis=0, prepend=0))
        return Summary({"w": kept}, {"moments": (np.zeros(batch.size), averaged)})

    key = stream_key(engine.streams.key("protocol"), number)
    sample(engine, hook, f"Protocol, round {number}", averager.program, key, samples, run)
    protocol.learn(samples.kept["w"], samples.tallies["moments"].averages()[0])


def learn_protocol(engine: Engine, hook: Hook) -> None:
    """If the flow's protocol is one that learns."""
    protocol = engine.flow.protocol
    if isinstance(protocol, Learner) and protocol.pilots:
        with resumable(hook, "protocol") as rounds:
            for number in range(protocol.pilots):
                samples = rounds.setdefault(f"round {number}", Samples(protocol.samples, bins=2))
                _round(engine, hook, protocol, number, samples)
        hook.saved.protocol, hook.saved.measurement = dict(protocol.state_dict()), {}
