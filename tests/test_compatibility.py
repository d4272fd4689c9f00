"""Released commands keep their numbers, and released runs resume to them."""

import numpy as np
import pins
import pytest

PINNED = dict(np.load(pins.PINS))


def assert_pinned(results, name):
    found = pins.numbers(results)
    pinned = {k.partition(":")[2]: v for k, v in PINNED.items() if k.startswith(f"{name}:")}
    assert len(pinned) >= 15
    for key, expected in pinned.items():
        if key.endswith("work"):  # rounding may turn a rare decision of the heatbath
            assert np.isclose(found[key], expected, rtol=0, atol=1e-3).mean() > 0.98, key
        else:
            (value, error), (old_value, old_error) = found[key], expected
            assert not np.any(abs(value - old_value) > 0.1 * old_error + 1e-9), key
            np.testing.assert_allclose(error, old_error, rtol=0.05, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", pins.COMMANDS)
def test_a_released_command_keeps_its_numbers(cli, name):
    assert_pinned(pins.results_of(cli, name), name)
