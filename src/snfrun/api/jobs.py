"""`snfrun.run`: the commands of the command line, as a function."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from snfrun.api.apart import apart
from snfrun.api.arguments import Argument, parse_words, report_words
from snfrun.base.errors import InputError, unknown_name
from snfrun.base.text import shown
from snfrun.config.groups import JOB_COMMANDS
from snfrun.config.plan import PlannedJob, make_request, plan
from snfrun.config.recording import as_hydra_job, as_hydra_sweep
from snfrun.config.show import only_shows, show
from snfrun.host.ranks import Ranks
from snfrun.host.signals import InterruptedRunError
from snfrun.runs.execute import execute
from snfrun.stats.jackknife import Estimate
from snfrun.storage.results import Results, read_scan

log = logging.getLogger(__name__)


def _run_job(planned: PlannedJob, received: list[int], stale: list[str]) -> Results:
    if received:
        raise InterruptedRunError(received[0])
    job = planned.job
    try:
        return as_hydra_job(
            planned, lambda: execute(job, Ranks(), received, stale.append), set_logging=False
        )
    except InterruptedRunError:
        again = f"snfrun.run({job.command!r}, {f'resume={job.folder}'!r})"
        log.warning("Stopped; the checkpoint is written. Resume with:\n  %s", again)
        raise


def _run(
    command: str, words: Sequence[Argument], received: list[int], stale: list[str]
) -> Results | list[Results] | None:
    options = parse_words(command, words)
    request = make_request(command, options)
    if only_shows(options):
        show(request, options)
        return None
    jobs, sweep = plan(request)
    if sweep is None:
        return _run_job(jobs[0], received, stale)
    if not sweep.local:
        raise InputError(
            "snfrun.run runs its jobs in this process. Start a hydra/launcher from the command "
            "line, and read its runs with snfrun.load_runs."
        )
    if request.shard:
        return [_run_job(planned, received, stale) for planned in jobs]
    with as_hydra_sweep(sweep):
        return [_run_job(planned, received, stale) for planned in jobs]


def _doubts(results: Results) -> Iterator[str]:
    """Each goes on from "The run in FOLDER"."""
    if not results.reliable:
        yield "is unreliable. " + " ".join(results.diagnostics["advice"].splitlines())
        return
    if not results.diagnostics.get("target_reached", True):
        yield "did not reach measure.target_error."
    estimates, scan = dict(results.estimates), read_scan(results, ())
    if np.all(scan.get("reliable", True)):
        estimates |= {f"scan/{name}": e for name, e in scan.items() if isinstance(e, Estimate)}
    else:
        yield "is unreliable at some points of its scan."
    if doubted := {name: e.doubt for name, e in estimates.items() if e.doubt}:
        reasons = " ".join(dict.fromkeys(doubted.values()))
        yield f"has estimates in doubt: {', '.join(doubted)}. {reasons}"


def run(command: str, *overrides: Argument) -> Any:
    """Run `snfrun COMMAND OVERRIDES…` in this process, and return its `Results`.

    Each override or flag is one string, as a shell would pass it, and a dict holds overrides by
    their keys. "report" returns the report, with its `text`, `files` and `figures`. A run's folder
    is written as usual.

    A sweep (`-m`) returns a list in the order of its jobs, and stops at one that fails.
    Bad input raises `InputError`, and a warning comes with a result that is unreliable, misses its
    target error, has an estimate in doubt, or is from before your code changed. Ctrl-C writes a
    checkpoint, and then raises `KeyboardInterrupt`.

    >>> small = "lattice.size=4", "n_ab=0", "n_sb=20", "measure.n_meas=4000"
    >>> results = snfrun.run("measure", *small)
    >>> print(f"{results.estimates['free_energy'].value:.1f}")
    -0.6
    >>> sweep = snfrun.run("measure", "-m", *small, {"n_sb": [20, 30]})
    >>> [results.config["n_sb"] for results in sweep]
    [20, 30]
    """
    if command == "report":
        from snfrun.report.whole import make_report  # matplotlib is slow to import

        return make_report(report_words(overrides))
    if " " in str(command).strip():
        raise InputError('give each word as its own string: snfrun.run("solve", "lattice.size=4").')
    if command not in JOB_COMMANDS:
        raise unknown_name("command", str(command), (*JOB_COMMANDS, "report"))
    stale: list[str] = []
    outcome = apart(lambda received: _run(command, overrides, received, stale))
    for warning in stale:
        warnings.warn(warning, stacklevel=2)
    for results in [outcome] if isinstance(outcome, Results) else outcome or []:
        for doubt in _doubts(results):
            warnings.warn(f"The run in {shown(results.path.parent)} {doubt}", stacklevel=2)
    return outcome
