"""Expanding a command line into its jobs. Each call stands alone, and changes nothing on disk."""

import argparse
import contextlib
import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from snfrun.base.errors import InputError
from snfrun.config import cards, checks, plugins, sweeps
from snfrun.config.compose import Composer, Snapshot, check_complete, composing, select, typed
from snfrun.config.groups import search_folders
from snfrun.config.overrides import RUN_KEYS, key_of, literal, run_folders
from snfrun.config.sources import Library
from snfrun.config.sweeps import Axes, Grid
from snfrun.runs.job import Job
from snfrun.schema.settings import without_execution
from snfrun.solver.choice import SIZING_SAMPLES
from snfrun.solver.wish import solver_groups
from snfrun.storage.checkpoint import load_checkpoint
from snfrun.storage.files import CHECKPOINT

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    command: str
    overrides: Sequence[str]  # and paths of YAML files
    config_name: str | None = None
    config_dirs: Sequence[str] = ()
    multirun: bool = False
    plugins: tuple[str, ...] = ()
    shard: tuple[int, int] | None = None
    ranks: int = 1


def make_request(command: str, options: argparse.Namespace, n_ranks: int = 1) -> Request:
    return Request(
        command,
        options.overrides,
        options.config_name,
        options.config_dir,
        options.multirun,
        tuple(options.plugin),
        options.shard,
        n_ranks,
    )


class PlannedJob(NamedTuple):
    job: Job
    primary: str
    overrides: list[str]
    composed: Snapshot


class Sweep(NamedTuple):
    folder: Path
    master: Snapshot
    local: bool  # whether the jobs run in this process


class Plan(NamedTuple):
    jobs: list[PlannedJob]
    sweep: Sweep | None = None


def _absolute(folder: object) -> Path:
    return Path(os.path.abspath(os.path.expanduser(str(folder))))


def _snapshot(composed: DictConfig, folder: Path, root: Path | None) -> Snapshot:
    """With the folders as they were settled, in the place of their patterns."""
    with read_write(composed.hydra), open_dict(composed.hydra):
        composed.hydra.mode = RunMode.MULTIRUN if root else RunMode.RUN
        composed.hydra.run.dir = literal(str(folder))
        if root:
            composed.hydra.sweep.dir = literal(str(root))
            composed.hydra.sweep.subdir = literal(os.path.relpath(folder, root))
    return Snapshot(composed)


def _is_local(master: DictConfig) -> bool:
    return str(master.hydra.launcher._target_).endswith(".BasicLauncher")


def is_slurm(master: DictConfig) -> bool:
    return str(master.hydra.launcher._target_).endswith(".SlurmLauncher")


def _check_single(request: Request, master: DictConfig, given: Axes, in_file: Axes) -> None:
    """Refuse what Hydra would pass over in silence."""
    if not _is_local(master):
        raise InputError("a hydra/launcher is used only with -m; add it, even for a single job.")
    if "hydra.sweep.dir" in given:
        raise InputError("hydra.sweep.dir does nothing outside a sweep (-m): use hydra.run.dir.")
    if request.shard:
        raise InputError("--shard picks jobs of a sweep: add -m.")
    for axis in given.values():
        if axis.is_sweep:
            raise sweeps.several_values(axis)
    if in_file:
        raise InputError(f"hydra.sweeper.params sweeps over {', '.join(in_file)}: add -m.")


def _check_sweep(request: Request, masters: list[DictConfig], given: Axes) -> None:
    launcher, *others = (OmegaConf.to_container(master.hydra.launcher) for master in masters)
    if any(other != launcher for other in others):
        raise InputError("the files of this sweep differ in hydra.launcher: run one at a time.")
    if "hydra.run.dir" in given:
        raise InputError("hydra.run.dir does nothing in a sweep (-m): use hydra.sweep.dir.")
    if _is_local(masters[0]):
        return
    if request.shard:
        raise InputError("--shard picks jobs of a sweep to run here: leave out the launcher.")
    if request.ranks > 1:
        raise InputError("start a hydra/launcher from one process, not under srun or torchrun.")
    if is_slurm(masters[0]) and not shutil.which("sbatch"):
        raise InputError("the SLURM launcher needs sbatch, which is not on PATH here.")


