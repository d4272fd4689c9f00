"""`snfrun train` and `snfrun measure`: plan the jobs, then hand them to Hydra."""

import argparse
import contextlib
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf

from snfrun.cli.parser import Parser
from snfrun.cli.task import FAILED, JobError, Task, run_job
from snfrun.config import plugins, sources
from snfrun.config.compose import HYDRA_ERRORS, explain, register_resolvers
from snfrun.config.overrides import literal, quoted
from snfrun.config.plan import Plan, Request, plan
from snfrun.errors import InputError
from snfrun.host import ranks
from snfrun.host.signals import InterruptedRunError
from snfrun.runs.job import command_line

log = logging.getLogger(__name__)


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} must be I/N, with I from 0 to N − 1")
    return int(match[1]), int(match[2])


def _parse(command: str, arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Our flags, and those that make Hydra show something instead of running."""
    parser = Parser(prog=f"snfrun {command}", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-r", "--run", action="store_true")
    parser.add_argument("-cd", "--config-dir", "-cp", "--config-path", action="append", default=[])
    parser.add_argument("-cn", "--config-name", default=sources.PRIMARY)
    parser.add_argument("--plugin", action="append", default=[], type=plugins.locate)
    parser.add_argument("--shard", type=_shard)
    parser.add_argument("-c", "--cfg", choices=("job", "hydra", "all"))
    parser.add_argument("-p", "--package")
    parser.add_argument("-i", "--info", nargs="?", const="all")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--hydra-help", action="store_true")
    options = parser.parse_intermixed_args(arguments)
    showing = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name in ("cfg", "package", "info", "resolve", "hydra_help")
        if (value := getattr(options, name))
    ]
    if showing and not (options.cfg or options.info or options.hydra_help):
        raise InputError(f"{showing[0]} goes with --cfg.")
    return options, showing


@contextlib.contextmanager
def _hydra_command_line(arguments: Sequence[str]) -> Iterator[None]:
    argv, setting = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["snfrun", *arguments], "1"  # raise, don't exit
    try:
        yield
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, setting or "0"


def _call_hydra(task: Task, primary: str, arguments: Sequence[str]) -> None:
    def snfrun(config: DictConfig) -> Any:
        return task(config)

    with _hydra_command_line(arguments):
        hydra.main(config_path=None, config_name=primary, version_base="1.3")(snfrun)()


def _folder(key: str, path: object) -> str:
    return f"{key}={quoted(literal(str(path)))}"


def _run_singly(planned: Plan) -> list[int]:
    statuses = []
    for job, primary, given in planned.jobs:
        if "${" in str(job.folder):  # Hydra would interpolate its own record of the name
            statuses.append(run_job(job))
            continue
        task = Task([job], local=True)
        _call_hydra(task, primary, [*given, _folder("hydra.run.dir", job.folder), "hydra.mode=RUN"])
        statuses += task.statuses
    return statuses


def _run_sweep(planned: Plan) -> list[int]:
    task = Task([entry.job for entry in planned.jobs], planned.local)
    folders = [os.path.relpath(job.folder, planned.sweep_folder) for job in task.jobs]
    OmegaConf.register_new_resolver("job_folder", lambda number: folders[number], replace=True)
    layout = [_folder("hydra.sweep.dir", planned.sweep_folder)]
    layout += ["hydra.sweep.subdir='${job_folder:${hydra.job.num}}'"]
    log.info("A sweep of %d jobs in %s", len(folders), planned.sweep_folder)
    try:
        _call_hydra(task, planned.jobs[0].primary, ["-m", *planned.overrides, *layout])
    except HYDRA_ERRORS as error:
        raise explain(error) from None
    except (JobError, RuntimeError) as error:  # submitit's errors are RuntimeErrors
        reason = error.args[-1] if isinstance(error, JobError) else error
        log.error("snfrun: %s. The jobs' logs are in %s.", reason, planned.sweep_folder)
        return [FAILED]
    if not planned.local:
        log.info("All jobs are done. See: snfrun report %s", planned.sweep_folder)
    return task.statuses


def _run(planned: Plan, request: Request, rank: int) -> list[int]:
    if rank > 0:
        return [run_job(entry.job) for entry in planned.jobs]
    if planned.sweep_folder is None or request.shard:
        return _run_singly(planned)
    return _run_sweep(planned)


def launch(command: str, arguments: Sequence[str]) -> int:
    options, showing = _parse(command, arguments)
    sources.install(options.config_dir, options.overrides)
    plugins.load(options.plugin)
    register_resolvers()
    group = ranks.join()
    request = Request(
        command,
        options.overrides,
        options.config_name,
        options.multirun,
        tuple(options.plugin),
        options.shard,
        group.size,
    )
    if showing:
        job, primary, given = plan(request, check=False).jobs[0]
        _call_hydra(Task([job], local=True), primary, [*showing, *given])
        return 0
    if any(other != request for other in group.gather(request)):
        raise InputError(
            "the tasks of one srun or torchrun share one run, but their arguments differ. "
            "For separate runs use an array job."
        )

    planned = group.on_first(lambda: plan(request))
    try:
        statuses = _run(planned, request, group.rank)
    except InterruptedRunError as stop:
        return 128 + stop.number
    except SystemExit as stop:
        if planned.sweep_folder:
            kept = [word for word in arguments if "hydra.sweep.dir=" not in word]
            again = command_line(command, *kept, f"hydra.sweep.dir={planned.sweep_folder}")
            log.error("Or, to go on with the whole sweep:\n  %s", again)
        return int(stop.code or 0)
    except OSError as error:  # from Hydra's own files
        log.error("snfrun: cannot write %s: %s.", error.filename or "a run folder", error.strerror)
        return FAILED
    failures = [status for status in statuses if status]
    if failures and len(statuses) > 1:
        log.error("snfrun: %d of %d jobs failed.", len(failures), len(statuses))
        return FAILED
    return failures[0] if failures else 0
