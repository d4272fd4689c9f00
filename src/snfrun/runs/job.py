"""One run to carry out."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from snfrun.backends.program import stream_key
from snfrun.settings import FLOW_KEYS, Config


def shown(path: Path) -> str:
    """A path as short as the working directory allows."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


@dataclass(frozen=True)
class Job:
    command: str
    config: Config
    folder: Path
    plugins: tuple[str, ...] = ()

    def resume_command(self) -> str:
        plugins = [word for plugin in self.plugins for word in ("--plugin", plugin)]
        return shlex.join(["snfrun", self.command, f"resume={self.folder}", *plugins])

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
        return stream_key(purpose, flat)
