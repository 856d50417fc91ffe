"""Many times are read as the same decimals as each is alone."""

import numpy as np
import pytest

from rds.theory.time import SECOND, split_ticks, to_ticks

GENERATOR = np.random.default_rng(0)
POWERS = 10.0 ** np.arange(-20, 15)


@pytest.mark.parametrize(
    "times",
    [
        np.linspace(-100, 100, 5999),
        np.arange(3000) * 0.01,
        GENERATOR.normal(size=10_000) * 10 ** GENERATOR.uniform(-20, 14, 10_000),
        np.concatenate([POWERS, np.nextafter(POWERS, 0), POWERS * (1 - 6e-16), -POWERS]),
        1e14 + 0.5 + np.arange(20),
        np.array([0.0, -0.3]),
        np.empty(0),
    ],
)
@pytest.mark.parametrize("offset", [0, -(10**20) // 3])
def test_an_array_of_times_has_the_ticks_of_its_text(times, offset):
    expected = [divmod(offset + to_ticks(time), SECOND) for time in times.tolist()]
    assert [*map(tuple, split_ticks(times, offset).T.tolist())] == expected
