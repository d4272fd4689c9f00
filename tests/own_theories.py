"""Users' theories, and the exact values of one of them."""

import functools

import numpy as np
import torch

import snfrun


class Quartic(snfrun.Theory):
    def __init__(self, lattice, *, hopping: float = 0.2, lam: float = 0.5):
        super().__init__(lattice)
        self.hopping, self.lam = hopping, lam

    def action(self, phi):
        ahead = sum(phi.roll(-1, axis) for axis in range(1, phi.ndim))
        square = phi * phi
        alone = (1 - 2 * self.lam + self.lam * square) * square
        return (alone - 2 * self.hopping * phi * ahead).flatten(1).sum(1)


def potential(x, y, power):
    """It has no symmetry."""
    return 0.3 * x**2 + 0.8 * y**2 + 0.4 * (x**2 + y**2) ** power + 0.5 * x * y - 0.7 * x


class Pair(snfrun.Theory):
    """On a chain. Its attributes have the names of snfrun's own, and hold tensors in every way."""

    components = 2
    shape = torch.eye(2)

    def __init__(self, lattice, *, power: int = 2):
        super().__init__(lattice)
        self.register_buffer("points", torch.eye(2))
        self.size, self.terms = power, {"stiffness": [torch.tensor([0.5, 0.25])]}

    def action(self, phi):
        phi = phi @ self.points @ self.shape
        kinetic = (phi.roll(1, 1) - phi) ** 2 @ self.terms["stiffness"][0]
        return (kinetic + potential(*phi.unbind(-1), self.size)).sum(1)


@functools.cache
def exact_pair(sites, power):
    """By the transfer matrix on a grid. Nothing here comes from snfrun."""
    axis, step = np.linspace(-2.6, 2.6, 27, retstep=True)
    x, y = (values.ravel() for values in np.meshgrid(axis, axis))
    alone = potential(x, y, power)
    link = 0.5 * np.subtract.outer(x, x) ** 2 + 0.25 * np.subtract.outer(y, y) ** 2
    link += np.add.outer(alone, alone) / 2
    values, vectors = np.linalg.eigh(np.exp(-link))
    z = (values**sites).sum()
    density = vectors**2 @ values**sites / z

    def two_point(field, t):
        squares = (vectors.T * field @ vectors) ** 2
        return values**t @ squares @ values ** (sites - t) / z - (density @ field) ** 2

    rest = vectors * values ** (sites - 1) @ vectors.T
    return {
        "log_z": np.log(z) + 2 * sites * np.log(step),
        "phi2": density @ (x**2 + y**2),
        "action_density": (link * np.exp(-link) * rest).sum() / z,
        "correlator": np.array([two_point(x, t) + two_point(y, t) for t in range(sites // 2 + 1)]),
    }
