"""Eigenvalues of generators and transfer operators, against those that are known."""

import numpy as np
import pytest
from scipy import linalg

import rds
from examples import sde
from rds.models import AdditivePitchfork, OrnsteinUhlenbeck


def holds(found, truth, error):
    assert np.all(abs(found.value - truth) <= 2 * found.error + 1e-11)
    assert found.error.max() < error


def random_map(step, noise, *space):
    members = {"space": rds.Space(*space), "noise": noise, "step": lambda _, x, d: step(x, d)}
    return type("Map", (rds.RandomMap,), members)()


def test_the_ornstein_uhlenbeck_process_has_hermites_polynomials():
    found = rds.resonances(OrnsteinUhlenbeck(), 0)
    holds(found, -np.arange(1, 7), 1e-7)
    (x,) = found.centres
    hermite = 2 * x**2 - 1
    hermite /= np.average(hermite**2, weights=np.exp(-(x**2))) ** 0.5
    np.testing.assert_allclose(found.functions[1], hermite, atol=1e-7)
    assert found.gap == pytest.approx(1)


def test_a_turning_angle_has_the_slowest_first_and_not_the_smallest():
    found = rds.resonances(sde(lambda x: [3e4], lambda x: [30], [rds.Angle("a")]), 0, 4)
    turns = np.array([1, -1, 2, -2])
    np.testing.assert_allclose(found.value, 3e4j * turns - 450 * turns**2, rtol=1e-9)


def test_a_double_well_has_one_slow_mode_between_two_sets():
    # Its Schrödinger operator is solved here by sines in a box.
    sigma, size, half = 0.5, 200, 2.6
    x = half * (2 * np.arange(1, size + 1) / (size + 1) - 1)
    sines = np.sin(np.pi * np.outer(*[np.arange(1, size + 1)] * 2) / (size + 1))
    kinetic = (
        sines * (sigma * np.pi * np.arange(1, size + 1) / (2 * half)) ** 2 @ sines / (size + 1)
    )
    potential = (x - x**3) ** 2 / (2 * sigma**2) + (1 - 3 * x**2) / 2
    found = rds.resonances(AdditivePitchfork(sigma=sigma), 0, 3)
    holds(found, -linalg.eigvalsh(kinetic + np.diag(potential))[1:4], 1e-7)
    assert np.array_equal(found.metastable_sets(), found.centres[0] > 0)


def test_a_tiny_gap_is_twice_the_rate_of_hopping():
    model = AdditivePitchfork(sigma=0.14)
    time = rds.mean_exit_time(model, -1, lambda x: x[0] > 1, method="grid")
    assert rds.resonances(model, 0, 1).gap == pytest.approx(2 / time.value, rel=1e-7, abs=0)
    assert time.value > 1e11


def test_an_oscillator_has_sums_of_its_own_eigenvalues(tmp_path):
    model = sde(lambda x: [x[1], -x[0] - x[1]], lambda x: [[0], [1]], "qp")
    first, found = (-1 + 3**0.5 * 1j) / 2, rds.resonances(model, [0, 0], 3)
    holds(found, [first, first.conjugate(), -1], 2e-3)
    rds.save(found, tmp_path / "modes.nc")
    again = rds.load(tmp_path / "modes.nc")
    np.testing.assert_array_equal(again.functions, found.functions)
    np.testing.assert_array_equal(again.plot().containers[0][0].get_ydata()[:3], found.imag)
    assert again.plot(function=2).collections[-1].get_array().shape == found.density.shape


def test_maps_of_one_coordinate():
    found = rds.resonances(random_map(lambda x, d: 0.7 * x + d, rds.Normal(), "x"), 0, 3)
    holds(found, 0.7 ** np.arange(1, 4), 1e-7)
    assert found.gap == pytest.approx(-np.log(0.7))
    turning = random_map(lambda x, d: x + 1 + d, rds.Uniform(-0.5, 0.5), rds.Angle("a"))
    holds(rds.resonances(turning, 0, 2), 2 * np.sin(0.5) * np.exp([1j, -1j]), 1e-7)


@pytest.mark.slow
def test_a_map_of_two_coordinates():
    a = np.array([[0.5, 0.5], [-0.5, 0.5]])
    model = random_map(lambda x, d: a @ x + d, [rds.Normal()] * 2, "x", "y")
    holds(rds.resonances(model, [0, 0], 3), [0.5 + 0.5j, 0.5 - 0.5j, 0.5], 1e-3)


@pytest.mark.slow
def test_heavy_tails_are_in_the_error_or_refused():
    kesten = random_map(lambda x, d: (0.5 + 0.4 * d[0]) * x + d[1], [rds.Normal()] * 2, "x")
    holds(rds.resonances(kesten, 0, 1, tolerance=1e-3), 0.5, 1e-3)
    with pytest.raises(ValueError, match="cannot be found"):
        rds.resonances(sde(lambda x: -2 * x, lambda x: np.sqrt(1 + x**2)), 0, 4)


def test_what_has_no_resonances_is_refused():
    with pytest.raises(ValueError, match="continuous"):
        rds.resonances(sde(lambda x: -np.sign(x), lambda x: [1]), 0)
    with pytest.raises(ValueError, match="infinity"):
        rds.resonances(random_map(lambda x, d: 20 * x + d, rds.Normal(), "x"), 0)
    with pytest.raises(ValueError, match="no stationary density"):
        rds.resonances(random_map(lambda x, d: x + d, rds.Normal(), "x"), 0, 2)
    with pytest.raises(TypeError, match="Pass the model"):
        rds.resonances(OrnsteinUhlenbeck().discretize(0.1), 0)
    with pytest.raises(ValueError, match="up to 60"):
        rds.resonances(OrnsteinUhlenbeck(), 0, 1000)
