"""The reference values, checked by three methods that share nothing."""

import pytest
from oracle import (
    TABLE,
    Theory,
    free_field,
    log_z_on_a_grid,
    torus_term,
    transfer_matrix,
    two_by_two,
)


def _section(theory):
    return theory.volume // max(theory.shape)


def _case(theory):
    short = _section(theory) == 4 and max(theory.shape) < 16
    slow = _section(theory) > 2 and (short or theory.dim == 2) and theory.kappa != 0.27
    return pytest.param(theory, id="-".join(map(str, theory)), marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("theory", [_case(theory) for theory in TABLE if _section(theory) < 8])
def test_the_table_by_transfer_matrix(theory):
    points, count = (12, 150) if _section(theory) == 4 and max(theory.shape) < 16 else (24, 4)
    points = 30 if theory.kappa == 0.32 else points  # far into the broken phase
    assert transfer_matrix(theory, points, count) == pytest.approx(TABLE[theory], abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "theory",
    [t for t in TABLE if _section(t) < 8 and t.lam and max(t.shape) not in (4, 8)],
    ids=str,
)
def test_the_table_on_an_even_grid(theory):
    assert log_z_on_a_grid(theory) == pytest.approx(TABLE[theory].log_z, abs=5e-4)


def test_the_torus_term_against_its_published_values():
    assert (torus_term(1), torus_term(4)) == pytest.approx((0.639912, 1.089504), abs=1e-6)


@pytest.mark.slow
def test_the_wide_lattices_of_the_table():
    """A section of 8 sites leaves room for 6 points a site only, which limits the accuracy."""
    for theory in (theory for theory in TABLE if _section(theory) == 8):
        assert transfer_matrix(theory, 6, 2) == pytest.approx(TABLE[theory], rel=1e-3)


def test_the_table_by_closed_form():
    theory = Theory(16, 4, 0.2, 0.0)
    assert free_field(theory) == pytest.approx(TABLE[theory], abs=1e-6)


@pytest.mark.parametrize("theory", [theory for theory in TABLE if theory.shape == (2, 2)], ids=str)
def test_the_table_by_summation(theory):
    summed = two_by_two(theory.kappa, theory.lam)
    assert (summed["log_z"], summed["phi2"]) == pytest.approx(TABLE[theory], abs=1e-5)
