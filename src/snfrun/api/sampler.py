"""`snfrun.load_flow`: new fields and their weights, from the flow of a run."""

import contextlib
import numbers
import os
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from snfrun.api.apart import apart
from snfrun.api.arguments import Argument, Word, parse_words
from snfrun.backends.program import AbandonedError, stream_key
from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.compute import checks, coverage
from snfrun.compute.build import build_flow
from snfrun.compute.columns import all_columns
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.measure import final_fields, with_fields
from snfrun.compute.prepare import prepare
from snfrun.compute.samples import Samples
from snfrun.compute.sampling import batches
from snfrun.compute.saved import Saved
from snfrun.config.checks import check_configs
from snfrun.config.overrides import RUN_KEYS, key_of
from snfrun.config.plan import make_request, planning
from snfrun.flow.steps import Record
from snfrun.host import resources
from snfrun.runs import start
from snfrun.runs.job import Job
from snfrun.schema.settings import FLOW_KEYS, differences
from snfrun.stats.weights import DoubtedWeights, Tally
from snfrun.storage.files import RESULTS
from snfrun.storage.results import read_results
from snfrun.words.notation import describe_run

CHECKED_FROM = 200  # trajectories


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


def _doubt_of_source(job: Job) -> str | None:
    """What the run found against this very flow, and more samples would not mend."""
    path = Path(str(job.config.run)) / RESULTS
    if not path.exists():
        return None
    source = read_results(path, only=())
    if source.reliable or differences(source.config, job.config.as_dict(), FLOW_KEYS):
        return None
    lines = source.diagnostics["advice"].splitlines()
    return " ".join(line for line in lines if "measure.n_meas" not in line) or None


class Sampler:
    """What `load_flow` returns. `config` holds its settings, and `log_z0` is its prior's ln Z₀.

    `doubt` is None, or says why its samples are not to be trusted.
    """

    def __init__(self, job: Job, received: list[int]) -> None:
        checkpoint = start.starting_point(job)
        start.remark_on_source(job)
        self._config, self._origin = job.config, checkpoint.origin
        self._flow = build_flow(job.config, checkpoint.origin)
        start.load_weights(self._flow, checkpoint, job.config.run)
        self.config, self.log_z0 = job.config.as_dict(), self._flow.log_z0
        self.doubt, self._unchecked = _doubt_of_source(job), [np.empty(0)]
        with self._engine() as engine:
            prepare(engine, _Stoppable(received, checkpoint), training=False)

    def __repr__(self) -> str:
        return f"<flow: {describe_run(self.config)}>"

    def _engine(self) -> contextlib.closing[Engine]:
        return contextlib.closing(Engine(self._config, self._flow, self._origin))

    def _sample(self, n: int, seed: int, received: list[int]) -> tuple[Floats, Floats]:
        like = self._flow.model.shown(np.empty((0, *self._flow.model.shape), self._config.dtype))
        drawn, log_weight = np.empty((n, *like.shape[1:]), like.dtype), np.empty(n)
        steps = self._flow.forward_steps(stay=self._config.measure.stay)
        with self._engine() as engine:
            program = engine.program([step for step in steps if not isinstance(step, Record)])
            key, done = stream_key(engine.streams.key("sample"), seed), 0
            run, chunks = with_fields(program), batches(program, key, 0, [n])
            for fields, work in final_fields(engine, _Stoppable(received), run, chunks, n):
                here = slice(done, done + len(work))
                drawn[here], log_weight[here], done = fields, -work, here.stop
            if len(self._flow.couplings) and self._unchecked and not self.doubt:
                self._check(engine, _Stoppable(received), -log_weight, program.length)
        return drawn, DoubtedWeights.of(log_weight, self.doubt)

    def _check(self, engine: Engine, hook: Hook, work: Floats, steps: int) -> None:
        """Look for missed modes, once enough trajectories have been drawn to compare with."""
        self._unchecked = [work := np.concatenate([*self._unchecked, work])]
        if len(work) < CHECKED_FROM:
            return
        forward = Samples(len(work), columns=all_columns(self._flow.model))
        forward.add(len(work), {}, {"final": Tally.of(forward.edges, work)})
        samples = {"forward": forward}
        coverage.take(engine, hook, samples, steps)
        least = checks.UNSEEN_TRAJECTORIES / len(work)
        findings = checks.of_coverage(*coverage.missed_share(self._flow, samples, least))
        self.doubt, self._unchecked = " ".join(f.doubt for f in findings) or None, []

    def sample(self, n: int, seed: int | None = None) -> tuple[Floats, Floats]:
        """The final fields of `n` new trajectories, (n, *lattice), and their −w, (n,).

        The fields follow the target only with the weights e^{−w}: see `snfrun.reweight`. A seed
        gives the same samples each time, and no seed new ones. None repeats a run's measurement.
        """
        count = _whole_number("n", n, 1)
        stream = secrets.randbits(63) if seed is None else _whole_number("seed", seed, 0)
        each = self._flow.model.size * np.dtype(self._config.dtype).itemsize + 8
        if count * each > (limit := resources.available_bytes()):
            raise InputError(
                f"{count} fields need {count * each / 1e9:.3g} GB of memory, and the limit here is "
                f"{limit / 1e9:.3g} GB. Take fewer at a time, each time with another seed."
            )
        drawn = apart(lambda received: self._sample(count, stream, received))
        if self.doubt:
            warnings.warn(f"The flow is unreliable. {self.doubt}", stacklevel=2)
        return drawn


def _job(words: Sequence[Argument]) -> Job:
    """The checked job of `snfrun measure WORDS`. Its folder is never made."""
    options = parse_words("measure", words)
    if any(key_of(override) in RUN_KEYS for override in options.overrides[1:]):
        raise InputError("load_flow takes the run as its first argument: leave out run=, resume=.")
    with planning(make_request("measure", options)) as planner:
        jobs, sweep = planner.expand()
    if sweep is not None:
        raise InputError("load_flow gives one flow, and no sweep: call it for each setting.")
    job = jobs[0].job
    if job.config.measure.round_trip:
        raise InputError(
            "that run took round trips, whose weights are too uneven to use. For its fields, which "
            "need no weights, measure with measure.save_configs. For the way there with its "
            'weights all the same, add "measure.round_trip=false".'
        )
    # The memory that the run's own measurement took does not count here.
    least = replace(job.config.measure, n_meas=20, save_configs=0, target_error=None)
    check_configs([replace(job, config=replace(job.config, measure=least))], here=True)
    return job


def load_flow(path: Word, *overrides: Argument) -> Sampler:
    """The flow of the run in the folder `path`, with the method `sample(n, seed=None)`.

    `overrides` are those of `snfrun measure run=PATH`, such as another lattice or `--plugin`.
    Nothing is written.

    >>> flow = snfrun.load_flow("outputs/one")
    >>> fields, log_weight = flow.sample(10_000, seed=1)
    >>> fields.shape, log_weight.shape
    ((10000, 4, 4), (10000,))
    >>> print(f"{snfrun.reweight((fields**2).mean((1, 2)), log_weight).value:.1f}")
    0.6
    >>> snfrun.load_flow("outputs/one", "lattice.ns=8").sample(3)[0].shape
    (3, 8, 4)
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError("load_flow takes the path of a run, such as results.path.")
    source = f"run={os.path.abspath(os.path.expanduser(path))}"
    return apart(lambda received: Sampler(_job([source, *overrides]), received))
