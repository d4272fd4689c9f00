"""The gauge groups, and how their elements are stored.

A batch of links is a real array of the shape (batch, *lattice.shape, dim, components). The last
axis holds rows of the link's matrix, each entry as its real and then its imaginary part. Of an
SU(2) matrix [[a, b], [−b*, a*]] only the first row is stored.
"""

from typing import NamedTuple

import numpy as np

from snfrun.base.arrays import Floats

# The rows of a record. The two actions are Σ (1 − Re tr U_p / N) over the plaquettes that lie in
# space, and over those that extend in time. The Polyakov loop is the mean of tr/N. The topological
# charge is that of U(1) in two dimensions, and 0 in any other theory.
RECORD_ROWS = ("work", "action_space", "action_time", "polyakov_re", "polyakov_im", "charge")

TINY = 1e-15  # added to a length that is divided by, since staples can cancel exactly
WEAK = 1.7  # below this α Creutz's proposal is accepted more often than Kennedy and Pendleton's
CIRCLE_TRIES = 2  # of the U(1) heatbath: one succeeds at least 65 times in 100, and two 88 times
WEIGHTS, LARGEST_EXPONENT = 4, 10.0  # of the Möbius layer
MIDDLE = 1  # the subgroup of SU(3) in which that layer does not reflect the diagonal part


class Group(NamedTuple):
    name: str
    n: int  # a link is an n × n matrix
    rows: int  # those that are stored
    subgroups: tuple[tuple[int, int], ...]  # the pairs of rows that an update mixes, in turn

    @property
    def components(self) -> int:
        return 2 * self.rows * self.n

    @property
    def free_rows(self) -> int:
        """The rows of an element from which the last one follows."""
        return max(1, self.n - 1)

    @property
    def sphere(self) -> int:
        """The dimension of a subgroup: U(1) is a circle, and SU(2) a three-sphere."""
        return 1 if self.n == 1 else 3

    @property
    def heatbath_uniforms(self) -> int:
        """The random numbers that the heatbath of one subgroup takes."""
        return 2 * CIRCLE_TRIES if self.n == 1 else 6


U1 = Group("u1", 1, 1, ((0, 0),))
SU2 = Group("su2", 2, 1, ((0, 1),))
SU3 = Group("su3", 3, 3, ((0, 1), (1, 2), (0, 2)))
GROUPS = {group.name: group for group in (U1, SU2, SU3)}


def to_matrices(group: Group, links: Floats) -> Floats:
    """From real (..., components) to complex (..., n, n), of the same precision."""
    rows = (links[..., ::2] + 1j * links[..., 1::2]).reshape(*links.shape[:-1], group.rows, group.n)
    if group.rows == group.n:
        return rows
    return np.concatenate([rows, np.stack([-rows[..., 1], rows[..., 0]], -1).conj()], -2)


def from_matrices(group: Group, matrices: Floats) -> Floats:
    rows = matrices[..., : group.rows, :]
    return np.stack([rows.real, rows.imag], -1).reshape(*matrices.shape[:-2], group.components)
