"""The terms of a run: Σφ²/2 for the prior, and the user's action at each point.

Nothing is read from a user's object but `components` and `action`, so its own attributes may have
any names.
"""

import collections
import functools
import inspect
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from snfrun.base.errors import InputError
from snfrun.flow.model import Choice
from snfrun.physics.lattice import Lattice
from snfrun.physics.terms import Coefficients

MOST_COMPONENTS = 1024


@functools.cache
def _coefficients(points: int) -> Any:
    names = ["gaussian_term", *(f"action_term_{point}" for point in range(points))]
    return collections.namedtuple("Coefficients", names)


def _moved(value: Any, like: Tensor) -> Any:
    """Tensors, also in plain containers. Masks and indices keep their type."""
    if isinstance(value, Tensor):
        dtype = like.dtype if value.is_floating_point() else value.dtype
        dtype = like.dtype.to_complex() if value.is_complex() else dtype
        moved = value.detach().to(like.device, dtype)
        return nn.Parameter(moved, False) if isinstance(value, nn.Parameter) else moved
    if type(value) in (list, tuple):
        return type(value)(_moved(item, like) for item in value)
    if type(value) is dict:
        return {key: _moved(item, like) for key, item in value.items()}
    return value


def _placed(theory: nn.Module, like: Tensor) -> nn.Module:
    for module in nn.Module.modules(theory):
        of_class = inspect.getmembers_static(type(module), lambda v: isinstance(v, Tensor))
        vars(module).update(_moved(dict(of_class) | vars(module), like))
    return theory


class Terms:
    """Two are equal if they are made of the same choices, so that pilots run once for both."""

    def __init__(self, lattice: Lattice, actions: Sequence[Choice]) -> None:
        self.lattice, self.actions = lattice, actions
        self.label = f"action={actions[0].name}"
        self._key = actions[0].component, lattice, repr([action.options for action in actions])
        self._theories: dict[Any, Any] = {}
        self.components = self.components_at(0)
        self.shape = lattice.shape + ((self.components,) if self.components > 1 else ())
        self.size = lattice.volume * self.components

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Terms) and self._key == other._key

    def components_at(self, point: int) -> int:
        count = self.actions[point](self.lattice).components
        if not (isinstance(count, numbers.Integral) and 1 <= int(count) <= MOST_COMPONENTS):
            raise InputError(
                f"{self.label} has components = {count!r}. It must be the number of real values "
                f"at a site, from 1 to {MOST_COMPONENTS}."
            )
        return int(count)

    def gaussian(self, sigma: float) -> Coefficients:
        return _coefficients(len(self.actions))(sigma**-2, *[0.0] * len(self.actions))

    def point(self, point: int) -> Coefficients:
        count = len(self.actions)
        return _coefficients(count)(0.0, *(float(other == point) for other in range(count)))

    def at(self, point: int, field: Tensor) -> Tensor:
        """The user's action, in the precision of the field. Each precision has its own object."""
        key = point, field.device, field.dtype
        if key not in self._theories:
            self._theories[key] = _placed(self.actions[point](self.lattice), field)
        values = self._theories[key].action(field)
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise InputError(
                f"{self.label} must return a torch tensor of real numbers, and gave {kind}."
            )
        if values.shape != field.shape[:1]:
            raise InputError(
                f"{self.label} must return one number for each field. For fields of the shape "
                f"{tuple(field.shape)} it gave the shape {tuple(values.shape)}. Sum over all "
                "axes but the first, as in density.flatten(1).sum(1)."
            )
        return values

    def _of_points(self, action: Sequence[Any], field: Tensor) -> list[Tensor]:
        return [c * self.at(point, field) for point, c in enumerate(action[1:]) if c != 0]

    def energy(self, action: Sequence[Any], field: Tensor) -> Tensor:
        """All in float64: a float32 sum over a large lattice would be off by whole units."""
        field = field.double()
        gaussian = action[0] / 2 * field.square().flatten(1).sum(1)
        return sum(self._of_points(action, field), gaussian)

    def gradient(self, action: Sequence[Any], field: Tensor) -> Tensor:
        """∂S/∂φ, in the field's precision. It is differentiable if the field is."""
        tracked = field.requires_grad and torch.is_grad_enabled()
        with torch.enable_grad():
            leaf = field if tracked else field.detach().requires_grad_()
            if not (parts := self._of_points(action, leaf)):
                return action[0] * field
            total = functools.reduce(torch.add, parts).sum()
            (gradient,) = torch.autograd.grad(total, leaf, create_graph=tracked)
        return torch.add(gradient, field, alpha=action[0])
