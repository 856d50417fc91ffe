import numpy as np
import pytest

import rds
from rds.results.base import with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.12341, 0.00061, "0.1234 ± 0.0006"),
        (-0.32251, 0.00162, "-0.3225 ± 0.0016"),
        (1234.5, 27, "1230 ± 30"),
        (-1e-9, 0.03, "0.00 ± 0.03"),
        (2.5, 0, "2.5 ± 0"),
        (3.21987e-20, 4e-23, "3.22e-20 ± 4.0e-23"),
    ],
)
def test_numbers_show_the_digits_that_their_error_justifies(value, error, text):
    assert with_error(value, error) == text


def test_results_are_read_only_and_leave_their_input_alone():
    points = np.zeros((3, 1))
    cloud = rds.Cloud(points, rds.Space("x"))
    with pytest.raises(ValueError, match="read-only"):
        cloud.points[0] = 1
    assert points.flags.writeable
