"""`snfrun solve` in a run folder. The checkpoint's config is the choice, once there is one."""

import functools

import yaml

from snfrun.compute.analysis import analyse
from snfrun.compute.saved import Saved
from snfrun.runs.attempt import finish, measured
from snfrun.runs.run import Run
from snfrun.schema.settings import EXECUTION_KEYS, Config, without_execution
from snfrun.schema.upgrade import with_later_keys
from snfrun.solver.attempts import Attempts
from snfrun.solver.candidates import Lessons, OutOfReachError
from snfrun.solver.wish import Wish
from snfrun.storage.files import CHOICE, SO_FAR, replacing
from snfrun.vetting import capacity


def _write_choice(run: Run) -> None:
    settings = without_execution(run.checkpoint.config)
    with replacing(run.job.folder / CHOICE) as file:
        file.write(
            b"# What snfrun solve chose. Give this file to snfrun train to repeat the run.\n"
        )
        file.write(yaml.safe_dump(settings, sort_keys=False, default_flow_style=None).encode())


def _adopt(run: Run, config: Config) -> None:
    """Begin afresh with this flow. The time of an attempt that failed counts as a pilot's."""
    checkpoint, spent = run.checkpoint, sum(run.checkpoint.seconds.values())
    vars(checkpoint).update(vars(Saved(solving=checkpoint.solving, seconds={"pilots": spent})))
    checkpoint.config, checkpoint.couplings, run.flow = config.as_dict(), {}, None
    run.ranks.on_first(lambda: (run.job.folder / SO_FAR).unlink(missing_ok=True))
    run.save()


def solve(run: Run) -> None:
    job, checkpoint, state = run.job, run.checkpoint, run.checkpoint.solving
    state.setdefault("request", job.config.as_dict())
    state.setdefault("given", sorted(job.given))
    how = {key: getattr(job.config, key) for key in EXECUTION_KEYS}
    checkpoint.config |= how
    wish = Wish(Config.of(with_later_keys(state["request"]) | how), frozenset(state["given"]))
    attempts = Attempts(wish, run)
    run.save()
    if not attempts.count:
        try:
            _adopt(run, attempts.choose(Lessons()))
        except OutOfReachError:
            run.save()  # the pilots, for a second try with a higher limit
            raise
    while True:
        config = Config.of(checkpoint.config)
        run.ranks.on_first(lambda: _write_choice(run))
        run.ranks.on_all(functools.partial(capacity.check_machine, job.command, config))
        with measured(run, config) as measurement:
            analysis = analyse(measurement.engine, measurement.samples)
            attempts.cross_check(analysis)
            another = attempts.another_flow(config, analysis)
            more = None if another else attempts.more_trajectories(config, analysis)
            if not (another or more):
                return finish(run, measurement, analysis)
        if another:
            _adopt(run, another)
        elif more:
            checkpoint.config = more.as_dict()
