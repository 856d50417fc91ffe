"""Extrapolation, warnings, and the quantities beyond the Lyapunov spectrum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import rds
from examples import agrees, has_mean, sde
from rds import models

PAPER = models.Autoparametric().discretize(0.01)
OMEGA = PAPER.base.sample(1)
MATRIX = np.array([[0.5, 4, 0], [0, -0.5, 2], [0, 0, -2]])
LINEAR = sde(lambda x: MATRIX @ x, space="xyz").discretize(0.001)


@pytest.mark.parametrize(("scheme", "left"), [("euler", 0.1**2 / 5), ("heun", 0.1**3 / 20)])
def test_extrapolation_removes_the_leading_bias_of_a_linear_equation(scheme, left):
    found = rds.lyapunov_spectrum(
        models.OrnsteinUhlenbeck().discretize(0.1, scheme), 0, time=10, extrapolate=True
    )
    half = rds.lyapunov_spectrum(models.OrnsteinUhlenbeck().discretize(0.05, scheme), 0, time=10)
    assert abs(found.value[0] + 1) < left < abs(found.bias[0])
    assert found.value + found.bias == pytest.approx(half.value)
    assert abs(found.value[0] + 1) < 2 * found.error[0] < 2 * abs(found.bias[0])
    assert repr(found).endswith("(mostly step)")


@pytest.mark.slow
def test_a_coarse_step_extrapolates_to_the_spectral_exponent_within_a_tolerance(ax):
    phi = models.Autoparametric(sigma=2).discretize(0.05)
    options = {"extrapolate": True, "tolerance": 5e-4, "whole_error": False}
    found = rds.lyapunov_spectrum(phi, [0] * 4, time=200, count=1, **options)
    assert found.stderr <= 5e-4 < found.running_stderr[31]
    agrees(found, 0.394909, within=0.0012, by="stderr", bias=0.05**2 / 4)
    assert found.bias == pytest.approx(-0.0151, abs=0.001)
    assert found.times[-1] == found.provenance["time"] > 200
    assert_allclose(found.plot(ax).lines[0].get_ydata()[-1], found.value)


def test_an_impossible_tolerance_is_reported():
    with pytest.warns(rds.AccuracyWarning, match="would take about time="):
        rds.lyapunov_spectrum(PAPER, [0, 0, 1, 0], time=50, tolerance=1e-9)


def test_several_stationary_measures_are_noticed():
    phi, starts = models.MultiplicativePitchfork().discretize(0.01), [[0], [1]] * 8
    with pytest.warns(rds.AccuracyWarning, match="several stationary measures"):
        rds.lyapunov_spectrum(phi, starts, paths=16, time=100)
    with pytest.warns(rds.AccuracyWarning, match="several stationary measures"):
        rds.stationary_mean(phi, rds.Box(-1, 1), "x", time=100)


def test_a_short_transient_is_noticed():
    phi = models.MultiplicativePitchfork().discretize(0.01)
    with pytest.warns(rds.AccuracyWarning, match="transient was too short"):
        rds.lyapunov_spectrum(phi, 1e-10, time=100)
    agrees(rds.lyapunov_spectrum(phi, 1e-10, time=100, transient=50), -2, within=0.03, by="stderr")


def test_finite_time_exponents_of_geometric_brownian_motion_are_normal(ax):
    phi = models.GeometricBrownianMotion(0.2, 1).discretize(0.001)
    found = rds.finite_time_exponents(phi, 1, time=4, paths=2000)
    assert_allclose(found.samples, 0.2 + phi.base.samples(2000)(4)[:, 0] / 4, atol=0.005)
    has_mean((found.samples - 0.2) ** 2, 1 / 4, within=0.02)
    agrees(found, 0.2, within=0.03, by="stderr")
    assert found.plot(ax).get_xlabel() == "finite-time exponent"


@pytest.mark.parametrize("time", [0.5, 3000])
def test_a_finite_time_exponent_is_the_largest_singular_value_at_any_length(time):
    expected = 0.5 + np.log(np.linalg.norm(linalg.expm((MATRIX - np.eye(3) / 2) * time), 2)) / time
    found = rds.finite_time_exponents(LINEAR, [0, 0, 0], time=time, paths=2)
    assert found.value == pytest.approx(expected, abs=1e-5)


def test_the_field_is_exact_for_the_pitchfork_and_matches_differences_for_the_pendulum(ax):
    phi = models.AdditivePitchfork(sigma=0).discretize(0.001)
    found = rds.finite_time_field(phi, OMEGA, rds.Box(-2, 2), time=1, resolution=40)
    assert_allclose(
        found.value, 1 - 1.5 * np.log(1 + found.centres[0] ** 2 * np.expm1(2)), atol=1e-4
    )
    assert 0 < found.step_error < 1e-4
    field = rds.finite_time_field(
        PAPER, OMEGA, rds.Box([0, 1, -3, -2], [0, 1, 3, 2]), time=3, resolution=9
    )
    x = np.array([[0, 1, field.centres[0][2], field.centres[1][7]]])
    numeric = rds.Cocycle.linearize(PAPER, 3, OMEGA, x)[0]
    assert field.value[2, 7] == pytest.approx(np.log(np.linalg.norm(numeric, 2)) / 3, abs=1e-6)
    assert field.plot(ax).get_xlabel() == "$u_{1}$"


@pytest.mark.slow
def test_moment_exponents_of_geometric_brownian_motion_where_plain_averages_fail(ax):
    phi = models.GeometricBrownianMotion(0.1, 0.5).discretize(0.01)
    found = rds.moment_exponent(phi, 0, [-2, 0, 2], time=200, paths=2000, whole_error=False)
    agrees(found, [0.3, 0, 0.7], within=0.004, by="stderr", bias=0.002)
    assert found.stderr.max() < 0.005
    plain = np.log(np.mean(phi(200, phi.base.samples(2000), 1) ** 2)) / 200
    assert plain < 0.6
    assert found.plot(ax).get_xlabel() == "$p$"


@pytest.mark.slow
def test_moment_exponents_of_the_single_mode():
    phi = models.Autoparametric(sigma=0.5).discretize(0.05, "heun")
    options = {"across": ["u1", "u2"], "paths": 2000, "whole_error": False}
    found = rds.moment_exponent(phi, [0] * 4, [-2, -1, 1, 2], **options)
    agrees(found, [0.2, 0.031437, 0.099830, 0.3137996885], within=0.004, by="stderr", bias=0.001)
    assert found.stderr.max() < 0.003


def test_copies_carry_the_memory_of_coloured_noise():
    class Coloured(rds.RandomODE):
        space, variable = rds.Space("x"), rds.StationaryOU(alpha=2, step=0.05)

        def field(self, x, z):
            return z * x

    agrees(
        rds.moment_exponent(Coloured().flow(), 0, 2, time=100, paths=1000),
        0.5,
        within=0.012,
        by="stderr",
        bias=0.002,
    )


def test_too_few_paths_for_a_moment_are_refused():
    class Wild(rds.RandomMap):
        space, noise = rds.Space("x"), rds.Normal(0, 5)

        def step(self, x, draw):
            return x * np.exp(draw)

    with pytest.raises(ValueError, match="A few paths"):
        rds.moment_exponent(Wild().cocycle(), 0, 2, time=50, paths=800)


def driven_moment(power, p):
    """Return Λ(p) of v′ = Yᵖᵒʷᵉʳ v, where dY = −Y dt + dW."""
    model = sde(lambda x: [-x[0], x[0] ** power * x[1]], lambda x: [[1], [0]], space="yv")
    phi = model.discretize(0.05, "heun")
    return rds.moment_exponent(phi, [0, 0], p, across="v", time=100, whole_error=False)


@pytest.mark.parametrize(("power", "p"), [pytest.param(1, 4, marks=pytest.mark.slow), (2, 0.6)])
def test_a_moment_that_no_population_can_hold_is_refused(power, p):
    with pytest.raises(ValueError, match="may be infinite"):
        driven_moment(power, p)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("power", "p", "exact", "most"), [(1, 3, 4.5, 0.2), (2, 0.4, (1 - 0.2**0.5) / 2, 0.01)]
)
def test_the_error_of_a_moment_covers_the_bias_of_few_ancestors(power, p, exact, most):
    found = driven_moment(power, p)
    agrees(found, exact, within=most, errors=2)


def parallel(a, b):
    a, b = (v / np.linalg.norm(v, axis=-1, keepdims=True) for v in (a, b))
    return np.linalg.norm(a - np.sum(a * b, axis=-1, keepdims=True) * b, axis=-1).max()


def test_oseledets_vectors_of_a_linear_flow_are_its_eigenvectors():
    found = rds.oseledets_vectors(LINEAR, OMEGA, [0, 0, 0], transient=30)
    assert parallel(found.vectors[0], np.linalg.eig(MATRIX).eigenvectors.T) < 1e-9
    turning = sde(lambda x: [x[1], -x[0]], space="xy").discretize(0.01)
    with pytest.warns(rds.AccuracyWarning, match="not unique"):
        rds.oseledets_vectors(turning, OMEGA, [0, 0], transient=10)


def test_oseledets_vectors_are_covariant_and_grow_at_their_exponents(ax):
    times = np.arange(0, 2001)
    found = rds.oseledets_vectors(PAPER, OMEGA, [0, 0, 1, 0], times)
    omegas = [PAPER.base.shift(t, OMEGA) for t in times[:-1]]
    jacobians = np.array(
        [PAPER.jacobian(1, w, x) for w, x in zip(omegas, found.states, strict=False)]
    )
    moved = found.vectors[:-1] @ jacobians.mT
    assert parallel(moved, found.vectors[1:]) < 1e-9
    rates = np.log(np.linalg.norm(moved, axis=2)).reshape(20, 100, 4).mean(axis=1)
    has_mean(rates, [0.3071, -0.3302, -0.4804, -1.1752], within=0.05)
    assert len(found.plot(ax).lines) == 3


def test_rotation_numbers_in_closed_form():
    # A washboard without noise turns at √(a² − 1), and a linear focus at its frequency.
    washboard = sde(lambda x: 3 + np.sin(x), space=[rds.Angle("theta")]).discretize(0.01)
    agrees(
        rds.rotation_number(washboard, rds.Box(-3, 3), "theta"),
        np.sqrt(8),
        within=8e-5,
        by="stderr",
        bias=1e-4,
    )
    focus = sde(lambda x: [4 * x[1], -9 * x[0]], lambda x: 0.1 * x[:, None], "xy").discretize(0.001)
    agrees(
        rds.rotation_number(focus, rds.Box(1, 2), ["x", "y"], time=200),
        -6,
        within=5e-6,
        by="stderr",
        bias=2e-3,
    )
    agrees(rds.rotation_number(focus, [0, 0], time=100), -6, within=4e-5, by="stderr", bias=1e-4)
    with pytest.raises(ValueError, match="names no angle"):
        rds.rotation_number(PAPER, [0] * 4, "v1")


def test_a_rotation_number_is_the_mean_of_the_angles_drift():
    phi = sde(lambda x: 0.8 + np.sin(x), lambda x: [[1]], [rds.Angle("theta")]).discretize(0.01)
    mean = rds.stationary_mean(phi, 0, lambda x: 0.8 + np.sin(x[0]), seed=1)
    agrees(
        rds.rotation_number(phi, 0, "theta"),
        mean.value,
        within=0.012,
        by="stderr",
        truth_error=mean.stderr,
    )


def test_a_default_time_is_rounded_to_whole_steps():
    found = rds.lyapunov_spectrum(models.OrnsteinUhlenbeck().discretize(np.pi / 30), 0, paths=2)
    assert found.provenance["time"] == pytest.approx(9549 * np.pi / 30)
