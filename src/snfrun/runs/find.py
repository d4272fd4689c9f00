"""Finding the trained flow that `measure` should use, and the runs that another repeats."""

import contextlib
from pathlib import Path
from typing import Any

from snfrun.base.errors import InputError
from snfrun.schema.settings import Config, describe, differences, flow_differences
from snfrun.storage.files import CHECKPOINT, RESULTS
from snfrun.storage.results import read_results, samples_of

OUTPUTS = Path("outputs")


def find_flow(config: Config, training_keys: set[str]) -> tuple[Path, dict[str, Any]]:
    """The newest finished training of this flow that matches in `training_keys` too."""
    wanted, found, others = config.as_dict(), [], []
    for path in OUTPUTS.rglob(RESULTS):
        with contextlib.suppress(InputError):
            results = read_results(path, only=())
            training = differences(results.config, wanted, ("train",))
            changes = flow_differences(results.config, wanted)
            changes |= {k: pair for k, pair in training.items() if {k, "train"} & training_keys}
            if results.attributes["command"] != "measure" and path.with_name(CHECKPOINT).exists():
                if changes:
                    others.append((len(changes), f" {path.parent} differs in {describe(changes)}."))
                else:
                    found.append(results)
    if not found:
        raise InputError(
            f"there is no finished run of this flow under {OUTPUTS}/. Run snfrun train with the "
            "same settings first, name a run with run=FOLDER, or measure with n_ab=0."
            + min(others, default=(0, ""))[1]
        )
    newest = max(found, key=lambda results: results.attributes["finished"])
    return newest.path.parent.resolve(), newest.config


def find_repeat(folder: Path) -> Path | None:
    """Another finished run with the very samples of this one."""
    mine = read_results(folder / RESULTS, only=())
    for path in OUTPUTS.rglob(RESULTS):
        with contextlib.suppress(InputError):
            other = read_results(path, only=())
            guess = "samples" not in mine.attributes.keys() & other.attributes
            same = samples_of(other, guess=guess) == samples_of(mine, guess=guess)
            if same and not path.samefile(mine.path):
                return path.parent
    return None
