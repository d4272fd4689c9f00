"""The affine coupling layers. All are odd under φ → −φ; `scale=false` makes one additive."""

import functools
import itertools
from typing import Annotated

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from snfrun.base.errors import InputError
from snfrun.base.ranges import Range
from snfrun.physics.lattice import DIMENSIONS, Lattice
from snfrun.theories.scalar.bases import Coupling
from snfrun.theories.scalar.neighbours import neighbour_sum
from snfrun.theories.scalar.quartic import QuarticCoupling

Width = Annotated[int, Range(1, 65536)]
Depth = Annotated[int, Range(1, 64)]

# A layer starts near the identity, but not at it: |s| has no gradient at s = 0.
LAST_LAYER_GAIN = 0.01


def _weights(shapes: list[tuple[int, ...]], fan_ins: list[int]) -> nn.ParameterList:
    gains = [1.0] * (len(shapes) - 1) + [LAST_LAYER_GAIN]
    return nn.ParameterList(
        torch.empty(shape).uniform_(-1, 1) * gain / fan_in**0.5
        for shape, fan_in, gain in zip(shapes, fan_ins, gains, strict=True)
    )


def _paper_form(outputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """φ ← e^{−|s|} φ + t, from the outputs (t, s) or (t,) of networks that are odd in φ."""
    t = outputs[0]
    return -outputs[1].abs() if len(outputs) == 2 else torch.zeros_like(t), t


@functools.lru_cache(maxsize=1)  # the layers of a flow share it
def _padded_sites(lattice: Lattice, reach: int) -> NDArray[np.int64]:
    """The numbers of the sites, continued periodically for `reach` sites in every direction."""
    return np.pad(np.arange(lattice.volume).reshape(lattice.shape), reach, mode="wrap")


class CnnCoupling(Coupling):
    """t and s are separate periodic tanh CNNs without biases, evaluated side by side."""

    lattice_dims = (1, 2, 3)  # torch has no convolution in four
    size_independent = True
    padded: Tensor

    def __init__(
        self,
        lattice: Lattice,
        parity: int,
        *,
        scale: bool = True,
        width: Width = 1,
        depth: Depth = 1,
        kernel_size: Annotated[int, Range(3, 63)] = 3,
    ) -> None:
        super().__init__(lattice, parity)
        largest = 2 * min(lattice.shape) + 1
        if kernel_size % 2 == 0 or kernel_size > largest:
            raise InputError(
                f"coupling.kernel_size={kernel_size} must be odd, so that it has a centre, "
                f"and from 3 to {largest} on this lattice."
            )
        self.nets = 1 + scale
        padded = torch.as_tensor(_padded_sites(lattice, kernel_size // 2))
        self.register_buffer("padded", padded, persistent=False)
        as_in_the_paper = (lattice.dim, width, depth, kernel_size) == (2, 1, 1, 3)
        self.fused_kernel = "cnn" if as_in_the_paper else None
        self.hidden_fields = width * depth
        layers = list(itertools.pairwise([1, *[width] * depth, 1]))
        self.weights = _weights(
            [(self.nets * out, into, *[kernel_size] * lattice.dim) for into, out in layers],
            [into * kernel_size**lattice.dim for into, _ in layers],
        )

    def scale_and_shift(self, frozen: Tensor) -> tuple[Tensor, Tensor]:
        x, sites = frozen[:, None], self.padded.flatten()
        convolve = getattr(functional, f"conv{frozen.ndim - 1}d")
        for layer, weight in enumerate(self.weights):
            maps = x.flatten(2).flatten(0, 1)  # torch selects fastest from a matrix
            x = maps.index_select(1, sites).view(*x.shape[:2], *self.padded.shape)
            x = convolve(x, weight, groups=self.nets if layer else 1).tanh()
        return _paper_form(x.unbind(1))


class MlpCoupling(Coupling):
    """t and s are separate fully connected tanh networks without biases."""

    lattice_dims = DIMENSIONS
    reads: Tensor
    writes: Tensor

    def __init__(
        self,
        lattice: Lattice,
        parity: int,
        *,
        scale: bool = True,
        width: Width | None = None,
        depth: Depth = 1,
    ) -> None:
        super().__init__(lattice, parity)
        half, width = lattice.volume // 2, width or lattice.volume
        frozen_first = self.active.flatten().argsort(stable=True)
        self.register_buffer("reads", frozen_first[:half], persistent=False)
        self.register_buffer("writes", frozen_first[half:], persistent=False)
        self.hidden_fields = -(-width * depth // lattice.volume)
        layers = list(itertools.pairwise([half, *[width] * depth, half]))
        self.weights = _weights(
            [(1 + scale, into, out) for into, out in layers], [into for into, _ in layers]
        )

    def scale_and_shift(self, frozen: Tensor) -> tuple[Tensor, Tensor]:
        x = frozen.flatten(1).index_select(1, self.reads).expand(len(self.weights[0]), -1, -1)
        for weight in self.weights:
            x = x.bmm(weight).tanh()  # (network, batch, unit)
        fields = x.new_zeros(len(x), *frozen.flatten(1).shape).index_copy_(2, self.writes, x)
        return _paper_form(fields.unflatten(2, frozen.shape[1:]).unbind())


class StencilCoupling(Coupling):
    """φ ← φ exp(p₀ + p₁u²) + p₂h + p₃u, with u = tanh(0.3 h) and h the sum of the neighbours.

    It commutes with rotations and reflections too, and it can expand as well as contract.
    """

    lattice_dims = DIMENSIONS
    fused_kernel = "stencil"
    size_independent = True

    def __init__(self, lattice: Lattice, parity: int, *, scale: bool = True) -> None:
        super().__init__(lattice, parity)
        self.nets = 1 + scale
        self.weights = nn.Parameter(torch.zeros(2 * self.nets))  # p₂, p₃, p₀, p₁

    def scale_and_shift(self, frozen: Tensor) -> tuple[Tensor, Tensor]:
        h, p = neighbour_sum(frozen), self.weights.unbind()
        u = torch.tanh(0.3 * h)
        s = p[2] + p[3] * u * u if self.nets == 2 else torch.zeros_like(h)
        return s, p[0] * h + p[1] * u


COUPLINGS = {
    "cnn": CnnCoupling,
    "mlp": MlpCoupling,
    "stencil": StencilCoupling,
    "quartic": QuarticCoupling,
}
