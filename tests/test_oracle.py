"""The reference values, checked by three methods that share nothing."""

import pytest
from oracle import TABLE, Theory, free_field, transfer_matrix, two_by_two


def _case(theory):
    slow = theory.nt == 8 or (theory.nt == 4 and theory.ns < 16)
    return pytest.param(theory, id="-".join(map(str, theory)), marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("theory", [_case(theory) for theory in TABLE if theory.nt < 8])
def test_the_table_by_transfer_matrix(theory):
    points, count = (12, 150) if theory.nt == 4 and theory.ns < 16 else (24, 4)
    assert transfer_matrix(theory, points, count) == pytest.approx(TABLE[theory], abs=2e-5)


@pytest.mark.slow
def test_the_wide_lattices_of_the_table():
    """A ring of 8 sites leaves room for 6 points a site only, which limits the accuracy."""
    for theory in (theory for theory in TABLE if theory.nt == 8):
        assert transfer_matrix(theory, 6, 2) == pytest.approx(TABLE[theory], rel=1e-3)


def test_the_table_by_closed_form():
    theory = Theory(16, 4, 0.2, 0.0)
    assert free_field(theory) == pytest.approx(TABLE[theory], abs=1e-6)


@pytest.mark.parametrize("theory", [theory for theory in TABLE if theory.ns == 2], ids=str)
def test_the_table_by_summation(theory):
    summed = two_by_two(theory.kappa, theory.lam)
    assert (summed["log_z"], summed["phi2"]) == pytest.approx(TABLE[theory], abs=1e-5)
