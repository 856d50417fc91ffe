"""The paper's theorems, checked by the general tools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import ExactGrowth, Shear, agrees, sde
from rds.models import AdditivePitchfork, Autoparametric, OrnsteinUhlenbeck

MODEL = Autoparametric()
PHI = MODEL.discretize(0.01)
OMEGA = PHI.base.sample(1)


def test_strong_error_against_an_exact_cocycle(ax):
    growth = sde(
        lambda x: ExactGrowth.rates * x, lambda x: x[:, None] / 2, "xy", rds.StratonovichSDE
    )
    steps, phi = np.array([0.004, 0.002, 0.001]), growth.discretize(1, "euler")
    study = rds.strong_error(phi, [1, 0], steps, paths=2000, reference=ExactGrowth())
    # Euler's error is X(1) σ² √(τ/2) N to first order, and E X(1)² = exp(2a + 2σ²).
    agrees(study, np.sqrt(np.exp(1.1) * steps / 2) / 4, within=0.002, by="stderr", bias=steps / 4)
    assert abs(study.order - 0.5) < 4 * study.order_stderr < 0.15
    assert "order 0." in study.plot(ax).get_legend().get_texts()[0].get_text()


def test_the_papers_scheme_has_strong_order_one():
    study = rds.strong_error(PHI, [0, 0, 1, 0], [0.004, 0.002, 0.001], paths=300)
    assert study.order == pytest.approx(1, abs=0.1)
    assert "order = " in repr(study)


@pytest.mark.slow
def test_the_bias_is_of_order_one_and_a_large_step_loses_the_sign(ax):
    phi, steps = Autoparametric(sigma=0.5).discretize(1), [0.1, 0.05, 0.02, 0.01]
    study = rds.exponent_bias(phi, [0] * 4, steps, 0.0361730, time=8000, across=["u1", "u2"])
    agrees(
        study, [-0.0363, -0.0201, -0.0086, -0.0044], within=0.0012, by="stderr", truth_error=2e-4
    )
    assert study.order == pytest.approx(1, abs=0.15)
    assert study.sign_preserved.tolist() == [False, True, True, True]
    assert repr(study).count("yes") == 3
    assert study.plot(ax).get_yscale() == "log"


def test_the_bias_of_a_linear_equation_is_exact():
    steps = np.array([0.02, 0.01])
    study = rds.exponent_bias(OrnsteinUhlenbeck().discretize(1, "euler"), 0, steps, -1, time=10)
    assert_allclose(study.value, np.log1p(-steps) / steps + 1)


def test_second_moments_match_a_closed_form():
    times = np.array([0.5, 1, 5])
    found = rds.second_moments(OrnsteinUhlenbeck().discretize(0.01), 2, times, paths=5000)
    agrees(found, 4 * np.exp(-2 * times) + (1 - np.exp(-2 * times)) / 2, within=0.05, by="stderr")


def test_second_moments_stay_bounded_where_euler_explodes(ax):
    times, x0 = np.arange(20, 201, 20), [0, 0, 1, 0]
    euler = rds.second_moments(MODEL.discretize(0.1, "euler"), x0, times)
    assert 0.1 < euler.diverged[-1] < 0.35
    assert euler.value[-1] == np.inf
    assert "diverge" in euler.plot(ax).get_legend().get_texts()[0].get_text()
    for dt in (0.1, 1):
        bounded = rds.second_moments(MODEL.discretize(dt), x0, times)
        assert not bounded.diverged.any()
        assert bounded.value.max() < 15


def test_the_mean_distance_falls_with_the_step_and_the_floor_is_shown(ax):
    attractor = rds.PullbackAttractor(PHI, MODEL.box, points=5000, time=50)
    found = rds.step_convergence(attractor, OMEGA, [0.2, 0.05, 0.005])
    assert (np.diff(found.value) < -4 * found.stderr[1:]).all()
    assert found.floor[0] < found.value[-1] < 2.5 * found.floor[0]
    assert found.semidistance[-1] < 2 * found.semidistance_floor[-1]
    assert "floor" in repr(found)
    assert len(found.plot(ax).lines) == 4


def test_for_a_point_attractor_the_distance_is_that_between_the_points():
    phi = AdditivePitchfork().discretize(0.1)
    found = rds.step_convergence(
        rds.PullbackAttractor(phi, rds.Box(-1, 1), 20, 50), OMEGA, [0.1], reference=0.001
    )
    gap = abs(phi.pullback(50, OMEGA, 0) - phi.with_step(0.001).pullback(50, OMEGA, 0))
    assert_allclose([found.value, found.semidistance], [gap, gap], rtol=1e-9)


def test_ever_larger_boxes_are_absorbed_ever_later(ax):
    found = rds.absorption(PHI, OMEGA, [1, 1e2, 1e4], np.arange(0, 101, 10), points=200)
    assert (np.diff(found.absorbed_by) > 0).all()
    assert found.absorbed_by[-1] < 100
    assert len(found.plot(ax).lines) == 4
    euler = rds.absorption(MODEL.discretize(0.01, "euler"), OMEGA, [1, 1e4], [0, 50], points=50)
    assert euler.absorbed_by[-1] == np.inf
    linear = rds.absorption(OrnsteinUhlenbeck(sigma=0).flow(0.001), OMEGA, [10], [0, 3])
    assert linear.reach[0, 1] == pytest.approx(linear.reach[0, 0] * np.exp(-3), rel=1e-5)


def test_exponents_along_and_across_a_plane_of_a_triangular_system():
    model = sde(lambda x: [0.5 * x[0] + 3 * x[1], -x[1] + x[2], -2 * x[2]], space="xyz")
    phi = model.discretize(0.001)
    for chosen, expected in [({"along": "x"}, [0.5]), ({"across": ["y", "z"]}, [-1, -2])]:
        found = rds.lyapunov_spectrum(phi, [0, 0, 0], time=50, transient=30, paths=2, **chosen)
        assert_allclose(found.value, expected, atol=1e-5)
    with pytest.raises(ValueError, match="x stay as in x0 is not invariant"):
        rds.lyapunov_spectrum(phi, [0, 0, 0], across="x")
    with pytest.raises(ValueError, match="not invariant"):
        rds.lyapunov_spectrum(Shear().conjugate(ExactGrowth()), [0, 0], across="y", paths=2)


def test_a_cocycle_without_a_step_says_so():
    with pytest.raises(TypeError, match="no step to change"):
        rds.strong_error(ExactGrowth(), [1, 1], [0.1, 0.01])
