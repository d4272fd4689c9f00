"""Sums over the lattice, in float64."""

import numpy as np

from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import Array, Field, Vec, convert, full
from snfrun.kernels.sites import CENTRE, RUN, neighbour_sum


@kernel
def action_terms(phi: Field, table: Array) -> tuple[Vec, Vec, Vec]:
    """Σ φ_x φ_{x+μ}, Σ φ² and Σ φ⁴."""
    half = table.shape[1]
    hop = square = quartic = full(0, np.float64)
    for start in range(0, half, RUN):
        a = b = c = full(0, np.float32)
        for k in range(start, min(start + RUN, half)):
            even, odd = phi[table[0, k, CENTRE]], phi[table[1, k, CENTRE]]
            a += even * neighbour_sum(phi, table[0, k])  # every link has one even end
            even, odd = even * even, odd * odd
            b += even + odd
            c += even * even + odd * odd
        hop += convert(a, np.float64)
        square += convert(b, np.float64)
        quartic += convert(c, np.float64)
    return hop, square, quartic


@kernel
def action_backward(phi: Field, table: Array, grad: Field, grad_work: Vec, action: Array) -> None:
    """grad += grad_work · ∂S/∂φ, for the action (κ, a, λ)."""
    hop = -2 * action[0] * grad_work
    linear, cubic = 2 * action[1] * grad_work, 4 * action[2] * grad_work
    for k in range(table.shape[1]):
        for parity in range(2):
            near = table[parity, k]
            value = phi[near[CENTRE]]
            force = value * (linear + cubic * value * value) + hop * neighbour_sum(phi, near)
            grad[near[CENTRE]] += force


@kernel
def slice_sums(phi: Field, ns: int, nt: int, out: Field, stride: int) -> None:
    """out[t · stride] = Σ_x φ(x, t)."""
    for t in range(nt):
        total = full(0, np.float32)
        for x in range(ns):
            total += phi[x * nt + t]
        out[t * stride] = convert(total, np.float64)
