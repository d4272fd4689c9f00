"""The priors that take in the new terms, and the start of a chain that may have two phases."""

import math
from typing import Any

import numpy as np
import torch
from scipy.integrate import cumulative_simpson
from scipy.optimize import minimize, minimize_scalar
from scipy.special import ndtri
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.flow.base import Source
from snfrun.physics.lattice import Lattice
from snfrun.theories.scalar.action import ExtendedAction
from snfrun.theories.scalar.extended import site
from snfrun.theories.scalar.neighbours import axes
from snfrun.theories.scalar.priors import DENSE_EXTENTS, hartley_matrices

TABLE_POINTS = 2**15 + 1
ONE_SIGN = 40  # the 2h Σφ beyond which fields of the other sign do not count


class Modes:
    """Those of the hopping term, which is −Σ_p hopping(p) φ(p)².

    In time they are the eigenvectors of a ring with a seam, or else plane waves.
    """

    def __init__(self, lattice: Lattice, kappa: float, seam_shift: float) -> None:
        self.hopping, self.vectors = 2 * kappa * lattice.cosines(), None
        if seam_shift:
            ring = np.diag(np.full(lattice.nt - 1, kappa), 1)
            ring[-1, 0] = kappa + seam_shift
            in_time, self.vectors = np.linalg.eigh(ring + ring.T)
            self.hopping = self.hopping[..., :1] - 2 * kappa + in_time

    def response(self, a: float) -> Floats:
        """The mean of φ on each time slice, in a unit external field."""
        kinetic = a - self.hopping.reshape(-1, self.hopping.shape[-1])[0]
        if self.vectors is None:
            return np.full(len(kinetic), 0.5 / kinetic[0])
        return self.vectors @ (self.vectors.sum(0) / (2 * kinetic))


def _closest_gaussian(modes: Modes, target: ExtendedAction) -> tuple[float, float]:
    """The a₀ and h₀ with the least variational free energy, −ln Z₀ + ⟨S − S₀⟩₀.

    With h₀ = h, the two signs of the field have the weights that they have in the target. So h₀
    is free only where one sign does not count.
    """
    if target.lam == 0 and target.sextic == 0:
        return target.a, target.field
    edge = float(modes.hopping.max())

    def free_energy(log_gap: float, h: float = target.field) -> float:
        a = edge + math.exp(min(max(log_gap, -25), 25))
        kinetic, m = a - modes.hopping, h * modes.response(a)
        v, y = np.mean(0.5 / kinetic), m * m
        energy = (target.a - a) * (y + v) + target.lam * (y * y + 6 * y * v + 3 * v * v)
        energy += target.sextic * (y**3 + 15 * y * v * (y + 3 * v) + 15 * v**3)
        return float(np.log(kinetic).mean() / 2 + np.mean(energy + (h / 2 - target.field) * m))

    coarse = min(np.arange(-20.0, 12.0), key=free_energy)
    log_gap, h = minimize_scalar(free_energy, bounds=(coarse - 1, coarse + 1)).x, target.field
    if 2 * h * h * modes.response(edge + math.exp(log_gap)).mean() * modes.hopping.size > ONE_SIGN:
        log_gap, h = minimize(lambda x: free_energy(*x), [log_gap, h], method="Nelder-Mead").x
    return edge + math.exp(log_gap), float(h)


