"""Attractors give the right set or say why they may not have. Any other warning fails a test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import Shear, agrees, sde
from rds import models
from rds.analysis.binning import Bins

BOX = rds.Box(-2, 2)
PITCHFORK = models.MultiplicativePitchfork()
OU = models.OrnsteinUhlenbeck().discretize(0.05)
OMEGA = OU.base.sample(0)
VAN_DER_POL = sde(lambda x: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]], space="xy")


class Logistic(rds.RandomMap):
    """A map with a stable orbit of period 2, which ignores its noise."""

    space, noise, box = rds.Space("x"), rds.Uniform(), rds.Box(0.1, 0.9)

    def step(self, x, draw):
        return 3.2 * x * (1 - x)


def pullback(model, seed=0, *, dt=0.05, box=None, points=200, time=None):
    phi = model.cocycle() if isinstance(model, rds.RandomMap) else model.discretize(dt)
    return rds.PullbackAttractor(phi, box or model.box, points, time)(phi.base.sample(seed))


def warns(match):
    return pytest.warns(rds.AccuracyWarning, match=match)


@pytest.mark.parametrize(("seed", "dt"), [(0, 0.05), (1, 0.02), (4, 0.1)])
def test_metastable_clusters_are_pulled_back_until_they_merge(seed, dt):
    cloud = pullback(models.AdditivePitchfork(sigma=0.3), seed, dt=dt)
    assert cloud.provenance["converged"]
    assert np.ptp(cloud.points) < 1e-9


@pytest.mark.parametrize(
    "model",
    [
        models.AdditivePitchfork(sigma=0.1),
        models.AdditivePitchfork(sigma=1e-6),
        # The wells stretch exactly alike, and yet no symmetry keeps them apart.
        sde(lambda x: [np.where(x[0] > 0, 1, -1) - x[0]], lambda x: [[0.2]]),
    ],
)
def test_clusters_that_outlast_the_budget_are_called_metastable(model):
    with warns("2 clusters, perhaps metastable"):
        cloud = pullback(model)
    assert cloud.provenance["converged"] is False
    assert "In doubt: 2 clusters" in repr(cloud)


@pytest.mark.parametrize(
    "model",
    [
        PITCHFORK,
        sde(lambda x: [x[0] + x[0] ** 2 / 2 - x[0] ** 3], lambda x: [[x[0] / 2]]),
        models.AdditivePitchfork(sigma=0),
        Logistic(),
    ],
    ids=["mirror images", "a fixed boundary", "no noise", "a periodic orbit"],
)
def test_a_true_pair_finishes_promptly(model):
    record = pullback(model).provenance
    assert (record["converged"], record["clusters"]) == (True, 2)
    assert record["time"] <= 128


def test_mirror_images_merge_if_the_mirror_attracts():
    assert np.ptp(pullback(models.MultiplicativePitchfork(a=-0.02, sigma=1), 1).points) < 1e-6


@pytest.mark.parametrize(
    ("model", "clusters"),
    [
        (models.Autoparametric(sigma=0.1), 1),
        (models.Autoparametric(sigma=0.5), 2),
        (models.Autoparametric(sigma=2), None),
        (models.ShearedCycle(b=1, sigma=0.3), 1),
        (VAN_DER_POL, None),
        (models.KickedRotor(), None),
    ],
)
def test_a_cloud_collapses_if_and_only_if_its_exponent_is_negative(model, clusters):
    record = pullback(model, dt=0.025).provenance
    assert (record["converged"], record["clusters"]) == (True, clusters)


def test_an_attractor_may_reach_beyond_its_box_unless_a_part_is_missed():
    assert abs(pullback(models.OrnsteinUhlenbeck(), box=rds.Box(-0.01, 0.01)).points).min() > 0.01
    # Three times this box lies on one side of 0 too.
    with warns("box is too small"):
        pullback(PITCHFORK, dt=0.1, box=rds.Box(0.9, 0.91))


@pytest.mark.parametrize(
    ("model", "box", "message"),
    [
        (PITCHFORK, rds.Box(0.1, 3), "box is too small"),
        (models.OrnsteinUhlenbeck(a=0.02, sigma=0.1), BOX, "time=20 too short"),
        (models.AdditivePitchfork(sigma=0.2), BOX, "2 clusters, perhaps metastable"),
        # The cover is the cycle, where all points go, and lacks the disc inside.
        (models.ShearedHopf(sigma=0, b=0), rds.Box(0.5, 1.5), "too small to hold"),
    ],
)
def test_a_wrong_cover_says_so(model, box, message):
    with warns(message):
        cover = rds.BoxAttractor(model.discretize(0.02), box, 32, time=20)(OMEGA)
    assert "In doubt" in repr(cover)


def test_a_cover_may_reach_beyond_its_box():
    cover = rds.BoxAttractor(PITCHFORK.discretize(0.01), rds.Box(-0.5, 0.5), 64, time=20)(OMEGA)
    assert rds.hausdorff_distance(cover, PITCHFORK.attractor()(OMEGA)) < 3 * cover.sides[0]


def test_the_dimension_of_an_unconverged_cloud_warns_after_a_file_and_a_conjugacy(tmp_path):
    model = models.Autoparametric(sigma=0.2)
    rds.save(pullback(model, dt=0.01, points=1000, time=50), tmp_path / "cloud.nc")
    linear = sde(lambda x: -0.1 * x, lambda x: [[1], [1]], "xy").discretize(0.05)
    carried = Shear().carry(rds.PullbackAttractor(linear, BOX, 1000, 20))
    for cloud in (rds.load(tmp_path / "cloud.nc"), carried(OMEGA)):
        with warns("dimension 0"):
            found = rds.correlation_dimension(cloud)
        assert found.provenance["doubts"] == ["the exponent is negative"]
        assert np.isnan([found.time_error, found.step_error]).all()


@pytest.mark.parametrize(("model", "dimension"), [(VAN_DER_POL, 1), (PITCHFORK, 0)])
def test_the_dimension_of_a_converged_cloud_is_silent(model, dimension):
    found = rds.correlation_dimension(pullback(model, points=2000, time=50))
    agrees(found, dimension, within=0.1, errors=2)


def test_a_failing_derivative_does_not_fail_a_pullback():
    class NoDerivative(rds.Cocycle):
        base, space = rds.WienerShift(1), rds.Space("x")

        def evolve(self, t, omega, x):
            return x * np.exp(-t)

        def linearize(self, t, omega, x):
            raise RuntimeError

    for time in (1, None):
        cloud = rds.PullbackAttractor(NoDerivative(), BOX, 200, time)(OMEGA)
        assert cloud.provenance["contraction"] is None


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_the_error_of_a_dimension_holds_the_bias_of_edges_and_curvature(dim):
    random = np.random.default_rng(dim)
    sphere = random.normal(size=(2000, dim + 1))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    for points in (random.random((2000, dim)), random.normal(size=(2000, dim)), sphere):
        found = rds.correlation_dimension(points)
        agrees(found, dim, within=dim / 8, errors=2)
    plain = rds.correlation_dimension(sphere, whole_error=False)
    assert (plain.value, plain.stderr, plain.error) == (found.value, found.stderr, found.stderr)
    assert "sampling only" in repr(plain)


def test_too_few_points_for_the_dimension():
    with warns("too few for this dimension"):
        found = rds.correlation_dimension(np.random.default_rng(0).random((3000, 8)))
    agrees(found, 8, within=3, errors=2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (models.Autoparametric(sigma=0.2), "has not collapsed"),
        (models.AdditivePitchfork(sigma=0.2), "perhaps metastable"),
    ],
)
def test_a_sample_measure_that_has_not_converged_says_so(model, message):
    attractor = rds.PullbackAttractor(model.discretize(0.02), model.box, 500, 50)
    with warns(message):
        assert rds.sample_measure(attractor, OMEGA, bins=10).provenance["doubts"]


def test_the_error_of_a_sample_measure_holds_that_of_a_fine_step_and_a_long_time():
    model, grid = models.ShearedCycle(), {"bins": 8, "limits": [(-np.pi, np.pi), (-3, 3)]}
    coarse = rds.PullbackAttractor(model.discretize(0.05), model.box, 4000, 4)
    fine = rds.PullbackAttractor(model.discretize(0.005), model.box, 4000, 20)
    omega = fine.cocycle.base.sample(1)
    found = rds.sample_measure(coarse, omega, **grid)
    truth = rds.sample_measure(fine, omega, whole_error=False, **grid)
    gaps = np.abs(found.value - truth.value)[found.value > 0]
    assert np.mean(gaps < 2 * found.error[found.value > 0]) > 0.7
    assert np.mean(gaps < 2 * found.stderr[found.value > 0]) < 0.5
    assert "sampling only" in repr(truth)
    assert_allclose(truth.error, np.hypot(truth.stderr, truth.error.min()))


def test_sampling_noise_is_not_taken_for_an_error_of_time():
    class Doubling(rds.RandomMap):
        space, noise = rds.Space(rds.Angle("x", 1)), rds.Uniform()

        def step(self, x, offset):
            return 2 * x + offset

    phi = Doubling().cocycle()
    attractor = rds.PullbackAttractor(phi, rds.Box(0, 1), 10_000, 10)
    found = rds.sample_measure(attractor, phi.base.sample(), bins=50)
    assert np.mean(found.time_error == 0) > 0.95
    assert found.step_error is None


def test_a_step_that_cannot_be_doubled_is_halved():
    odd = rds.PullbackAttractor(OU, BOX, 1000, 0.05)
    found = rds.sample_measure(odd, OMEGA, bins=4)
    assert np.isfinite(found.step_error).all()
    assert np.isnan(found.time_error).all()


def default_bins(values):
    grid = Bins.around(values[:, None], rds.Space("x"), 100, None)
    return grid, np.mean(grid.cells(values[:, None]) == grid.size)


def test_default_limits_follow_the_mass():
    random, n = np.random.default_rng(0), 100_000
    grid, outside = default_bins(random.standard_cauchy(n))
    assert grid.high - grid.low < 100
    assert outside < 0.02
    two_wells = random.normal(size=n) / 100 + (random.random(n) < 0.02)
    for light in (random.normal(size=n), random.exponential(size=n), two_wells, np.ones(n)):
        assert default_bins(light)[1] == 0


ANGLES, ROUND = [rds.Angle("a"), rds.Angle("b")], rds.Box(-np.pi, np.pi)


def hopf(rate, sigma):
    """Return a noisy cycle of radius 1, whose top exponent is about −rate σ²/2."""
    return sde(
        lambda x: rate * (x * (1 - x @ x) + x[::-1] * [-1, 1]),
        lambda x: sigma * rate**0.5 * np.eye(2),
        "xy",
    )


SLOW = [
    pytest.param(models.ShearedHopf(b=0, sigma=0.1), 0.05, marks=pytest.mark.slow),
    (hopf(1e-3, 0.15), 100),
    (models.OrnsteinUhlenbeck(a=1e-4, sigma=0.01), 5),
    (sde(lambda x: -1e-3 * np.sin(x), space=ANGLES[:1]), 2),
]


@pytest.mark.parametrize(("model", "dt"), SLOW)
def test_a_cloud_that_contracts_slowly_ends_as_one_point(model, dt):
    phi = model.discretize(dt)
    cloud = rds.PullbackAttractor(phi, ROUND, 100)(phi.base.sample(0))
    assert cloud.provenance["converged"]
    assert rds.diameter(cloud) < 1e-4


def test_a_slow_contraction_beside_a_neutral_direction_is_waited_for():
    def diffusion(x):
        return [[0, 0], [0.2 * np.sin(x[1]), 0.2 * np.cos(x[1])]]

    phi = sde(lambda x: [1, 1.3], diffusion, ANGLES).discretize(0.5)
    cloud = rds.PullbackAttractor(phi, ROUND, 100)(phi.base.sample(0))
    assert np.ptp(np.cos(cloud.points[:, 0])) > 1.9
    assert np.ptp(np.cos(cloud.points[:, 1])) < 0.02


@pytest.mark.slow
def test_a_contraction_that_is_too_slow_to_wait_for_is_refused():
    phi = hopf(1, 0.002).discretize(0.02)
    with pytest.raises(ValueError, match="settles too slowly"):
        rds.PullbackAttractor(phi, ROUND, 100)(phi.base.sample(0))


NEUTRAL = {
    "a cycle": hopf(1, 0),
    "a noisy rotation": sde(lambda x: [1], lambda x: [0.5], ANGLES[:1]),
    "a ring whose radius is shaken": sde(
        lambda x: [x[1], -x[0]] + x * (1 - x @ x), lambda x: 0.1 * x[:, None], "xy"
    ),
}


@pytest.mark.parametrize("model", NEUTRAL.values(), ids=NEUTRAL)
def test_a_neutral_direction_keeps_the_search_short(model):
    phi = model.discretize(0.02)
    cloud = rds.PullbackAttractor(phi, ROUND, 100)(phi.base.sample(0))
    assert cloud.provenance["converged"]
    assert cloud.provenance["time"] <= 32
    assert rds.diameter(cloud) > 1.9


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_pullback_waits_for_a_slow_coordinate_in_any_unit(unit):
    model = sde(lambda x: [-x[0], -0.05 * x[1]], lambda x: [[1], [0.1 * unit]], "ab")
    phi = model.discretize(0.1)
    cloud = rds.PullbackAttractor(phi, rds.Box([-1, -unit], [1, unit]), 100)(phi.base.sample())
    assert np.ptp(cloud.points[:, 1]) < 1e-5 * unit


@pytest.mark.parametrize(
    "model",
    [
        sde(lambda x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], lambda x: [[0], [0.02]], "qp"),
        sde(lambda x: 2 + np.sin(x), lambda x: 1 + np.sin(x) / 2, ANGLES[:1], rds.StratonovichSDE),
    ],
    ids=["barely negative", "zero by a hidden symmetry"],
)
def test_an_exponent_that_is_too_small_to_measure_does_not_pass_for_zero(model):
    phi = model.discretize(0.02)
    with pytest.warns(rds.AccuracyWarning, match="cannot be told from 0"):
        cloud = rds.PullbackAttractor(phi, ROUND, 100)(phi.base.sample())
    assert cloud.provenance["converged"] is False


def test_the_search_for_a_time_keeps_to_the_near_side_of_a_stop():
    stop = rds.event(lambda _, x: (-x[0], [x[0], -0.5 * x[1]]))
    model = sde(lambda x: [x[1], 1 - x[0] - x[1]], lambda x: [[0], [0.1]], "qv", stop=stop)
    phi = model.discretize(0.02)
    cloud = rds.PullbackAttractor(phi, rds.Box([0, -2], [2, 2]), 100)(phi.base.sample())
    assert np.ptp(cloud.points, axis=0).max() < 1e-5
