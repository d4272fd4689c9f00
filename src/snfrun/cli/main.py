"""The `snfrun` command. Whatever is slow to import waits until a subcommand needs it."""

import logging
import signal
import sys
import textwrap
from collections.abc import Sequence

import snfrun
from snfrun.base.errors import InputError, unknown_name
from snfrun.cli.stdio import prepare_streams
from snfrun.config.groups import GROUPS, JOB_COMMANDS, built_in_options

COMMANDS = (*JOB_COMMANDS, "report", "export", "check")

HELP = """\
snfrun: free energies of lattice field theories from stochastic normalizing flows

  snfrun solve   [key=value ...]   name a theory and an error; it chooses the flow
  snfrun train   [key=value ...]   train a flow, measure with it, write one run folder
  snfrun measure [key=value ...]   measure with a trained flow, or with n_ab=0
  snfrun report  PATH ... [--out DIR] [--csv FILE]   a table and figures of runs
  snfrun export  RUN [--out DIR]   saved SU(3) links as NERSC files
  snfrun check   [device=...]      test this machine against exact values, and time it

Examples
  snfrun train +experiment={experiment}
  snfrun solve lattice.size=32 measure.target_error=1e-5
  snfrun solve action=su3 lattice.size=4
  snfrun measure run=outputs/... lattice.ns=64 measure.n_meas=1e6
  snfrun train -m +experiment={experiment} n_ab=6,12,24 n_sb=0,6,12,24
  snfrun train resume=outputs/...
  snfrun train my-settings.yaml note='first try'

Config groups
{groups}

Options of solve, train and measure
  -m, --multirun     sweep over comma-separated values; hydra/launcher=slurm submits them
  --cfg job          print every key with its value, and stop
  --config-dir DIR   also look for experiment/NAME.yaml there (./conf is always searched)
  --plugin FILE      load your own action, observable, or part of a flow
  --shard I/N        run only jobs I, I+N, ... of a sweep
  --hydra-help       the other flags, such as shell completion

Exit status: 0 done, 2 bad input, 3 target missed or unsolved, else a failed or stopped run."""


def _dispatch(arguments: Sequence[str]) -> int:
    command, *rest = arguments or ["--help"]
    asks_for_help = command in JOB_COMMANDS and ("-h" in rest or "--help" in rest)
    if command in ("-h", "--help", "help") or asks_for_help:
        groups = (f"  {group + '=':<12}{', '.join(built_in_options(group))}" for group in GROUPS)
        wrapped = (textwrap.fill(group, 96, subsequent_indent=" " * 14) for group in groups)
        print(HELP.format(groups="\n".join(wrapped), experiment=built_in_options("experiment")[0]))
        return 0
    if "--version" in arguments:
        print(f"snfrun {snfrun.__version__}")
        return 0
    if "-sc" in arguments or "--shell-completion" in arguments:
        from snfrun.cli.completion import complete

        return complete(arguments, COMMANDS, JOB_COMMANDS)
    if command not in COMMANDS:
        raise unknown_name("subcommand", command, COMMANDS)
    if command == "report":
        from snfrun.cli.report import report

        return report(rest)
    if command == "export":
        from snfrun.cli.export import export

        return export(rest)
    if command == "check":
        from snfrun.cli.check import check

        return check(rest)
    from snfrun.cli.launch import launch

    return launch(command, rest)


def main(arguments: Sequence[str] | None = None) -> int:
    prepare_streams()
    try:
        return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        logging.getLogger("snfrun").error("snfrun: %s", error)
        return 2
    except KeyboardInterrupt:
        print("snfrun: interrupted.", file=sys.stderr)
        return 128 + signal.SIGINT
