"""`snfrun.load_flow`: new fields and their weights, from the flow of a run."""

import contextlib
import numbers
import os
import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from snfrun.api.apart import apart
from snfrun.api.jobs import Word, parse_words
from snfrun.arrays import Floats
from snfrun.backends.program import AbandonedError, stream_key
from snfrun.cli.launch import make_request
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.measure import final_fields
from snfrun.compute.prepare import prepare
from snfrun.config import checks
from snfrun.config.overrides import RUN_KEYS, key_of
from snfrun.config.plan import planning
from snfrun.errors import InputError
from snfrun.flow.steps import Record
from snfrun.host import resources
from snfrun.notation import describe_run
from snfrun.runs import start
from snfrun.runs.job import Job
from snfrun.saved import Saved


class _Stoppable(Hook):
    def __init__(self, received: list[int], saved: Saved | None = None) -> None:
        super().__init__(saved)
        self.received = received

    def told_to_stop(self) -> bool:
        return bool(self.received)

    def tick(self) -> None:
        if self.received:
            raise AbandonedError


def _whole_number(name: str, value: Any, least: int) -> int:
    """As on the command line, 1e4 is a whole number."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and value % 1 == 0 and value >= least):
        raise InputError(f"{name}={value!r} must be a whole number, {least} or more.")
    return int(value)


class Sampler:
    """What `load_flow` returns. `config` holds its settings, and `log_z0` is its prior's ln Z₀."""

    def __init__(self, job: Job, received: list[int]) -> None:
        checkpoint = start.starting_point(job)
        start.remark_on_source(job)
        self._config, self._origin = job.config, checkpoint.origin
        self._flow = build_flow(job.config, checkpoint.origin)
        start.load_weights(self._flow, checkpoint, job.config.run)
        self.config, self.log_z0 = job.config.as_dict(), self._flow.prior.log_z0
        with self._engine() as engine:
            prepare(engine, _Stoppable(received, checkpoint), training=False)

    def __repr__(self) -> str:
        return f"<flow: {describe_run(self.config)}>"

    def _engine(self) -> contextlib.closing[Engine]:
        return contextlib.closing(Engine(self._config, self._flow, self._origin))

    def _sample(self, n: int, seed: int, received: list[int]) -> tuple[Floats, Floats]:
        phi, log_weight = np.empty((n, *self._flow.lattice.shape), self._config.dtype), np.empty(n)
        steps = self._flow.forward_steps(stay=self._config.measure.stay)
        with self._engine() as engine:
            program = engine.program([step for step in steps if not isinstance(step, Record)])
            key, done = stream_key(engine.streams.key("sample"), seed), 0
            for fields, work in final_fields(engine, _Stoppable(received), program, key, n, n):
                here = slice(done, done + len(work))
                phi[here], log_weight[here], done = fields, -work, here.stop
        return phi, log_weight

    def sample(self, n: int, seed: int | None = None) -> tuple[Floats, Floats]:
        """The final fields of `n` new trajectories, (n, *lattice), and their −w, (n,).

        The fields follow the target only with the weights e^{−w}: see `snfrun.reweight`. A seed
        gives the same samples each time, and no seed new ones. None repeats a run's measurement.
        """
        count = _whole_number("n", n, 1)
        stream = secrets.randbits(63) if seed is None else _whole_number("seed", seed, 0)
        each = self._flow.lattice.volume * np.dtype(self._config.dtype).itemsize + 8
        if count * each > (limit := resources.available_bytes()):
            raise InputError(
                f"{count} fields need {count * each / 1e9:.3g} GB of memory, and the limit here is "
                f"{limit / 1e9:.3g} GB. Take fewer at a time, each time with another seed."
            )
        return apart(lambda received: self._sample(count, stream, received))


def _job(words: Sequence[Word]) -> Job:
    """The checked job of `snfrun measure WORDS`. Its folder is never made."""
    options = parse_words("measure", words)
    if any(key_of(override) in RUN_KEYS for override in options.overrides[1:]):
        raise InputError("load_flow takes the run as its first argument: leave out run=, resume=.")
    with planning(make_request("measure", options)) as planner:
        jobs, sweep = planner.expand()
    if sweep is not None:
        raise InputError("load_flow gives one flow, and no sweep: call it for each setting.")
    job = jobs[0].job
    # The memory that the run's own measurement took does not count here.
    least = replace(job.config.measure, n_meas=20, save_configs=0, target_error=None)
    checks.check_configs([replace(job, config=replace(job.config, measure=least))], here=True)
    return job


def load_flow(path: Word, *overrides: Word) -> Sampler:
    """The flow of the run in the folder `path`, with the method `sample(n, seed=None)`.

    `overrides` are those of `snfrun measure run=PATH`, such as another lattice or `--plugin`.
    Nothing is written.

    >>> flow = snfrun.load_flow("outputs/one")
    >>> phi, log_weight = flow.sample(10_000, seed=1)
    >>> phi.shape, log_weight.shape
    ((10000, 4, 4), (10000,))
    >>> print(f"{snfrun.reweight((phi**2).mean((1, 2)), log_weight).value:.1f}")
    0.6
    >>> snfrun.load_flow("outputs/one", "lattice.ns=8").sample(3)[0].shape
    (3, 8, 4)
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError("load_flow takes the path of a run, such as results.path.")
    source = f"run={os.path.abspath(os.path.expanduser(path))}"
    return apart(lambda received: Sampler(_job([source, *overrides]), received))
