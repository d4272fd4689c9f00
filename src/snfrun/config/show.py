"""The flags that print something and run nothing: --cfg, --info and --hydra-help."""

import argparse
from typing import Any

import yaml
from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf, open_dict, read_write

from snfrun.base.errors import InputError
from snfrun.config.options import make_parser
from snfrun.config.overrides import with_extents
from snfrun.config.plan import PlannedJob, Planner, Request, planning

HYDRA_GROUPS = ("launcher", "job_logging", "hydra_logging", "output")


def _print_help(planner: Planner) -> None:
    print(make_parser(planner.request.command).format_help())
    print("Hydra's config groups (--cfg hydra prints its keys):")
    for group in HYDRA_GROUPS:
        options = planner.composer.loader.get_group_options(f"hydra/{group}")
        print(f"  hydra/{group}: {', '.join(options)}")


def _resolved(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, enum_to_str=True)
    return value


def _print_config(planned: PlannedJob, part: str, package: str | None, resolve: bool) -> None:
    composed = planned.composed.unpack()
    HydraConfig.instance().set_config(composed)
    with read_write(composed.hydra), open_dict(composed.hydra):
        del composed.hydra["help"], composed.hydra["hydra_help"]  # templates that go unused
    whole: Any = OmegaConf.to_container(composed, enum_to_str=True)
    tree: Any = {}
    for key, unresolved in whole.items():
        if part == "all" or (key == "hydra") == (part == "hydra"):
            tree[key] = _resolved(composed[key]) if resolve or key == "note" else unresolved
    if isinstance(tree.get("lattice"), dict):
        tree["lattice"].pop("size", None)
    if package not in (None, "_global_"):
        for name in str(package).split("."):
            if not isinstance(tree, dict) or name not in tree:
                raise InputError(f"--package {package} is no part of --cfg {part}.")
            tree = tree[name]
        if isinstance(tree, dict):
            print(f"# @package {package}")
    text = yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)
    print(text.removesuffix("...\n"), end="")


def only_shows(options: argparse.Namespace) -> bool:
    return bool(options.cfg or options.info or options.hydra_help)


def show(request: Request, options: argparse.Namespace) -> None:
    """Of a sweep, it shows the first job."""
    with planning(request) as planner:
        if options.hydra_help:
            _print_help(planner)
            return
        first = planner.expand().jobs[0]
        if options.cfg:
            _print_config(first, options.cfg, options.package, options.resolve)
        else:
            hydra = Hydra("snfrun", planner.composer.loader)
            hydra.show_info(options.info, first.primary, with_extents(first.overrides))
