"""Loading users' components."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from snfrun.errors import InputError

ENTRY_POINTS = "snfrun.plugins"


def locate(plugin: str) -> str:
    """A file as an absolute path, which still holds inside a cluster job, or a module's name."""
    path = Path(plugin).expanduser()
    for file in (path, Path(f"{path}.py")):
        if file.is_file():
            return str(file.resolve())
    return plugin


def _import(plugin: str) -> None:
    if not plugin.endswith(".py"):
        importlib.import_module(plugin)
    elif (name := f"snfrun_plugin:{plugin}") not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, plugin)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]  # so that it is read again once it is mended
            raise


def load(plugins: Sequence[str]) -> None:
    """Import the installed plugins and the named ones."""
    modules = [*(point.module for point in metadata.entry_points(group=ENTRY_POINTS)), *plugins]
    for plugin in modules:
        try:
            _import(plugin)
        except Exception as error:
            raise InputError(f"cannot load the plugin {plugin}: {error!r}") from None
