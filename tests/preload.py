"""What the tests' fork server imports once, so that each command starts in a moment."""

import gc
import os
import sys

import torch._dynamo  # noqa: F401  (Adam imports it)

import snfrun.backends.fused
import snfrun.cli.launch
import snfrun.cli.report
from snfrun.cli.main import main

snfrun.kernels.machine.compiled()
gc.freeze()  # or each child's collector would touch, and so copy, every page


def command_line(arguments, folder, environment, streams, prepare):
    os.chdir(folder)
    os.environ.update(environment)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY), number)
    if prepare:
        prepare()
    sys.argv = ["snfrun", *arguments]
    sys.exit(main())
