"""Priors: from normal numbers to a starting field."""

import numpy as np

from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import Array, Field, advance, full


@kernel
def rescale(phi: Field, noise: Field, volume: int, width: float) -> None:
    for x in range(volume):
        phi[x] = width * noise[x]


@kernel
def _transform(out: Field, source: Field, matrix: Array, n: int, m: int) -> None:
    """out[j, i] = Σ_k matrix[i, k] source[k, j]: transform one axis and swap the two."""
    zero = full(0, np.float32)
    for j in range(0, m, 2):
        for i in range(0, n, 2):
            a = b = c = d = zero
            upper, lower, column = matrix[i * n :], matrix[(i + 1) * n :], advance(source, j)
            for k in range(n):
                left, right = column[k * m], column[k * m + 1]
                a, b = a + upper[k] * left, b + lower[k] * left
                c, d = c + upper[k] * right, d + lower[k] * right
            row = advance(out, j * n + i)
            row[0], row[1], row[n], row[n + 1] = a, b, c, d


@kernel
def free_field(phi: Field, normal: Field, ns: int, nt: int, constants: Array) -> None:
    """`constants`: the width of every mode, then the Hartley matrices of space and time."""
    volume = ns * nt
    for p in range(volume):
        phi[p] = constants[p] * normal[p]
    _transform(normal, phi, constants[volume:], ns, nt)
    _transform(phi, normal, constants[volume + ns * ns :], nt, ns)
