"""Running snfrun as a user does, and comparing what it gives with exact values."""

import contextlib
import copy
import functools
import itertools
import multiprocessing
import os
import shlex
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

import snfrun
from snfrun.compute.analysis import analyse
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.compute.measure import Measurement
from snfrun.compute.prepare import prepare
from snfrun.config import values
from snfrun.config.plan import Request, planning
from snfrun.flow.flow import Flow
from snfrun.flow.model import Choice
from snfrun.schema import registry
from snfrun.theories.scalar.model import Scalar

ROOT = Path(__file__).parents[1]
EXECUTABLE = str(Path(sys.executable).with_name("snfrun"))
SIGMAS = 4
TINY = (
    "lattice.ns=4 lattice.nt=4 n_ab=2 n_sb=2 train.steps=5 train.batch_size=32 measure.n_meas=500"
)

os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
)
_server = multiprocessing.get_context("forkserver")
_server.set_forkserver_preload(["support", "preload"])


class Outcome(NamedTuple):
    status: int
    stdout: str
    stderr: str


def _command_line(*arguments):
    import preload

    preload.command_line(*arguments)


class Process:
    """The `snfrun` command in a process of its own."""

    def __init__(self, arguments, folder, environment, prepare):
        self.streams = [tempfile.NamedTemporaryFile("r") for _ in range(2)]  # noqa: SIM115
        names = [stream.name for stream in self.streams]
        self.process = _server.Process(
            target=_command_line, args=(arguments, folder, environment, names, prepare)
        )
        self.process.start()

    def stderr(self):
        return Path(self.streams[1].name).read_text(errors="replace")

    def send(self, signal):
        os.kill(self.process.pid, signal)

    def wait(self, seconds=900):
        self.process.join(seconds)
        assert not self.process.is_alive(), "the command hangs"
        return Outcome(self.process.exitcode, *(Path(s.name).read_text() for s in self.streams))


class Shell:
    """Commands in one working directory. A line is split as a shell would; `more` are not."""

    def __init__(self, folder):
        self.folder, self.numbers, self.started = folder, itertools.count(), []

    def start(self, line, *more, env=None, prepare=None):
        arguments = [*shlex.split(line), *map(str, more)]
        self.started.append(Process(arguments, self.folder, env or {}, prepare))
        return self.started[-1]

    def __call__(self, line, *more, **options):
        return self.start(line, *more, **options).wait()

    def ok(self, line, *more, **options):
        outcome = self(line, *more, **options)
        assert outcome.status == 0, outcome.stderr
        return outcome

    def results(self, line, *more, **options):
        folder = self.folder / f"run{next(self.numbers)}"
        self.ok(line, *more, f"hydra.run.dir={folder}", **options)
        return snfrun.load_results(folder)

    def python(self, program):
        """Run a user's program, in a process of its own."""
        self.ok("--version", prepare=functools.partial(exec, program, {"__name__": "__main__"}))

    def load(self, name):
        return snfrun.load_results(self.folder / name)

    def refused(self, line, *more, saying, **options):
        """Status 2, one line that says all of `saying`, and nothing new on disk."""
        before = sorted(self.folder.rglob("*"))
        status, stdout, stderr = self(line, *more, **options)
        assert (status, stdout) == (2, ""), stderr
        assert stderr.startswith("snfrun: ") and stderr.count("\n") == 1, stderr
        for words in [saying] if isinstance(saying, str) else saying:
            assert words in stderr
        assert sorted(self.folder.rglob("*")) == before

    def close(self):
        for started in self.started:
            started.process.kill()


def slow(*values):
    """Parameters that only `scripts/test -m slow` runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def no_bytecode():
    sys.dont_write_bytecode = True


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def checkpoint(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)


def steps_done(folder):
    return len(checkpoint(folder)["history"]) if (folder / "checkpoint.pt").exists() else 0


def assert_agrees(estimate, exact, precision):
    """Within 4σ, with a σ below `precision`, so that agreeing means something."""
    value, error = (
        (estimate[k] for k in ("value", "error"))
        if type(estimate) is dict
        else (estimate.value, estimate.error)
    )
    assert np.all(error < precision), f"{value} ± {error} is too imprecise to test"
    assert np.all(abs(value - exact) <= SIGMAS * error), f"{value} ± {error}, exact {exact}"


def assert_standard_normal(pulls):
    assert abs(np.mean(pulls)) < SIGMAS / len(pulls) ** 0.5
    assert abs(np.std(pulls, ddof=1) - 1) < SIGMAS / (2 * len(pulls)) ** 0.5


@functools.cache
def _defaults():
    with planning(Request("measure", ["threads=1"])) as planner:
        return planner.expand().jobs[0].job.config.as_dict()


def default_config(theory, **sections):
    """The defaults at a theory of the oracle. A section is merged, and a component replaced."""
    tree = copy.deepcopy(_defaults())
    tree["lattice"] = {"ns": theory.ns, "nt": theory.nt, "dim": theory.dim}
    tree["action"] |= {"kappa": theory.kappa, "lam": theory.lam}
    for key, value in sections.items():
        tree[key] = tree[key] | value if key in ("train", "measure", "action") else value
    return values.parse(tree)


def analysed(config, hook=None, weights=None):
    """Trained and measured in this process, without a run folder."""
    hook = hook or Hook()
    with contextlib.closing(Engine(config, build_flow(config))) as engine:
        hook.flow = engine.flow
        if weights is not None:
            engine.flow.weights.detach().copy_(weights)
        prepare(engine, hook, training=True)
        return analyse(engine, Measurement(engine, hook).take())


def computed(settings):
    return analysed(values.parse(settings)).content["estimates"]


def assert_same_numbers(results, expected):
    """Bit for bit."""
    for name in ("work", "training", "estimates"):
        np.testing.assert_equal(results.read(name), expected.read(name))


def make_flow(n_ab, n_sb, *, size=(6, 4), spread=0.2, theory=(0.2, 0.3), **chosen):
    """With random weights far from the identity. A component is a name, or (name, options)."""
    lattice = snfrun.Lattice(*size)
    coupling = "cnn" if lattice.dim == 2 else "stencil"
    chosen = {"prior": "gaussian", "coupling": coupling, "update": "heatbath"} | chosen

    def choice(kind):
        name, options = (chosen[kind], {}) if isinstance(chosen[kind], str) else chosen[kind]
        return Choice(name, registry.lookup(kind, name), options)

    couplings = dict(zip(("kappa", "lam", "field", "sextic", "seam"), theory, strict=False))
    model = Scalar.of(lattice, [Choice("phi4", None, couplings)])
    parts = model.prior(choice("prior")), model.layers(choice("coupling"), n_ab)
    protocol = registry.lookup("protocol", "linear")(max(n_sb, 1))
    flow = Flow(model, *parts, model.update(choice("update")), protocol, n_sb)
    flow.place(torch.device("cpu"), torch.float32)
    flow.weights.detach().normal_(0, spread, generator=torch.Generator().manual_seed(1))
    return flow
