"""Composing one job's config with Hydra, and leaving no trace in Hydra's global state."""

import contextlib
import pickle
import re
import secrets
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import OmegaConfBaseException

from snfrun import theories
from snfrun.base.errors import InputError, unknown_name
from snfrun.config import values
from snfrun.config.contents import NEEDED
from snfrun.config.overrides import key_of, with_extents
from snfrun.config.sources import LIBRARY, Library, YamlSource
from snfrun.schema import registry
from snfrun.schema.settings import Config, flatten

HYDRA_ERRORS = (HydraException, OmegaConfBaseException, ValueError, AssertionError, RecursionError)
_SINGLETONS = (HydraConfig, JobRuntime, version.VersionBase)


def _by_coupling(special: Any, default: Any, *, _root_: DictConfig) -> Any:
    return special.get(str(OmegaConf.select(_root_, "coupling.name")), default)


@contextlib.contextmanager
def hydra_state() -> Iterator[None]:
    """Hydra's globals as snfrun needs them. A caller's own come back afterwards.

    `${by_coupling:{mlp:5},1}` is 5 for an MLP and else 1; `${unique:}` names this launch.
    """
    theirs = {kind: Singleton._instances.pop(kind, None) for kind in _SINGLETONS}
    resolvers, token = dict(BaseContainer._resolvers), secrets.token_hex(3)
    try:
        version.setbase("1.3")
        setup_globals()
        JobRuntime().set("name", "snfrun")
        OmegaConf.register_new_resolver("by_coupling", _by_coupling, replace=True)
        OmegaConf.register_new_resolver("unique", lambda: token, replace=True)
        yield
    finally:
        BaseContainer._resolvers = resolvers
        for kind, instance in theirs.items():
            Singleton._instances.pop(kind, None)
            if instance is not None:
                Singleton._instances[kind] = instance


def _first_cause(error: BaseException) -> BaseException:
    while error.__cause__ is not None and not isinstance(error, InputError):
        error = error.__cause__
    return error


def explain(error: BaseException) -> InputError:
    """One line, from whatever Hydra or OmegaConf raised."""
    cause = _first_cause(error)
    if isinstance(cause, InputError):
        return cause
    lines = [line.strip() for line in str(cause).split("\n\n")[0].splitlines()]
    return InputError(" ".join(line for line in lines if not line.startswith("object_type")))


def plain_loader() -> ConfigLoaderImpl:
    """One that knows only Hydra's own configs, for jobs that are composed already."""
    return ConfigLoaderImpl(create_config_search_path(None))


def _as_typed(hydra: DictConfig) -> None:
    """A coupling is overridden with ++, as its theory is not yet known. Names leave that out."""
    separator = hydra.job.config.override_dirname.item_sep
    name = OmegaConf.to_container(hydra.job)["override_dirname"]  # type: ignore[index,call-overload]
    if "++action." in name:
        items = re.split(
            rf"{re.escape(separator)}(?=[+~]*[\w./]+=)", name.replace("++action.", "action.")
        )
        hydra.job.override_dirname = separator.join(sorted(items))


class Composer:
    """Made by `composing`."""

    def __init__(self, library: Library) -> None:
        search_path = create_config_search_path(None)
        SourcesRegistry.instance().register(YamlSource)
        for folder in library.folders:
            address = f"{YamlSource.scheme()}://{folder}"
            search_path.prepend("snfrun", address, SearchPathQuery(provider="schema"))
        self.library, self.loader = library, ConfigLoaderImpl(search_path)
        self._first: DictConfig | None = None

    def compose(self, primary: str, overrides: Sequence[str], number: int | None = 0) -> DictConfig:
        """With Hydra's own node, so that `${hydra:…}` and folder patterns resolve as in a job.

        `number` is the job's, or None for a sweep as a whole, which may leave choices open.
        """
        mode = RunMode.MULTIRUN if number is None else RunMode.RUN
        self.library.mentioned = set(map(key_of, overrides))
        composed = self.loader.load_configuration(primary, with_extents(overrides), mode)
        theory = OmegaConf.select(composed, "action.name", default=theories.DEFAULT)
        if theory != self.library.theory and theory in registry.components("action"):
            self.library.theory = theory
            return self.compose(primary, overrides, number)
        with read_write(composed.hydra), open_dict(composed.hydra):
            composed.hydra.job.num = composed.hydra.job.id = number or 0
            _as_typed(composed.hydra)
        if self._first is None:
            self._first = composed
        OmegaConf.copy_cache(self._first, composed)  # so that ${now:…} is the same in all
        HydraConfig.instance().set_config(composed)
        return composed

    def explain(self, error: BaseException) -> InputError:
        cause = _first_cause(error)
        if isinstance(cause, MissingConfigException) and "/" in (cause.missing_cfg_file or ""):
            group, _, name = str(cause.missing_cfg_file).rpartition("/")
            options = self.loader.get_group_options(group)
            if options := [option for option in options if not option.startswith("_")]:
                return unknown_name(group, name, options)
        return explain(cause)


@contextlib.contextmanager
def composing(library: Library) -> Iterator[Composer]:
    """Whatever Hydra or OmegaConf raises inside comes out as an `InputError`."""
    token = LIBRARY.set(library)
    try:
        with hydra_state():
            composer = Composer(library)
            try:
                yield composer
            except HYDRA_ERRORS as error:
                raise composer.explain(error) from None
    finally:
        LIBRARY.reset(token)


def select(composed: DictConfig, key: str) -> Any:
    value = OmegaConf.select(composed, key, throw_on_missing=True)
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def check_complete(composed: DictConfig) -> None:
    tree: Any = OmegaConf.to_container(composed)
    needed = [key for key, value in flatten(tree).items() if value == NEEDED]
    if values.SIZE in needed:  # it was copied to the extents, and they are what counts
        needed.remove(values.SIZE)
        if set(needed) >= set(values.EXTENTS):
            needed = [values.SIZE]
    if needed:
        raise InputError(f"{needed[0]} is ???, so it needs a value: give {needed[0]}=VALUE.")


def typed(composed: DictConfig) -> Config:
    tree = {str(key): composed[key] for key in composed if key not in ("hydra", "resume")}
    for key, value in tree.items():
        if OmegaConf.is_config(value):
            tree[key] = OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return values.parse(tree)


class Snapshot:
    """A composed config, packed small: a sweep keeps one for each of up to 10⁴ jobs."""

    def __init__(self, composed: DictConfig) -> None:
        self._packed = zlib.compress(pickle.dumps(composed), 1)

    def unpack(self) -> DictConfig:
        return pickle.loads(zlib.decompress(self._packed))
