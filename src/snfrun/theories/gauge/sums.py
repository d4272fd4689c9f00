"""The Wilson action and the record of a batch of links, on torch. Sums are in float64."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from snfrun.theories.gauge.groups import Group
from snfrun.theories.gauge.matrices import completed, product, squared, unpack


def _by_direction(group: Group, field: Tensor) -> tuple[Tensor, ...]:
    """The links of each direction, as (row, column, *lattice.shape, batch)."""
    return unpack(group, field).unflatten(2, field.shape[1:-1]).unbind(-2)


def _paths(group: Group, links: tuple[Tensor, ...]) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each plane μ < ν: ν, and the two ways A and B from x to x + μ + ν. U_p is A B†."""
    for mu, nu in itertools.combinations(range(len(links)), 2):
        one = product(links[mu][: group.rows], links[nu].roll(-1, 2 + mu))
        yield nu, one, product(links[nu][: group.rows], links[mu].roll(-1, 2 + nu))


def _actions(group: Group, links: tuple[Tensor, ...]) -> list[Tensor]:
    """In space and with time. N − Re tr A B† = ½ |A − B|², which keeps its digits when small."""
    sums = [links[0].new_zeros(links[0].shape[-1], dtype=torch.float64)] * 2
    for nu, one, other in _paths(group, links):
        total = squared(one - other).flatten(0, -2).sum(0, dtype=torch.float64)
        with_time = nu == len(links) - 1
        sums[with_time] = sums[with_time] + total / (2 * group.rows)
    return sums


def action(group: Group, field: Tensor) -> Tensor:
    """Σ_p (1 − Re tr U_p / N) for each field: the action at β = 1."""
    in_space, with_time = _actions(group, _by_direction(group, field))
    return in_space + with_time


def _polyakov(group: Group, in_time: Tensor) -> Tensor:
    first, *others = in_time.unbind(-2)
    loops = first[: group.rows]
    for link in others:
        loops = product(loops, link)
    traces = completed(group, loops).diagonal().sum(-1).flatten(0, -2)
    return torch.view_as_real(traces).mean(0, dtype=torch.float64).T / group.n


def record(group: Group, field: Tensor, work: Tensor) -> Tensor:
    """(row, batch), with the rows of `groups.RECORD_ROWS`."""
    links = _by_direction(group, field)
    charge = torch.zeros_like(work)
    if group.n == 1 and len(links) == 2:
        _, one, other = next(_paths(group, links))
        angles = (one * other.conj()).angle().flatten(0, -2)
        charge = (angles.sum(0, dtype=torch.float64) / (2 * math.pi)).round()
    return torch.stack([work, *_actions(group, links), *_polyakov(group, links[-1]), charge])
