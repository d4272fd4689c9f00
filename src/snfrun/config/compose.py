"""Composing one job's config with Hydra, on top of snfrun's defaults or of a stored run."""

import hashlib
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import OmegaConfBaseException

from snfrun import registry
from snfrun.config import values, yaml_files
from snfrun.config.groups import BUILT_IN, SECTIONS
from snfrun.config.overrides import literal
from snfrun.config.sources import PRIMARY
from snfrun.errors import InputError, unknown_name
from snfrun.settings import Config

HYDRA_ERRORS = (HydraException, OmegaConfBaseException, ValueError, AssertionError, RecursionError)


def register_resolvers() -> None:
    """`${by_coupling:{mlp:5},1}` is 5 for an MLP and else 1; `${unique:}` names this launch."""
    token = secrets.token_hex(3)

    def by_coupling(special: Any, default: Any, *, _root_: DictConfig) -> Any:
        return special.get(str(OmegaConf.select(_root_, "coupling.name")), default)

    OmegaConf.register_new_resolver("by_coupling", by_coupling, replace=True)
    OmegaConf.register_new_resolver("unique", lambda: token, replace=True)


def explain(error: BaseException) -> InputError:
    """One line, from whatever Hydra or OmegaConf raised."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, InputError):
            return cause
        error, cause = cause, cause.__cause__
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        options = GlobalHydra.instance().config_loader().get_group_options(group)
        if options := [option for option in options if not option.startswith("_")]:
            return unknown_name(group, name, options)
    lines = [line.strip() for line in str(error).split("\n\n")[0].splitlines()]
    return InputError(" ".join(line for line in lines if not line.startswith("object_type")))


def compose(primary: str, overrides: Sequence[str], number: int = 0) -> DictConfig:
    """With Hydra's own node, so that `${hydra:…}` and folder patterns resolve as in a job."""
    try:
        composed = hydra.compose(primary, list(overrides), return_hydra_config=True)
        with read_write(composed.hydra), open_dict(composed.hydra):
            composed.hydra.job.num = number
        HydraConfig.instance().set_config(composed)
    except HYDRA_ERRORS as error:
        raise explain(error) from None
    return composed


def select(composed: DictConfig, key: str) -> Any:
    try:
        value = OmegaConf.select(composed, key, throw_on_missing=True)
        if OmegaConf.is_config(value):
            return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    except HYDRA_ERRORS as error:
        raise explain(error) from None
    return value


def typed(composed: DictConfig) -> Config:
    keys = (key for key in composed if key not in ("hydra", "resume"))
    try:
        tree = {key: composed[key] for key in keys}
        for key, value in tree.items():
            if OmegaConf.is_config(value):
                tree[key] = OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    except HYDRA_ERRORS as error:
        raise explain(error) from None
    return values.parse(tree)  # type: ignore[arg-type]


def _escaped(tree: Any) -> Any:
    """What a file holds is data: it must not run a resolver."""
    if isinstance(tree, dict):
        return {key: _escaped(value) for key, value in tree.items() if key != "defaults"}
    if isinstance(tree, list):
        return [_escaped(value) for value in tree]
    return literal(tree) if isinstance(tree, str) else tree


def stored_primary(stored: dict[str, Any], origin: Path) -> str:
    """Register a stored config as a primary one, so that overrides compose on top of it.

    Keys that it lacks, being from an earlier release, take today's defaults.
    """
    stored, store = _escaped(stored), ConfigStore.instance()
    name = "_stored_" + hashlib.sha256(repr(stored).encode()).hexdigest()[:12]
    base = yaml_files.read(BUILT_IN / f"{PRIMARY}.yaml")[0]
    stored.pop("hydra", None)
    try:
        for kind in registry.KINDS:
            if stored[kind]["name"] not in registry.components(kind):
                raise InputError(
                    f"{origin} uses the {kind} {stored[kind]['name']!r}: load it with --plugin."
                )
        for group in SECTIONS:
            store.store(name, stored.pop(group), group=group)
        base["defaults"] = [
            {group: name}
            if isinstance(entry, dict) and (group := next(iter(entry))) in SECTIONS
            else entry
            for entry in base["defaults"]
        ]
        store.store(name, OmegaConf.merge(base, stored))
    except (KeyError, TypeError, OmegaConfBaseException) as error:
        raise InputError(f"{origin} does not hold a config of snfrun: {error!r}") from None
    return name
