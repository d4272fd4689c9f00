"""What Hydra does around a job or a sweep: its record in the folder, callbacks and variables."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import yaml
from hydra._internal.callbacks import Callbacks
from hydra.core import utils as hydra_utils
from hydra.core.hydra_config import HydraConfig
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from snfrun.config.compose import HYDRA_ERRORS, explain, hydra_state, plain_loader
from snfrun.config.plan import PlannedJob, Sweep

_T = TypeVar("_T")


def as_hydra_job(
    planned: PlannedJob, work: Callable[[], _T], job_id: str | None = None, set_logging: bool = True
) -> _T:
    """What `work` returns or raises. `set_logging` applies hydra.job_logging and hydra.verbose."""
    job = planned.job
    if "${" in str(job.folder):  # Hydra would interpolate that name
        return work()

    def task(_: DictConfig) -> _T:
        if (record := job.folder / ".hydra/config.yaml").exists():  # Hydra's lacks what run= adds
            text = yaml.safe_dump(job.config.as_dict(), sort_keys=False, allow_unicode=True)
            record.write_text(text, encoding="utf-8")
        return work()

    with hydra_state():
        composed = planned.composed.unpack()
        if job_id:
            with read_write(composed.hydra):
                composed.hydra.job.id = job_id
        HydraConfig.instance().set_config(composed)
        try:
            callbacks, single = Callbacks(composed), composed.hydra.mode == RunMode.RUN
            if single:
                callbacks.on_run_start(config=composed, config_name=planned.primary)
            context = HydraContext(plain_loader(), callbacks)
            ended = hydra_utils.run_job(task, composed, "hydra.run.dir", None, context, set_logging)
            if single:
                callbacks.on_run_end(config=composed, config_name=planned.primary, job_return=ended)
        except HYDRA_ERRORS as error:  # from the settings of its logging or callbacks
            raise explain(error) from None
    if ended.status != hydra_utils.JobStatus.COMPLETED:
        raise ended._return_value  # `return_value` would print a line first
    return ended.return_value


@contextlib.contextmanager
def as_hydra_sweep(sweep: Sweep) -> Iterator[DictConfig]:
    """Yields the config of the sweep as a whole."""
    with hydra_state():
        master = sweep.master.unpack()
        HydraConfig.instance().set_config(master)
        try:
            callbacks, name = Callbacks(master), master.hydra.job.config_name
        except HYDRA_ERRORS as error:
            raise explain(error) from None
        callbacks.on_multirun_start(config=master, config_name=name)
        sweep.folder.mkdir(parents=True, exist_ok=True)
        OmegaConf.save(master, sweep.folder / "multirun.yaml")
        yield master
        callbacks.on_multirun_end(config=master, config_name=name)
