"""Making a flow ready to measure with: learn its protocol, then train its layers."""

import logging

from snfrun.compute.engine import Engine
from snfrun.compute.fit import fit
from snfrun.compute.hook import Hook
from snfrun.compute.schedule import learn_protocol
from snfrun.compute.train import train

log = logging.getLogger(__name__)


def prepare(engine: Engine, hook: Hook, training: bool) -> None:
    """What `hook.saved` shows to be done is not done again."""
    config = engine.config
    if not hook.saved.protocol:
        learn_protocol(engine, hook)
    if training and not len(engine.flow.weights):
        log.info("Nothing to train with n_ab=%d: measuring only.", config.n_ab)
    elif training and len(hook.saved.history) < config.train.steps:
        method = fit if config.train.method == "fit" else train
        method(engine, hook)
