"""Loading users' components."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from snfrun.base.errors import InputError
from snfrun.schema import registry

ENTRY_POINTS = "snfrun.plugins"
_texts: dict[str, bytes] = {}  # of the plugin files, as they were when they were read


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
        assert spec is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            _texts[plugin] = Path(plugin).read_bytes()
            exec(compile(_texts[plugin], plugin, "exec"), vars(sys.modules[name]))
        except BaseException:
            del sys.modules[name]  # so that it is read again once it is mended
            raise


def forget_edited(plugins: Sequence[str]) -> None:
    """A program may edit a plugin file between two calls. `load` then reads it again."""
    for plugin in _texts.keys() & plugins:
        if not Path(plugin).is_file() or Path(plugin).read_bytes() != _texts[plugin]:
            sys.modules.pop(f"snfrun_plugin:{plugin}", None)
            registry.forget(f"snfrun_plugin:{plugin}")


def load(plugins: Sequence[str]) -> None:
    """Import the installed plugins and the named ones."""
    modules = [*(point.module for point in metadata.entry_points(group=ENTRY_POINTS)), *plugins]
    for plugin in modules:
        try:
            _import(plugin)
        except Exception as error:
            raise InputError(f"cannot load the plugin {plugin}: {error!r}") from None
