"""Links as complex matrices on torch.

The matrix indices come first and the batch last: (row, column, link, batch), where link number
site · dim + μ starts at that site. A product is then a few operations on long contiguous runs.
"""

import torch
from torch import Tensor

from snfrun.theories.gauge.groups import Group


def unpack(group: Group, field: Tensor) -> Tensor:
    """A new tensor of the whole matrices."""
    parts = field.reshape(len(field), -1, group.rows, group.n, 2).permute(2, 3, 1, 0, 4)
    return completed(
        group, torch.view_as_complex(parts.clone(memory_format=torch.contiguous_format))
    )


def pack(group: Group, links: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The field on a lattice of this shape."""
    parts = torch.view_as_real(links[: group.rows]).permute(3, 2, 0, 1, 4)
    return parts.reshape(len(parts), *shape, len(shape), group.components).contiguous()


def taken(links: Tensor, numbers: Tensor) -> Tensor:
    """A copy of some links. With one axis before theirs, the selection is several times as fast."""
    return links.flatten(0, 1).index_select(1, numbers).unflatten(0, links.shape[:2])


def completed(group: Group, rows: Tensor) -> Tensor:
    """With the last row, if that is missing."""
    if len(rows) == group.n:
        return rows
    if group.n == 2:
        last = torch.stack([-rows[0, 1], rows[0, 0]])
    else:
        last = rows[0].roll(-1, 0) * rows[1].roll(1, 0) - rows[0].roll(1, 0) * rows[1].roll(-1, 0)
    return torch.cat([rows, last.conj()[None]])


def dagger(a: Tensor) -> Tensor:
    return a.transpose(0, 1).conj()


def product(a: Tensor, b: Tensor) -> Tensor:
    """As many rows of a · b as `a` has."""
    total = a[:, 0, None] * b[0]
    for k in range(1, len(b)):
        total = torch.addcmul(total, a[:, k, None], b[k])
    return total


def squared(z: Tensor) -> Tensor:
    return torch.addcmul(z.real * z.real, z.imag, z.imag)


def unitarised(group: Group, a: Tensor, near: bool = True) -> Tensor:
    """Gram and Schmidt's method.

    `near` the group, one Newton step sets a row's length. Unlike a division by a length that was
    rounded to about 1, it errs to neither side.
    """
    rows: list[Tensor] = []
    for row in a[: group.free_rows]:
        for above in rows:
            row = row - (above.conj() * row).sum(0) * above
        length = squared(row).sum(0)
        rows.append(row + row * (0.5 - 0.5 * length) if near else row * length.rsqrt())
    return completed(group, torch.stack(rows))
