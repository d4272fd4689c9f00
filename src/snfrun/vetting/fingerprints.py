"""Telling whether a user's component or observable still does what it did.

A *fingerprint* is a few of its outputs on fixed inputs, and is named "kind=name". Checkpoints hold
them, so a change to a probe or to its inputs is a change of the file format.
"""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snfrun.base.threads import one_thread
from snfrun.compute.build import build_model, choice_of
from snfrun.physics import terms
from snfrun.schema import registry
from snfrun.schema.settings import Config
from snfrun.vetting.trial import probe_fields, users_components

Fingerprint = list[Tensor]  # one for each output

NUMBERS = 1024  # the most that are kept of one output
TOLERANCE = 1e-4  # far above what another CPU or library does to float32
ACTION_TOLERANCE = 1e-6  # an action is probed in float64, and a small change of it moves ln Z


def _random() -> np.random.RandomState:
    """numpy promises that this generator, unlike its newer ones, never changes."""
    return np.random.RandomState(20)


def _outputs(config: Config, kind: str, name: str) -> Iterator[Any]:
    model, dtype = build_model(config), getattr(torch, config.dtype)
    if kind == "observable":
        yield registry.users(kind)[name](model.shown(probe_fields(model, NUMBERS)))
    elif kind == "protocol":
        protocol, target = choice_of(config, kind)(max(config.n_sb, 1)), model.points[0]
        yield from zip(*protocol.actions(terms.times(target, 0.5), target), strict=True)
    else:
        yield from model.probes()[kind](
            model,
            choice_of(config, kind),
            lambda most: torch.tensor(probe_fields(model, most), dtype=dtype),
        )


def _shortened(output: Any) -> Tensor:
    """A long output is added up in pieces, so that every entry counts. None becomes NaN."""
    values = np.array(output.numpy() if isinstance(output, Tensor) else output, float).ravel()
    if len(values) > NUMBERS:
        weighted = values * _random().uniform(0.5, 1.5, len(values))
        values = np.add.reduceat(weighted, np.arange(NUMBERS) * len(values) // NUMBERS)
    return torch.from_numpy(values)


@one_thread()
def _take(config: Config, label: str) -> Fingerprint:
    """Sound code may refuse inputs that no run would give it. The outputs until then count."""
    kind, _, name = label.partition("=")
    outputs = []
    with torch.random.fork_rng(devices=[]), torch.no_grad(), np.errstate(all="ignore"):
        torch.default_generator.manual_seed(0)
        with contextlib.suppress(Exception):
            for output in _outputs(config, kind, name):
                outputs.append(_shortened(output))
    return outputs


def _close(old: Tensor, new: Tensor, tolerance: float) -> bool:
    """An entry near 0 may be a difference of large ones, so it is held to the typical size."""
    typical = float(old.abs().nanmedian().nan_to_num(posinf=0))
    margin = tolerance * typical + 1e-12
    return old.shape == new.shape and torch.allclose(new, old, tolerance, margin, equal_nan=True)


def _holds(old: Fingerprint, config: Config, label: str) -> bool:
    new = _take(config, label)
    tolerance = ACTION_TOLERANCE if label.startswith("action=") else TOLERANCE
    return len(old) == len(new) and all(map(_close, old, new, itertools.repeat(tolerance)))


def of_observables(names: Iterable[str]) -> list[str]:
    """The names of their fingerprints."""
    return [f"observable={name}" for name in names]


def take(config: Config) -> dict[str, Fingerprint]:
    """Of all the user's code that a run calls. What draws random numbers of its own has none."""
    unused = {"coupling": not config.n_ab, "update": not config.blocks}
    labels = [c for c in users_components(config) if not unused.get(c.partition("=")[0])]
    found = {
        label: _take(config, label)
        for label in labels + of_observables(registry.users("observable"))
    }
    return {label: once for label, once in found.items() if _holds(once, config, label)}


def changed(stored: dict[str, Fingerprint], config: Config, among: Iterable[str]) -> list[str]:
    """Those that no longer do what they did. `stored` was taken with this `config`."""
    known = (label for label in among if label in stored)
    return [label for label in known if not _holds(stored[label], config, label)]
