"""One run to carry out."""

import os
import shlex
from dataclasses import dataclass
from pathlib import Path

from snfrun.schema.settings import Config


def command_line(*arguments: str) -> str:
    """For the user to paste. scripts/run gives its own name in SNFRUN."""
    return shlex.join([os.environ.get("SNFRUN", "snfrun"), *arguments])


@dataclass(frozen=True)
class Job:
    command: str
    config: Config
    folder: Path
    plugins: tuple[str, ...] = ()
    given: frozenset[str] = frozenset()  # for solve: the keys and groups that the user set

    def resume_command(self) -> str:
        plugins = [word for plugin in self.plugins for word in ("--plugin", plugin)]
        return command_line(self.command, f"resume={self.folder}", *plugins)
