"""Loading users' components, and making them selectable as config groups."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from hydra.core.config_store import ConfigStore

from snfrun import registry
from snfrun.config.groups import built_in_options
from snfrun.config.values import parameters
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
        spec.loader.exec_module(sys.modules[name])


def load(plugins: Sequence[str]) -> None:
    """Import the installed plugins and the named ones."""
    modules = [*(point.module for point in metadata.entry_points(group=ENTRY_POINTS)), *plugins]
    for plugin in modules:
        try:
            _import(plugin)
        except Exception as error:
            raise InputError(f"cannot load the plugin {plugin}: {error!r}") from None
    if modules:
        _offer_to_hydra()


def _offer_to_hydra() -> None:
    for kind in registry.KINDS:
        for name, component in registry.components(kind).items():
            if name not in built_in_options(kind):
                defaults = {
                    option: default
                    for option, (_, default) in parameters(component).items()
                    if default is not inspect.Parameter.empty
                }
                ConfigStore.instance().store(name, {"name": name, **defaults}, group=kind)
