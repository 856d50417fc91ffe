"""The scheme with sub-steps, against SciPy's solvers and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg

import rds
from examples import agrees, sde


def van_der_pol(x):
    return [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]


def upstroke(v):
    return (-(v + 65) + 2 * np.exp((v + 50) / 2) + 20) / 10


OSCILLATOR = sde(van_der_pol, space="xv")
NEURON = sde(upstroke, spike=rds.event(lambda _, v: (v[0], [-60])))
PERIOD = integrate.quad(lambda v: 1 / upstroke(v), -60, 0, points=[-50, -40], epsabs=1e-12)[0]
NO_NOISE = rds.WienerShift(0).sample()


@pytest.mark.parametrize("step", [0.5, 3000])
def test_a_stiff_oscillator_at_any_step(step):
    exact = integrate.solve_ivp(
        lambda t, x: van_der_pol(x), (0, 3000), [2, 0], "LSODA", rtol=1e-10, atol=1e-12
    )
    end = OSCILLATOR.discretize(step, "adaptive")(3000, NO_NOISE, [2, 0])
    assert_allclose(end, exact.y[:, -1], rtol=1e-5)


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_the_error_follows_the_tolerance_under_a_forcing(rtol, backend):
    class Forced(rds.ItoSDE):
        """The solution from 2 is cos t + exp(−50t)."""

        space = rds.Space("x")

        def drift(self, x, t):
            return 50 * (np.cos(t) - x) - np.sin(t)

    phi = Forced().discretize(1, rds.Adaptive(rtol, 1e-12), backend=backend)
    assert rtol / 1e4 < abs(phi(1, NO_NOISE, 2)[0] - np.cos(1)) < 3 * rtol


def test_a_state_that_is_tiny_as_a_whole_keeps_its_digits():
    phi = sde(lambda x: -1e15 * x**2).discretize(9, "adaptive")
    assert phi(9, NO_NOISE, 1e-15)[0] == pytest.approx(1e-16, rel=1e-5)


def test_the_cocycle_law_is_exact_and_no_state_feels_the_others():
    phi = sde(van_der_pol, lambda x: [[0], [x[0]]], "xv").discretize(0.5, "adaptive")
    omega, x = phi.base.sample(1), np.column_stack([np.linspace(-2, 2, 11), np.zeros(11)])
    end = phi(10, omega, x)
    assert_array_equal(phi(6, phi.base.shift(4, omega), phi(4, omega, x)), end)
    assert_array_equal(phi(10, omega, x[3]), end[3])


@pytest.mark.parametrize("matrix", [[[0, 1], [-400, -0.02]], [[1, 0], [3000, -3000]]])
def test_tangents_are_right_where_the_state_is_at_rest(matrix):
    phi = sde(lambda x: np.array(matrix) @ x, space="xy").discretize(1, "adaptive")
    assert_allclose(phi.jacobian(1, NO_NOISE, [0, 0]), linalg.expm(matrix), rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("rtol", [1e-7, 1e-9])
def test_tangents_converge_through_a_relaxation(rtol):
    phi = OSCILLATOR.discretize(100, rds.Adaptive(rtol, rtol / 1000))
    start, end = (phi(t, NO_NOISE, [2, 0]) for t in (100, 1000))
    # Any flow carries its own field along. In the jump that is a million times as large.
    carried = phi.tangent(900, NO_NOISE, start, van_der_pol(start))
    assert carried[0] == pytest.approx(van_der_pol(end)[0], rel=1e6 * rtol)


def test_the_error_of_an_exponent_has_that_of_the_substeps():
    phi = OSCILLATOR.discretize(10, "adaptive")
    with pytest.warns(rds.AccuracyWarning, match="it may be 0"):
        found = rds.lyapunov_spectrum(phi, [2, 0], count=1, time=4e5, paths=1)
    agrees(found, 0, within=5e-4, errors=2)


@pytest.mark.parametrize("step", [0.1, 5])
def test_a_reset_is_found_among_the_substeps(step):
    phi = NEURON.discretize(step, "adaptive")
    spikes = rds.event_times(phi, NO_NOISE, -60, "spike", time=100)
    assert_allclose(spikes.times, PERIOD * np.arange(1, 7), rtol=3e-6)
    ratio = upstroke(phi(20, NO_NOISE, -60)[0]) / upstroke(-60)
    assert phi.jacobian(20, NO_NOISE, -60)[0, 0] == pytest.approx(ratio, rel=1e-4)


def test_a_bouncing_ball_at_a_long_step():
    bounce = rds.event(lambda _, x: (-x[0], [x[0], -0.8 * x[1]]))
    phi = sde(lambda x: [x[1], -2], space="qv", bounce=bounce).discretize(0.35, "adaptive")
    times = rds.event_times(phi, NO_NOISE, [1, 0], "bounce", time=4.2).times
    assert_allclose(times, [1, 2.6, 3.88], rtol=1e-5)


def test_a_guard_that_noise_drives_and_a_wall():
    cell = rds.models.IntegrateAndFire().discretize(0.01, "adaptive")
    agrees(rds.event_rate(cell, 0, "spike", time=200), 0.408433, within=0.01, errors=3)
    walled = sde(lambda x: 0.5 - x, lambda x: [[1]], [rds.Interval("x", low=0)])
    mean = rds.stationary_mean(walled.discretize(0.02, "adaptive"), 1, "x", time=200)
    agrees(mean, 0.788978, within=0.012, errors=3)


def fast_and_slow(coupling):
    return sde(lambda x: [coupling(x[1]) - x[0], -1e4 * x[1]], lambda x: [[0], [2e4**0.5]], "xy")


@pytest.mark.parametrize("scheme", ["adaptive", "implicit"])
def test_the_error_has_the_variance_that_a_step_skips(scheme):
    phi = fast_and_slow(lambda y: y).discretize(0.05, scheme)
    found = rds.stationary_mean(phi, [0, 0], lambda x: x[1] ** 2, time=20, paths=16)
    assert found.value < 0.01
    agrees(found, 1, within=1.1, errors=1.5)


def test_a_step_that_misses_how_fast_noise_drives_a_slow_coordinate_is_refused():
    phi = fast_and_slow(lambda y: y * y / (1 + y * y)).discretize(0.05, "adaptive")
    with pytest.raises(ValueError, match=r"Noise excites a mode .* drives x .* step of 2e-05"):
        rds.stationary_mean(phi, [0, 0], "x", time=20, paths=16)


@pytest.mark.parametrize("drift", [lambda x: x**2, lambda x: -np.sign(x)])
def test_a_step_that_cannot_be_finished_says_why(drift):
    with pytest.raises(rds.DivergenceError, match="blows up within this step, or slides"):
        sde(drift).discretize(2, "adaptive")(2, NO_NOISE, 1)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="rtol=0 must be between"):
        rds.Adaptive(rtol=0)
    with pytest.raises(ValueError, match="atol"):
        rds.Adaptive(atol=-1)
    with pytest.raises(rds.TraceError, match=r"small models alone.*LinearlyImplicit"):
        rds.models.Lorenz96(1000).discretize(0.01, "adaptive")
