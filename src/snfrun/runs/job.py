"""One run to carry out."""

import os
import shlex
from dataclasses import dataclass
from pathlib import Path

from snfrun.backends.program import stream_key
from snfrun.settings import FLOW_KEYS, Config


def shown(path: Path) -> str:
    """A path as short as the working directory allows."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def command_line(*arguments: str) -> str:
    """For the user to paste. scripts/run gives its own name in SNFRUN."""
    return shlex.join([os.environ.get("SNFRUN", "snfrun"), *arguments])


@dataclass(frozen=True)
class Job:
    command: str
    config: Config
    folder: Path
    plugins: tuple[str, ...] = ()
    origin: str = ""  # stands for the run that its flow comes from, if any

    def resume_command(self) -> str:
        plugins = [word for plugin in self.plugins for word in ("--plugin", plugin)]
        return command_line(self.command, f"resume={self.folder}", *plugins)

    def stream(self, purpose: str) -> int:
        """The key of a random stream. Settings enter it, so the jobs of a sweep are independent,
        and `train.steps` stays out of training's, so that a run can be trained further."""
        config = self.config.as_dict()
        words = [config[key] for key in (*FLOW_KEYS, "seed")]
        if purpose in ("weights", "protocol", "training"):
            words.append(config["train"] | {"steps": None})
        else:
            words += [config["train"], self.config.measure.n_meas, self.config.measure.target_error]
        flat = [sorted(word.items()) if isinstance(word, dict) else word for word in words]
        return stream_key(purpose + self.origin, flat)
