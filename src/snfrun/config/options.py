"""The flags of the commands that run jobs. It imports nothing slow, for shell completion."""

import argparse
import re
from collections.abc import Sequence

from snfrun.base.errors import InputError
from snfrun.config import plugins
from snfrun.config.parser import Parser

INFO_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} must be I/N, with I from 0 to N − 1")
    return int(match[1]), int(match[2])


def make_parser(command: str) -> Parser:
    parser = Parser(
        prog=f"snfrun {command}",
        usage="%(prog)s [FILE.yaml] [key=value ...] [options]",
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("overrides", nargs="*", help=argparse.SUPPRESS)
    add("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    add("-r", "--run", action="store_true", help="run one job, which is the default")
    add(
        "-cd",
        "--config-dir",
        "-cp",
        "--config-path",
        action="append",
        default=[],
        metavar="DIR",
        help="also look for configs there",
    )
    add("-cn", "--config-name", metavar="NAME", help="run NAME.yaml as an experiment")
    add("--plugin", action="append", default=[], type=plugins.locate, help="load your components")
    add("--shard", type=_shard, metavar="I/N", help="run only jobs I, I+N, ... of a sweep")
    add("-c", "--cfg", choices=("job", "hydra", "all"), help="print the config, and stop")
    add("-p", "--package", metavar="KEY", help="with --cfg: print only this part")
    add("--resolve", action="store_true", help="with --cfg: fill in every ${...}")
    add("-i", "--info", nargs="?", const="all", choices=INFO_TOPICS, help="how Hydra composes it")
    add(
        "-sc",
        "--shell-completion",
        action="store_true",
        help='complete with Tab, after: eval "$(snfrun -sc install=bash)"',
    )
    add("--hydra-help", action="store_true", help="print this, and stop")
    return parser


def parse(command: str, arguments: Sequence[str]) -> argparse.Namespace:
    if any(word.startswith("--experimental-rerun") for word in arguments):
        raise InputError(f"to repeat a run, use: snfrun {command} FOLDER/.hydra/config.yaml")
    options = make_parser(command).parse_intermixed_args(arguments)
    if (options.package or options.resolve) and not options.cfg:
        raise InputError(f"{'--package' if options.package else '--resolve'} goes with --cfg.")
    return options