class FreeFieldPrior(Source):
    """The Gaussian with the target's κ and seam, and with the closest mass and external field.

    Beyond DENSE_EXTENTS time slices it is periodic, and the protocol brings in the seam.
    """

    widths: Tensor
    means: Tensor
    vectors: Tensor | None

    def __init__(self, lattice: Lattice, target: ExtendedAction) -> None:
        super().__init__()
        self.lattice, shift = lattice, target.seam_shift if lattice.nt <= DENSE_EXTENTS else 0.0
        modes = Modes(lattice, target.kappa, shift)
        a, h = _closest_gaussian(modes, target)
        self.action = ExtendedAction(target.kappa, a, 0.0, h, 0.0, shift)
        kinetic, means = a - modes.hopping, h * modes.response(a)
        self.log_z0 = float(np.log(np.pi / kinetic).sum() + h * means.mean() * lattice.volume) / 2
        arrays = {"widths": (2 * kinetic) ** -0.5, "means": means, "vectors": modes.vectors}
        for name, array in arrays.items():
            tensor = None if array is None else torch.tensor(array)
            self.register_buffer(name, tensor, persistent=False)
        self.fused_kernel = "free_field" if sum(lattice.shape) <= DENSE_EXTENTS else None

    def constants(self) -> Floats:
        """The width of every mode, the matrix of each direction, and the mean of each slice."""
        matrices = hartley_matrices(self.lattice)
        if self.vectors is not None:
            matrices[-1] = self.vectors.numpy()
        arrays = self.widths.numpy(), *matrices, self.means.numpy()
        return np.concatenate([array.ravel() for array in arrays])

    def sample(self, normal: Tensor) -> Tensor:
        field = self.widths * normal
        for axis in axes(field):
            if axis == field.ndim - 1 and self.vectors is not None:
                field = field @ self.vectors.T
            else:
                modes = torch.fft.fft(field, dim=axis, norm="ortho")
                field = modes.real - modes.imag
        return (field + self.means).contiguous()


class SingleSitePrior(Source):
    """The target at κ = 0. A normal number becomes the φ of the same quantile, from a table."""

    fused_kernel = "single_site"
    quantiles: Tensor

    def __init__(self, lattice: Lattice, target: ExtendedAction) -> None:
        super().__init__()
        self.action = target._replace(kappa=0.0, seam_shift=0.0)

        def exponent(phi: Floats) -> Floats:
            return target.field * phi - site.potential(target, phi * phi)

        sizes = np.geomspace(1e-4, 1e6, 5000)
        coarse = np.concatenate([-sizes[::-1], sizes])
        likely = np.flatnonzero(exponent(coarse) > exponent(coarse).max() - 45)
        ends = coarse.take([likely[0] - 1, likely[-1] + 1], mode="clip")
        grid, spacing = np.linspace(ends[0], ends[1], TABLE_POINTS, retstep=True)
        self.lowest, self.spacing, peak = float(grid[0]), float(spacing), exponent(grid).max()
        density = np.exp(exponent(grid) - peak)
        below = cumulative_simpson(density, dx=self.spacing, initial=0)
        above = cumulative_simpson(density[::-1], dx=self.spacing, initial=0)[::-1]
        self.log_z0 = lattice.volume * float(math.log(above[0]) + peak)
        tail = ndtri(np.maximum(np.minimum(below, above) / above[0], 1e-30))
        quantiles = np.maximum.accumulate(np.where(below < above, tail, -tail))
        self.register_buffer("quantiles", torch.tensor(quantiles), persistent=False)

    def constants(self) -> Floats:
        return np.concatenate([[self.lowest, self.spacing, TABLE_POINTS], self.quantiles.numpy()])

    def sample(self, normal: Tensor) -> Tensor:
        cell = torch.searchsorted(self.quantiles, normal.contiguous(), right=True) - 1
        low, high = self.quantiles[cell], self.quantiles[cell + 1]
        return self.lowest + self.spacing * (cell + (normal - low) / (high - low))


class EitherPhase(Source):
    """Half of the chains start near φ = 0, and half in the outer well that λ < 0 can make.

    On a large lattice a chain stays in its phase, so a hot start would never show the other one.
    """

    ordered: Tensor

    def __init__(self, lattice: Lattice, action: ExtendedAction) -> None:
        super().__init__()
        y = site.outer_well(site.uniform(action, lattice.dim), 0.0)
        size = math.copysign(math.sqrt(y), action.field)
        staggered: Any = 1 - 2 * lattice.sites(1).double() * (action.kappa < 0)
        self.register_buffer("ordered", size * staggered, persistent=False)

    def sample(self, normal: Tensor) -> Tensor:
        coins = normal.flatten(1)[:, 0].view(-1, *[1] * (normal.ndim - 1))
        return 0.1 * normal + (coins > 0) * self.ordered.to(normal)


PRIORS = {"free_field": FreeFieldPrior, "single_site": SingleSitePrior}
