"""A user's prior and update, to go with the coupling and protocol of docs/architecture.md."""

import math

import torch

import snfrun


@snfrun.register("prior", "wide")
class Wide(snfrun.Prior):
    def __init__(self, lattice, target, *, a=0.8):
        super().__init__(lattice, target)
        self.action, self.log_z0 = (
            snfrun.Action(0, a, 0),
            lattice.volume / 2 * math.log(math.pi / a),
        )

    def sample(self, normal):
        return normal / math.sqrt(2 * self.action.a)


@snfrun.register("update", "overrelaxed")
class Overrelaxed(snfrun.Update):
    """Adler's update for the quadratic part, and a Metropolis test for the quartic one."""

    def forward(self, phi, h, action, normal, uniform):
        centre = action.kappa * h / action.a
        new = centre - 0.3 * (phi - centre) + normal * ((1 - 0.3**2) / (2 * action.a)) ** 0.5
        return torch.where(uniform < torch.exp(action.lam * (phi**4 - new**4)), new, phi)
