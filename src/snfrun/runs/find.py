"""Finding the trained flow that `measure` should use."""

import contextlib
from pathlib import Path
from typing import Any

from snfrun.errors import InputError
from snfrun.settings import FLOW_KEYS, Config, differences
from snfrun.storage.files import CHECKPOINT, RESULTS
from snfrun.storage.results import read_results

OUTPUTS = Path("outputs")


def find_flow(config: Config, training_keys: set[str]) -> tuple[Path, dict[str, Any]]:
    """The newest finished training of this flow that matches in `training_keys` too."""
    wanted, found = config.as_dict(), []
    for path in OUTPUTS.rglob(RESULTS):
        with contextlib.suppress(InputError):
            results = read_results(path, only=())
            training = differences(results.config, wanted, ("train",))
            if (
                results.attributes["command"] == "train"
                and path.with_name(CHECKPOINT).exists()
                and not differences(results.config, wanted, FLOW_KEYS)
                and not any({key, "train"} & training_keys for key in training)
            ):
                found.append(results)
    if not found:
        raise InputError(
            f"there is no finished run of this flow under {OUTPUTS}/. Run snfrun train with the "
            "same settings first, name a run with run=FOLDER, or measure with n_ab=0."
        )
    newest = max(found, key=lambda results: results.attributes["finished"])
    return newest.path.parent.resolve(), newest.config
