"""`snfrun.run`: the commands of the command line, as a function."""

import argparse
import logging
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from snfrun.api.apart import apart
from snfrun.cli.launch import make_request
from snfrun.cli.main import JOB_COMMANDS
from snfrun.cli.options import parse
from snfrun.cli.show import only_shows, show
from snfrun.config.plan import PlannedJob, plan
from snfrun.config.recording import as_hydra_job, as_hydra_sweep
from snfrun.errors import InputError, unknown_name
from snfrun.host.ranks import Ranks
from snfrun.host.signals import InterruptedRunError
from snfrun.notation import shown
from snfrun.runs.execute import execute
from snfrun.storage.results import Results

log = logging.getLogger(__name__)

Word = str | os.PathLike[str]


def parse_words(command: str, words: Sequence[Word]) -> argparse.Namespace:
    for word in words:
        if not isinstance(word, str | os.PathLike):
            raise InputError(
                f"{word!r} is not text. Give each word of the command line as a string of its "
                'own, such as "n_ab=0", "n_sb=100".'
            )
    return parse(command, [os.fspath(word) for word in words])


def _run_job(planned: PlannedJob, received: list[int]) -> Results:
    if received:
        raise InterruptedRunError(received[0])
    job = planned.job
    try:
        return as_hydra_job(planned, lambda: execute(job, Ranks(), received), set_logging=False)
    except InterruptedRunError:
        again = f"snfrun.run({job.command!r}, {f'resume={job.folder}'!r})"
        log.warning("Stopped; the checkpoint is written. Resume with:\n  %s", again)
        raise


def _run(
    command: str, words: Sequence[Word], received: list[int]
) -> Results | list[Results] | None:
    options = parse_words(command, words)
    request = make_request(command, options)
    if only_shows(options):
        show(request, options)
        return None
    jobs, sweep = plan(request)
    if sweep is None:
        return _run_job(jobs[0], received)
    if not sweep.local:
        raise InputError(
            "snfrun.run runs its jobs in this process. Start a hydra/launcher from the command "
            "line, and read its runs with snfrun.load_runs."
        )
    if request.shard:
        return [_run_job(planned, received) for planned in jobs]
    with as_hydra_sweep(sweep):
        return [_run_job(planned, received) for planned in jobs]


def _warn_of_doubts(results: Results) -> None:
    folder, checks = shown(results.path.parent), results.diagnostics
    if not results.reliable:
        advice = " ".join(checks["advice"].splitlines())
        warnings.warn(f"The run in {folder} is unreliable. {advice}", stacklevel=3)
    elif not checks.get("target_reached", True):
        warnings.warn(f"The run in {folder} did not reach measure.target_error.", stacklevel=3)
    elif "scan/reliable" in results and not np.all(results.read("scan/reliable")):
        warnings.warn(f"The run in {folder} is unreliable at some κ of its scan.", stacklevel=3)


def run(command: str, *overrides: Word) -> Any:
    """Run `snfrun COMMAND OVERRIDES…` in this process, and return its `Results`.

    Each override or flag is one string, as a shell would pass it. The run folder is written as
    usual. A sweep (`-m`) returns a list in the order of its jobs, and stops at one that fails.
    Bad input raises `InputError`, and a result that is unreliable or misses its target error
    comes with a warning. Ctrl-C writes a checkpoint, and then raises `KeyboardInterrupt`.

    >>> small = "lattice.size=4", "n_ab=0", "n_sb=20", "measure.n_meas=4000"
    >>> results = snfrun.run("measure", *small)
    >>> print(f"{results.estimates['free_energy'].value:.1f}")
    -0.6
    >>> sweep = snfrun.run("measure", "-m", *small, "action.kappa=0.1,0.15")
    >>> [results.config["action"]["kappa"] for results in sweep]
    [0.1, 0.15]
    """
    if command not in JOB_COMMANDS:
        raise unknown_name("command", str(command), JOB_COMMANDS)
    outcome = apart(lambda received: _run(command, overrides, received))
    for results in [outcome] if isinstance(outcome, Results) else outcome or []:
        _warn_of_doubts(results)
    return outcome
