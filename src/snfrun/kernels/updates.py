"""Monte Carlo updates of the sites of one parity. The tape keeps their old values."""

from snfrun.kernels.elementary import exp
from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import Array, Field, any_lane, where
from snfrun.kernels.sites import CENTRE, add_to_neighbours, neighbour_sum


@kernel
def heatbath(
    phi: Field, tape: Field, sites: Array, normal: Field, uniform: Field, constants: Array
) -> None:
    pull, width, lam, centre = constants[0], constants[1], constants[2], constants[3]
    for k in range(len(sites)):
        x = sites[k, CENTRE]
        new = pull * neighbour_sum(phi, sites[k]) + width * normal[x]
        excess = new * new - centre
        tape[k] = old = phi[x]
        # 1 − c ≤ e^{−c} ≤ 1 − c + c²/2 settles most decisions without the exponential.
        cost = lam * excess * excess
        margin = uniform[x] - 1 + cost
        in_doubt = margin * (cost * cost - 2 * margin) > 0
        if any_lane(in_doubt):
            margin = where(in_doubt, uniform[x] - exp(0 - cost), margin)
        phi[x] = where(margin <= 0, new, old)


@kernel
def heatbath_backward(phi: Field, tape: Field, sites: Array, grad: Field, constants: Array) -> None:
    """Through h where the proposal was accepted, and through the old value where it was not."""
    pull = constants[0]
    for k in range(len(sites)):
        x = sites[k, CENTRE]
        accepted, upstream = phi[x] != tape[k], grad[x]
        add_to_neighbours(grad, sites[k], where(accepted, pull * upstream, 0))
        grad[x] = where(accepted, 0, upstream)
        phi[x] = tape[k]


@kernel
def metropolis(
    phi: Field, tape: Field, sites: Array, normal: Field, uniform: Field, constants: Array
) -> None:
    two_kappa, a, lam, step = constants[0], constants[1], constants[2], constants[3]
    for k in range(len(sites)):
        x = sites[k, CENTRE]
        tape[k] = old = phi[x]
        jump = step * normal[x]
        new = old + jump
        potential = (new + old) * (a + lam * (new * new + old * old))
        gain = jump * (two_kappa * neighbour_sum(phi, sites[k]) - potential)
        phi[x] = where(uniform[x] <= exp(gain), new, old)


@kernel
def metropolis_backward(phi: Field, tape: Field, sites: Array) -> None:
    """Accepted or not, ∂φ′/∂φ = 1."""
    for k in range(len(sites)):
        phi[sites[k, CENTRE]] = tape[k]
