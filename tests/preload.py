"""What the tests' fork server imports once, so that each command starts in a moment."""

import gc
import os
import sys

import hydra
import torch._dynamo  # noqa: F401  (Adam imports it)
from omegaconf import OmegaConf

import snfrun.backends.fused
import snfrun.cli.launch
import snfrun.cli.report
from snfrun.cli.main import main
from snfrun.config.groups import BUILT_IN
from snfrun.theories.scalar.kernels import KERNELS

snfrun.kernels.interpreter.compiled(KERNELS)
# Hydra's and OmegaConf's parsers learn their grammars as they go, which is half of a short run.
with hydra.initialize(version_base="1.3"):
    hydra.compose(overrides=["+a.b=1", "++c=0.5e-3", "+d='/e f'", "+g=h", "+i=[1,2]"])
for name in ("config", "train/quick"):
    OmegaConf.load(BUILT_IN / f"{name}.yaml")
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
