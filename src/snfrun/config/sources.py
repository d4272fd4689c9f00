"""Where Hydra finds configs: in folders, in single files, in stored runs and in plugins."""

import contextvars
import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from snfrun import theories
from snfrun.base.errors import InputError
from snfrun.config import contents, yaml_files
from snfrun.config.contents import Tree
from snfrun.config.groups import (
    BUILT_IN,
    GLOBAL_GROUPS,
    PRIMARY,
    SECTIONS,
    SUFFIXES,
    without_suffix,
    yaml_file,
)
from snfrun.schema import registry


@dataclass
class Library:
    """The configs that one command line can choose from."""

    folders: list[Path]
    budget_given: bool = False  # train=NAME replaces an experiment's own budget
    solving: bool = False  # solve has defaults of its own
    theory: str = theories.DEFAULT  # that of the last job, whose defaults the groups follow
    mentioned: set[str] = field(default_factory=set)  # what the last job sets by name
    cards: dict[str, Path] = field(default_factory=dict)  # files that were named by their path
    stored: dict[str, Tree] = field(default_factory=dict)

    def find(self, name: str) -> Path | None:
        return next(filter(None, (yaml_file(folder, name) for folder in self.folders)), None)

    def add_card(self, path: Path) -> str:
        """Returns the name under which the file is an experiment."""
        digest = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:6]
        name = f"{re.sub(r'[^A-Za-z0-9]+', '_', path.stem)}-file{digest}"
        self.cards[name] = path.absolute()
        return name

    def add_stored(self, config: Tree, origin: Path) -> str:
        """Returns the name of a primary config, so that overrides compose on top of a stored one.

        Keys that it lacks, being from an earlier release, take today's defaults.
        """
        config = contents.as_data(config)
        config.pop("hydra", None)
        name = "_stored_" + hashlib.sha256(repr(config).encode()).hexdigest()[:12]
        base = yaml_files.read(BUILT_IN / f"{PRIMARY}.yaml")[0]
        for entry in base["defaults"]:
            if isinstance(entry, dict):
                entry.update({group: name for group in entry if group in SECTIONS})
        try:
            for kind in registry.COMPONENTS:
                if config[kind]["name"] not in registry.components(kind, config["action"]["name"]):
                    raise InputError(
                        f"{origin} uses the {kind} {config[kind]['name']!r}: load it with --plugin."
                    )
            for group in SECTIONS:
                self.stored[f"{group}/{name}"] = dict(config.pop(group))
            self.stored[name] = OmegaConf.merge(base, config)  # type: ignore[assignment]
        except (KeyError, TypeError, OmegaConfBaseException) as error:
            raise InputError(f"{origin} does not hold a config of snfrun: {error!r}") from None
        return name


LIBRARY: contextvars.ContextVar[Library] = contextvars.ContextVar("library")


def _card_defaults(entries: list[Any], card: Path) -> list[Any]:
    """A file on its own names its neighbours, and chooses from groups as a primary config does."""
    included, chosen = [], []
    for entry in entries:
        if isinstance(entry, dict) and len(entry) == 1:
            ((written, option),) = entry.items()
            group = contents.group_of(written)
            if group in SECTIONS or group.startswith("hydra/"):
                chosen.append({f"override /{group}": option})
                continue
            if group in GLOBAL_GROUPS and option:
                entry = f"/{group}/{option}"
        elif isinstance(entry, str) and yaml_file(card.parent, entry) not in (None, card):
            entry = LIBRARY.get().add_card(yaml_file(card.parent, entry) or card)
        if entry != PRIMARY:
            included.append(entry)
    return included + chosen


def _read(path: Path, config_name: str) -> tuple[Tree, str | None]:
    """The content of a file, and the package that it fills."""
    content, package = yaml_files.read(path)
    library, (group, _, name) = LIBRARY.get(), config_name.partition("/")
    if not isinstance(content.get("defaults", []), list):
        raise InputError(f"{path}: defaults must be a list, such as [NAME].")
    if group in GLOBAL_GROUPS:
        package = "_global_"
        if name in library.cards and "defaults" in content:
            content["defaults"] = _card_defaults(content["defaults"], path)
        contents.select_groups(content)
        if library.budget_given:
            content.pop("train", None)
    elif group in registry.COMPONENTS and name in registry.users(group) and not package:
        content.setdefault("name", name)
    elif group == "train" and path.is_relative_to(BUILT_IN):
        content |= theories.described(library.theory).budgets.get(name, {})
    contents.mark_needed(content)
    if package == "_global_" or not name:
        try:
            contents.rewrite_top_level(content)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if group in GLOBAL_GROUPS:
        library.mentioned |= contents.keys_set(content)
    elif config_name == PRIMARY:
        contents.use_defaults_of(library.theory, library.solving, content)
    return content, package


class YamlSource(ConfigSource):
    """A folder of .yaml and .yml files. snfrun's own folder, which is searched last, also
    supplies the primary config and whatever lies in no folder."""

    @staticmethod
    def scheme() -> str:
        return "snfrun"

    def _find(self, name: str) -> Path | Tree | None:
        if Path(self.path) != BUILT_IN:
            return None if name == PRIMARY else yaml_file(Path(self.path), name)
        library, (group, _, option) = LIBRARY.get(), name.rpartition("/")
        if group in registry.COMPONENTS:  # a file has the options of the first theory's built-in
            of_another = library.theory != theories.DEFAULT and group != "protocol"
            if option in (
                registry.components(group, library.theory) if of_another else registry.users(group)
            ):
                return registry.defaults(group, option, library.theory)
        if group in ("", *GLOBAL_GROUPS) and option in library.cards:
            return library.cards[option]
        return library.stored.get(name) or yaml_file(BUILT_IN, name)

    def load_config(self, config_path: str) -> ConfigResult:
        name = without_suffix(config_path)
        found = self._find(name)
        content, package = _read(found, name) if isinstance(found, Path) else (found, None)
        try:
            config = OmegaConf.create(content)
        except OmegaConfBaseException as error:
            origin = found if isinstance(found, Path) else name
            raise InputError(f"{origin}: {str(error).splitlines()[0]}") from None
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._find(without_suffix(config_path)) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> Any:
        entries = Path(self.path, config_path).iterdir()
        files = [path.name for path in entries if path.is_dir() or path.suffix in SUFFIXES]
        if config_path in registry.COMPONENTS:
            files += registry.users(config_path)
        names: list[str] = []
        for file in files:
            self._list_add_result(names, str(Path(config_path, file)), file, results_filter)
        return sorted(set(names))