@dataclass
class Planner:
    """Made by `planning`."""

    request: Request
    composer: Composer
    primary: str
    given: Axes

    def _job(
        self, overrides: list[str], composed: DictConfig, in_sweep: Path | None = None
    ) -> PlannedJob:
        """`in_sweep` is the job's folder in a sweep, unless the config names another."""
        command, primary = self.request.command, self.primary
        number = composed.hydra.job.num
        check_complete(composed)
        run, resume = (select(composed, key) for key in RUN_KEYS)
        if run and resume:
            raise InputError(
                "give run= to start from a run's flow, or resume= to continue it; not both."
            )
        if run and command == "solve":
            raise InputError("solve chooses a flow of its own. To use that run's: measure run=.")
        if "measure.minutes" in self.given and command != "solve" and not resume:
            raise InputError(
                "measure.minutes is for snfrun solve, which chooses how long to run. Here, set "
                "measure.n_meas or measure.target_error."
            )
        if run or resume:
            origin = run_folders("run" if run else "resume", str(run or resume))[0]
            checkpoint = load_checkpoint(origin)
            stored = checkpoint.config
            if run:  # a new run, perhaps on another machine
                stored = without_execution(stored)
                stored["measure"] = stored["measure"] | {"extended": None, "minutes": None}
            if run and checkpoint.solving:  # its count was for its own flow and target
                stored["measure"] = stored["measure"] | {"pilot_samples": SIZING_SAMPLES}
            primary = self.composer.library.add_stored(stored, origin / CHECKPOINT)
            composed = self.composer.compose(primary, overrides, number)
        given = frozenset(self.composer.library.mentioned if command == "solve" or resume else ())
        if (
            command == "solve"
            and not resume
            and "train" not in given
            and select(composed, "coupling.name")
            != solver_groups(self.composer.library.theory)["coupling"]
        ):
            # Another layer may have too many weights for a fit.
            composed = self.composer.compose(primary, ["train=quick", *overrides], number)
        if (
            command == "solve"
            and not resume
            and "measure.max_n_meas" in given
            and "measure.n_meas" not in given
        ):
            composed.measure.n_meas = composed.measure.max_n_meas  # solve takes at most so many
        config = typed(composed)
        if run:
            config = replace(config, run=str(origin))
        if resume:
            if "hydra.run.dir" in self.given:
                raise InputError(
                    "resume= continues in the run's own folder: leave out hydra.run.dir=."
                )
            command, folder = checkpoint.command, origin
        elif in_sweep is None:
            folder = _absolute(select(composed, "hydra.run.dir"))
        elif (pattern := select(composed, "hydra.sweep.subdir")) != "auto":
            folder = _absolute(in_sweep.parent / str(pattern))
        else:
            folder = in_sweep
        job = Job(command, config, folder, self.request.plugins, given)
        root = in_sweep.parent if in_sweep else None
        return PlannedJob(job, primary, overrides, _snapshot(composed, folder, root))

    def _job_at(self, grid: Grid, overrides: list[str], number: int, root: Path) -> PlannedJob:
        composed = self.composer.compose(self.primary, overrides, number)
        return self._job(overrides, composed, root / grid.folder_name(overrides))

    def _sweep_jobs(self, grids: list[Grid], root: Path) -> list[PlannedJob]:
        jobs: list[PlannedJob] = []
        taken: dict[Path, tuple[Grid, Job]] = {}
        for grid, point in sweeps.points(grids, self.given):
            decimal, binary = [c.override for c in point], [c.in_binary for c in point]
            planned = self._job_at(grid, decimal, len(jobs), root)
            if binary != decimal and root.exists() and not planned.job.folder.exists():
                with contextlib.suppress(InputError):  # rounding may take it out of range
                    earlier = self._job_at(grid, binary, len(jobs), root)
                    if (earlier.job.folder / CHECKPOINT).exists():
                        planned = earlier
            job = planned.job
            if job.folder not in taken:
                taken[job.folder] = grid, job
                jobs.append(planned)
            # A run that the grids of two files both need is made once.
            elif taken[job.folder][0] is grid or taken[job.folder][1] != job:
                raise InputError(f"two jobs of this sweep would share the folder {job.folder}.")
        return jobs

    def _sweep(self, base: DictConfig) -> Plan:
        default_root = _absolute(select(base, "hydra.sweep.dir"))
        grids = sweeps.grids(self.composer, self.primary, self.given, base)
        masters = [grid.master for grid in grids]
        _check_sweep(self.request, masters, self.given)
        roots = {_absolute(select(master, "hydra.sweep.dir")) for master in masters}
        if len(roots) > 1:
            log.warning("The files differ in hydra.sweep.dir, so all jobs go in %s.", default_root)
            roots = {default_root}
        root = roots.pop()
        jobs = self._sweep_jobs(grids, root)
        return Plan(jobs, Sweep(root, _snapshot(masters[0], root, root), _is_local(masters[0])))

    def expand(self) -> Plan:
        """Every job with a valid config. The machine and the folders are not looked at."""
        overrides = sweeps.fixed(self.given)
        base = self.composer.compose(self.primary, overrides, None)
        if not str(base.hydra.sweeper._target_).endswith(".BasicSweeper"):
            raise InputError("only hydra/sweeper=basic is supported: jobs must be known up front.")
        if self.request.multirun or base.hydra.mode == RunMode.MULTIRUN:
            return self._sweep(base)
        in_file = sweeps.file_axes(self.composer, base, self.given)
        _check_single(self.request, base, self.given, in_file)
        return Plan([self._job(overrides, base)])


@contextlib.contextmanager
def planning(request: Request) -> Iterator[Planner]:
    plugins.forget_edited(request.plugins)
    plugins.load(request.plugins)
    budget_given = "train" in map(key_of, request.overrides)
    library = Library(search_folders(request.config_dirs), budget_given, request.command == "solve")
    primary, overrides = cards.take_files(
        library, request.overrides, request.config_name, request.config_dirs
    )
    with composing(library) as composer:
        yield Planner(request, composer, primary, sweeps.read_axes(composer, overrides))


def plan(request: Request) -> Plan:
    """The jobs that this process is to run or submit, each checked."""
    with planning(request) as planner:
        jobs, sweep = planner.expand()
    index, count = request.shard or (0, 1)
    checks.check_configs([entry.job for entry in jobs], here=sweep is None or sweep.local)
    jobs = jobs[index::count]
    checks.check_folders([entry.job.folder for entry in jobs])
    settled = [entry._replace(job=checks.with_start(entry.job, entry.overrides)) for entry in jobs]
    return Plan(settled, sweep)
