import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import Duffing, ExactGrowth, Shear, agrees, has_mean, sde


def linear(matrix, noise=lambda x: []):
    return sde(lambda x: np.array(matrix) @ x, noise, "xyz"[: len(matrix)])


@pytest.mark.parametrize("time", [1, 0.37, 12.01])
def test_the_last_stretch_is_counted(time):
    spectrum = rds.lyapunov_spectrum(linear([[-0.01]]).discretize(0.01), 1, time=time)
    assert spectrum.value == pytest.approx([-0.01], abs=1e-10)


@pytest.mark.parametrize("fast", [-3, -150, -199.99])
def test_no_direction_is_lost_however_stiff(fast):
    phi = linear([[-1, 5, 0], [0, fast / 2, 2], [0, 0, 1]]).discretize(0.01, "euler")
    options = {"time": 200, "paths": 5, "transient": 60, "whole_error": False}
    spectrum = rds.lyapunov_spectrum(phi, [0, 0, 0], **options)
    assert_allclose(spectrum.value, np.log1p(0.01 * np.array([1, -1, fast / 2])) / 0.01, rtol=1e-9)


def test_no_overflow_in_a_long_run():
    spectrum = rds.lyapunov_spectrum(
        linear([[1e6]]).discretize(0.01, "euler"), 0, time=1e4, paths=2
    )
    assert spectrum.value == pytest.approx([np.log(10_001) / 0.01], rel=1e-12)


def test_a_singular_step_has_the_exponent_minus_infinity():
    phi = linear([[-1, 0], [0, -2]]).discretize(0.5, "euler")
    spectrum = rds.lyapunov_spectrum(phi, [0, 0], time=50, paths=3)
    assert spectrum.value.tolist() == [pytest.approx(2 * np.log(0.5)), -np.inf]


@pytest.mark.parametrize(
    "phi", [ExactGrowth(), Shear().conjugate(ExactGrowth())], ids=["plain", "conjugated"]
)
def test_a_numpy_cocycle_gives_each_paths_exact_growth(phi):
    paths = phi.base.samples(4, seed=3)
    spectrum = rds.lyapunov_spectrum(phi, [0, 0], time=10, transient=20, paths=4, seed=3)
    assert_allclose(spectrum.samples, [0.3, -0.8] + 0.5 * (paths(30) - paths(20)) / 10, atol=1e-6)


@pytest.mark.slow
def test_error_bars_have_the_right_size():
    phi = linear([[0.25]], lambda x: [x]).discretize(0.01)
    for paths in (1, 32):
        runs = [rds.lyapunov_spectrum(phi, 0, time=32, paths=paths, seed=s) for s in range(60)]
        has_mean([run.stderr[0] ** 2 for run in runs], 1 / (32 * paths), within=0.004 / paths)
        has_mean(
            [(run.value[0] + 0.25) ** 2 for run in runs], 1 / (32 * paths), within=0.015 / paths
        )


def test_paths_that_are_one_orbit_do_not_fake_precision():
    def lorenz(v):
        x, y, z = v
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    phi = sde(lorenz, space="xyz").discretize(0.002)
    top = rds.lyapunov_spectrum(phi, [1, 1, 20], time=500, paths=8, count=1)
    assert top.stderr > 1e-3
    agrees(top, 0.9059, within=0.05, by="stderr", truth_error=4e-4)


def test_paths_and_vectors_do_not_affect_each_other():
    phi = Duffing().discretize(0.01)
    with rds.use_threads(1):
        full = rds.lyapunov_spectrum(phi, [1, 0], time=300, paths=70)
    with rds.use_threads(2):
        assert_array_equal(rds.lyapunov_spectrum(phi, [1, 0], time=300, paths=70).value, full.value)
    top = rds.lyapunov_spectrum(phi, [1, 0], time=300, paths=3, count=1)
    assert_array_equal(top.samples, full.samples[:3, :1])
    assert full.value.sum() == pytest.approx(-0.25, abs=1e-4)
    assert full.provenance["parameters"] == {"damping": 0.25, "sigma": 0.5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 3}, "2 exponents"),
        ({"paths": 0}, "paths must be at least 1"),
        ({"time": 0}, "positive"),
        ({"time": 1.005}, "time=1 or time=1.01"),
        ({"transient": -1}, "negative"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        rds.lyapunov_spectrum(Duffing().discretize(0.01), [1, 0], **options)
