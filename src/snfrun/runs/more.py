"""Giving a run more statistics. It keeps its trajectories, and its result until the new one."""

import logging
import math
from pathlib import Path
from typing import Any

from snfrun.base.errors import InputError
from snfrun.runs.job import Job
from snfrun.schema.settings import Config
from snfrun.schema.upgrade import with_later_keys
from snfrun.solver.wish import changed, with_more
from snfrun.storage.checkpoint import Checkpoint
from snfrun.storage.files import RESULTS
from snfrun.storage.results import read_results

log = logging.getLogger(__name__)

_TARGET, _MINUTES = "measure.target_error", "measure.minutes"


def asked_for(changes: dict[str, tuple[Any, Any]]) -> dict[str, Any]:
    """Those of the changes that ask for more, with their new values."""

    def is_more(key: str, old: Any, new: Any) -> bool:
        if key == _TARGET:
            return new is not None and (new < (old or math.inf) or "measure.target_of" in changes)
        larger = key in ("measure.n_meas", "measure.max_n_meas", _MINUTES) and (new or 0) > (
            old or 0
        )
        return larger or key == "measure.target_of"

    return {key: new for key, (old, new) in changes.items() if is_more(key, old, new)}


def is_finished(folder: Path, checkpoint: Checkpoint) -> bool:
    """A run that was given more has its old results, and is not."""
    if not (folder / RESULTS).exists():
        return False
    written = read_results(folder / RESULTS, only=()).config["measure"]["extended"]
    return len(written or ()) >= len(checkpoint.config["measure"]["extended"] or ())


def _count(folder: Path, checkpoint: Checkpoint) -> int:
    if "forward" in checkpoint.measurement:
        return int(checkpoint.measurement["forward"]["total"])
    if not (folder / RESULTS).exists():
        return 0
    return int(read_results(folder / RESULTS, only=()).attributes["n_meas"])


def reopen(job: Job, checkpoint: Checkpoint, wanted: dict[str, Any]) -> None:
    """Change the checkpoint, in memory, into that of a run which goes on to what is `wanted`."""
    checkpoint.measurement, checkpoint.finished = checkpoint.measurement or checkpoint.finished, {}
    config, state = Config.of(checkpoint.config), checkpoint.solving
    if state:
        for key, other in ((_TARGET, _MINUTES), (_MINUTES, _TARGET)):
            if key in wanted and other not in wanted and other not in job.given:
                wanted = wanted | {other: None}  # the old limit was reached already
        state["request"] = changed(Config.of(with_later_keys(state["request"])), wanted).as_dict()
        state["given"] = sorted({*state["given"], *wanted})
        if "count" not in state:
            checkpoint.config = dict(state["request"])
            return
        state["adds_only"] = True
        if wanted.get(_TARGET, True) is None:
            wanted = wanted | {"measure.pilot_samples": 0}
    elif _MINUTES in wanted:
        raise InputError(
            "measure.minutes adds only to a run of snfrun solve. Give this one a larger "
            "measure.n_meas, or a smaller measure.target_error."
        )
    elif _TARGET in wanted and not config.measure.pilot_samples:
        wanted = wanted | {"measure.pilot_samples": max(100, config.measure.n_meas // 10)}
    checkpoint.config = with_more(config, _count(job.folder, checkpoint), wanted).as_dict()
