import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import has_mean
from rds.models import OrnsteinUhlenbeck

BASE = rds.WienerShift(2)


def test_it_is_normal_with_the_stationary_covariance():
    z, paths = rds.StationaryOU(2, alpha=4, step=0.01), BASE.samples(5000)
    now, later = z(paths), z(BASE.shift(0.25, paths))
    has_mean(now[:, :, None] * now[:, None, :], np.eye(2) / 8, within=0.006)
    has_mean(now * later, np.exp(-1) / 8, within=0.005)
    assert_array_equal(z(paths[4321]), now[4321])


@pytest.mark.parametrize("t", [0, -3.2, 1000.00123456])
def test_it_is_the_attractor_of_the_equation_that_it_solves(t):
    omega = BASE.shift(t, BASE.sample(1))
    pulled = OrnsteinUhlenbeck(a=2, sigma=1).flow().pullback(20, omega, 5)
    assert_allclose(rds.StationaryOU(alpha=2)(omega), pulled, atol=1e-7)


def test_it_is_a_function_of_omega_alone():
    z, omega = rds.StationaryOU(), BASE.sample(2)
    assert_array_equal(z(BASE.shift(0.7, BASE.shift(-0.2, omega))), z(BASE.shift(0.5, omega)))
    with pytest.raises(ValueError, match="positive"):
        rds.StationaryOU(alpha=0)
