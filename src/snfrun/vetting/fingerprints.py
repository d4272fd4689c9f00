"""Telling whether a user's component or observable still does what it did.

A *fingerprint* is a few of its outputs on fixed inputs, and is named "kind=name". Checkpoints hold
them, so a change to a probe or to its inputs is a change of the file format.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snfrun import registry
from snfrun.arrays import Floats
from snfrun.compute.build import build_component, build_lattice
from snfrun.physics.action import Action
from snfrun.physics.lattice import neighbour_sum
from snfrun.settings import Config
from snfrun.vetting.trial import users_components

Fingerprint = list[Tensor]  # one for each output

NUMBERS = 1024  # the most that are kept of one output
MOST_SITES = 2**21
TOLERANCE = 1e-4  # far above what another CPU or library does to float32


def _random() -> np.random.RandomState:
    """numpy promises that this generator, unlike its newer ones, never changes."""
    return np.random.RandomState(20)


def _fields(config: Config, most: int) -> Floats:
    """With many means and widths, so that some lie between an old threshold and a new one."""
    lattice, random = build_lattice(config), _random()
    count = max(4, min(most, MOST_SITES // lattice.volume))
    means = random.permutation(np.linspace(-1.3, 1.3, count)) ** 3
    widths = np.geomspace(0.05, 3, count)
    return (means + widths * random.standard_normal((count, *lattice.shape)).T).T.copy()


def _tensor(config: Config, values: Floats) -> Tensor:
    return torch.tensor(values, dtype=getattr(torch, config.dtype))


def _built(config: Config, kind: str, *arguments: Any) -> Any:
    component = build_component(config, kind, build_lattice(config), *arguments)
    return component.to(getattr(torch, config.dtype))


def _target(config: Config) -> Action:
    return Action.phi4(config.kappas[0], config.action.lam)


def _prior(config: Config, name: str) -> Iterator[Any]:
    prior = _built(config, "prior", _target(config))
    yield from (*prior.action, prior.thermalisation, prior.log_z0)
    yield prior.sample(_tensor(config, _fields(config, 16)))


def _coupling(config: Config, name: str) -> Iterator[Any]:
    """A new layer is often the identity, whatever its formula, so it gets other weights."""
    layers, random = [_built(config, "coupling", parity) for parity in (0, 1)], _random()
    for weight in (p for layer in layers for p in layer.parameters() if p.requires_grad):
        width = 0.3 / max(weight.shape, default=1) ** 0.5
        weight.copy_(torch.tensor(random.normal(0, width, weight.shape)))
    for direction in ("forward", "reverse"):
        for layer in layers:
            yield from getattr(layer, direction)(_tensor(config, _fields(config, 16)))


def _update(config: Config, name: str) -> Iterator[Any]:
    """Only some sites count. Among very many, rounding would turn a decision to accept."""
    update, phi = _built(config, "update"), _tensor(config, _fields(config, 256))
    random = np.random.RandomState(21)  # independent of the fields
    noise = random.standard_normal(phi.shape), 1 - random.random_sample(phi.shape)
    sites = random.randint(phi.numel(), size=NUMBERS)
    yield update.sweeps
    for action in (_target(config), Action(0.15, 0.9, 0.4)):
        coefficients = Action(*torch.tensor(action, dtype=torch.float64))
        new = update(phi, neighbour_sum(phi), coefficients, *(_tensor(config, n) for n in noise))
        yield new.flatten()[sites]


def _protocol(config: Config, name: str) -> Iterator[Any]:
    protocol = build_component(config, "protocol", max(config.n_sb, 1))
    yield from zip(*protocol.actions(Action(0.0, 1.5, 0.0), _target(config)), strict=True)


def _observable(config: Config, name: str) -> Iterator[Any]:
    yield registry.users("observable")[name](_fields(config, NUMBERS))


PROBES: dict[str, Callable[[Config, str], Iterator[Any]]] = {
    "prior": _prior,
    "coupling": _coupling,
    "update": _update,
    "protocol": _protocol,
    "observable": _observable,
}


def _shortened(output: Any) -> Tensor:
    """A long output is added up in pieces, so that every entry counts. None becomes NaN."""
    values = np.array(output.numpy() if isinstance(output, Tensor) else output, float).ravel()
    if len(values) > NUMBERS:
        weighted = values * _random().uniform(0.5, 1.5, len(values))
        values = np.add.reduceat(weighted, np.arange(NUMBERS) * len(values) // NUMBERS)
    return torch.from_numpy(values)


def _take(config: Config, label: str) -> Fingerprint:
    """Sound code may refuse inputs that no run would give it. The outputs until then count."""
    kind, _, name = label.partition("=")
    outputs = []
    with torch.random.fork_rng(devices=[]), torch.no_grad(), np.errstate(all="ignore"):
        torch.default_generator.manual_seed(0)
        with contextlib.suppress(Exception):
            for output in PROBES[kind](config, name):
                outputs.append(_shortened(output))
    return outputs


def _close(old: Tensor, new: Tensor) -> bool:
    """An entry near 0 may be a difference of large ones, so it is held to the typical size."""
    typical = float(old.abs().nanmedian().nan_to_num(posinf=0))
    margin = TOLERANCE * typical + 1e-12
    return old.shape == new.shape and torch.allclose(new, old, TOLERANCE, margin, equal_nan=True)


def _same(old: Fingerprint, new: Fingerprint) -> bool:
    return len(old) == len(new) and all(map(_close, old, new))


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
    return {label: once for label, once in found.items() if _same(once, _take(config, label))}


def changed(stored: dict[str, Fingerprint], config: Config, among: Iterable[str]) -> list[str]:
    """Those that no longer do what they did. `stored` was taken with this `config`."""
    known = (label for label in among if label in stored)
    return [label for label in known if not _same(stored[label], _take(config, label))]
