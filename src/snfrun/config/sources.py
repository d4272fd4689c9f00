"""Where Hydra finds config files: a config source and a search path, both Hydra plugins."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from snfrun.config import yaml_files
from snfrun.config.groups import BUILT_IN, GLOBAL_GROUPS, SECTIONS, SUFFIXES
from snfrun.errors import InputError

log = logging.getLogger(__name__)

PRIMARY = "config"


def _select_groups(content: dict[Any, Any]) -> None:
    """In an experiment, `coupling: mlp` and `coupling: {name: mlp}` choose from the group, as
    `coupling=mlp` does. So the command line can choose otherwise."""
    for group in SECTIONS:
        section = content.get(group)
        named = isinstance(section, dict) and group != "train"
        name = section.get("name") if named else section  # type: ignore[union-attr]
        if isinstance(name, str) and name.isidentifier():
            content.setdefault("defaults", []).append({f"override /{group}": name})
            del (content[group] if named else content)["name" if named else group]


class YamlSource(ConfigSource):
    """A folder of .yaml and .yml files. Only snfrun's own folder supplies the primary config."""

    budget_given: ClassVar[bool] = False  # train=NAME replaces an experiment's own budget

    @staticmethod
    def scheme() -> str:
        return "snfrun"

    def _file(self, config_path: str) -> Path | None:
        name = config_path.removesuffix(".yaml").removesuffix(".yml")
        if name == PRIMARY and Path(self.path) != BUILT_IN:
            return None
        found = [path for suffix in SUFFIXES if (path := Path(self.path, name + suffix)).is_file()]
        if len(found) > 1:
            raise InputError(f"both {found[0]} and {found[1]} exist; remove one.")
        return found[0] if found else None

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        assert path is not None
        content, package = yaml_files.read(path)
        if config_path.partition("/")[0] in GLOBAL_GROUPS:
            package = "_global_"
            _select_groups(content)
            if self.budget_given:
                content.pop("train", None)
        try:
            config = OmegaConf.create(content)
        except OmegaConfBaseException as error:
            raise InputError(f"{path}: {str(error).splitlines()[0]}") from None
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> Any:
        names: list[str] = []
        for path in Path(self.path, config_path).iterdir():
            if path.is_dir() or path.suffix in SUFFIXES:
                self._list_add_result(
                    names, str(Path(config_path, path.name)), path.name, results_filter
                )
        return sorted(set(names))


class SearchPath(SearchPathPlugin):
    folders: ClassVar[list[Path]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.append("snfrun", f"{YamlSource.scheme()}://{folder}")


def install(config_dirs: Sequence[str], overrides: Sequence[str]) -> None:
    """Search `--config-dir`, then ./conf, then snfrun's own files."""
    YamlSource.budget_given = any(word.lstrip("+").startswith("train=") for word in overrides)
    folders = [Path(folder).expanduser().resolve() for folder in config_dirs]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"--config-dir {folder} is not a folder.")
    folders += [Path("conf").resolve()] * Path("conf").is_dir()
    SearchPath.folders = list(dict.fromkeys([*folders, BUILT_IN]))
    ours = (BUILT_IN / f"{PRIMARY}.yaml").read_bytes()
    for path in (folder / f"{PRIMARY}.yaml" for folder in folders):
        if path.is_file() and path.read_bytes() != ours:
            problem = f"{path} is not read: put your settings in experiment/NAME.yaml."
            if path.parent in folders[: len(config_dirs)]:
                raise InputError(problem)
            log.warning("%s", problem)
    Plugins.instance().register(YamlSource)
    Plugins.instance().register(SearchPath)
