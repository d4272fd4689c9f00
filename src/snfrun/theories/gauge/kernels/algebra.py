"""Small complex matrices, as formulas for `unrolled`. A matrix is a list of rows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from snfrun.theories.gauge.groups import SU2, TINY, Group
from snfrun.theories.gauge.kernels.unrolled import Memory, Real


class Complex(NamedTuple):
    re: Real
    im: Real

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def negative(self) -> "Complex":
        return Complex(-self.re, -self.im)


Row = list[Complex]


def _dot(a: Iterable[Complex], b: Iterable[Complex], total: Complex | None = None) -> Complex:
    """total + Σ aᵢbᵢ, as two chains of fused multiplications and additions."""
    for x, y in zip(a, b, strict=True):
        re, im = x.re * y.re, x.re * y.im
        if total:
            re, im = total.re + re, total.im + im
        total = Complex(re - x.im * y.im, im + x.im * y.re)
    assert total
    return total


def _conj(row: Iterable[Complex]) -> Row:
    return [z.conj() for z in row]


def _squares(parts: Sequence[Real]) -> Real:
    return sum((x * x for x in parts[1:]), parts[0] * parts[0])


def _parts(*rows: Row) -> list[Real]:
    return [part for row in rows for z in row for part in z]


def _row(at: Memory, n: int, i: int = 0) -> Row:
    return [Complex(at[2 * (i * n + j)], at[2 * (i * n + j) + 1]) for j in range(n)]


def _store(at: Memory, *rows: Row) -> None:
    for index, part in enumerate(_parts(*rows)):
        at[index] = part


def _completed(group: Group, rows: list[Row]) -> list[Row]:
    """With the last row, if that is missing."""
    if len(rows) == group.n:
        return rows
    if group.n == 2:
        return [rows[0], _conj([rows[0][1].negative(), rows[0][0]])]
    a, b = rows
    cross = [_dot([a[j - 2], a[j - 1].negative()], [b[j - 1], b[j - 2]]) for j in range(3)]
    return [a, b, _conj(cross)]


def _matrix(group: Group, at: Memory, dagger: bool = False) -> list[Row]:
    rows = _completed(group, [_row(at, group.n, i) for i in range(group.rows)])
    return [_conj(column) for column in zip(*rows, strict=True)] if dagger else rows


def _times(row: Row, matrix: list[Row]) -> Row:
    return [_dot(row, column) for column in zip(*matrix, strict=True)]


def _product(group: Group, a: Memory, b: Memory) -> list[Row]:
    rows = [_times(row, _matrix(group, b)) for row in _matrix(group, a)[: group.free_rows]]
    return _completed(group, rows)[: group.rows]


def multiply(group: Group, out: Memory, a: Memory, b: Memory) -> None:
    _store(out, *_product(group, a, b))


def distance(group: Group, a: Memory, b: Memory) -> Real:
    """|a − b|², over the stored rows."""
    differences = [a[r] - b[r] for r in range(group.components)]
    sums = [_squares(differences[r :: group.rows]) for r in range(group.rows)]
    return sum(sums[1:], sums[0])


def add_staple(group: Group, lower: bool, total: Memory, a: Memory, b: Memory, c: Memory) -> None:
    """Add a b c†, or a† b c for the lower staple. One row at a time fits in the registers."""

    def add(i: int, row: Row) -> None:
        for r, part in enumerate(_parts(row), 2 * group.n * i):
            total[r] = total[r] + part

    rows = []
    for i in range(group.free_rows):
        row = _times(_matrix(group, a, dagger=lower)[i], _matrix(group, b))
        rows.append(_times(row, _matrix(group, c, dagger=not lower)))
        add(i, rows[i])
    if group.rows > group.free_rows:
        add(group.n - 1, _completed(group, rows)[-1])


def project(group: Group, out: Memory, u: Memory, v: Memory, s: Memory, t: Memory) -> None:
    """The first row of k·g, from the subgroup's rows u, v of the link and s, t of the staples."""
    n = group.n
    if n == 3:
        a = _dot(_row(u, n) + _conj(_row(v, n)), _conj(_row(s, n)) + _row(t, n))
        minus_v = [z.conj().negative() for z in _row(v, n)]
        row = [a, _dot(_row(u, n) + minus_v, _conj(_row(t, n)) + _row(s, n))]
    else:
        row = _times(_row(u, n), _matrix(group, s, dagger=True))
        row = [Complex(z.re * float(n), z.im * float(n)) for z in row]
    _store(out, [Complex(row[0].re + TINY, row[0].im), *row[1:]])


def divide(group: Group, out: Memory, a: Memory, b: Memory) -> None:
    """a b†, in U(1) or SU(2)."""
    _store(out, _times(_row(a, group.n), _matrix(group, b, dagger=True)))


def rotate(group: Group, turn: Memory, u: Memory, v: Memory) -> None:
    """Multiply the subgroup's rows u, v of a link by an element of that subgroup."""
    if group.n < 3:
        multiply(group, u, turn, u)
        return
    upper, lower = _matrix(SU2, turn)
    for r in range(0, 6, 2):
        column = [Complex(u[r], u[r + 1]), Complex(v[r], v[r + 1])]
        (u[r], u[r + 1]), (v[r], v[r + 1]) = _dot(upper, column), _dot(lower, column)


def unitarise(group: Group, near: bool, link: Memory) -> None:
    """As `matrices.unitarised`."""
    rows: list[Row] = []
    for i in range(group.free_rows):
        row = _row(link, group.n, i)
        for above in rows:
            overlap = _dot(_conj(above), row).negative()
            row = [_dot([overlap], [a], z) for a, z in zip(above, row, strict=True)]
        parts = _parts(row)
        if near:
            step = sum((x * x for x in parts[1:]), parts[0] * parts[0] - 1.0) * -0.5
            rows.append([Complex(z.re + z.re * step, z.im + z.im * step) for z in row])
        else:
            scale = _squares(parts).inverse_root()
            rows.append([Complex(z.re * scale, z.im * scale) for z in row])
    _store(link, *_completed(group, rows)[: group.rows])


def prefetch(group: Group, *links: Memory) -> None:
    for link in links:
        link.prefetch(group.components)


def length_squared(count: int, at: Memory) -> Real:
    return _squares([at[r] for r in range(count)])
