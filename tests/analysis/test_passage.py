"""First passages, against closed forms and quadrature."""

import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rds
from examples import agrees
from rds.analysis.exits import following
from rds.work.moves import pieces

BACKENDS = ["vector", "numba", "python"]
SIDES = {"top": lambda x: x[0] > 1, "bottom": lambda x: x[0] < -1}
#: For dX = 0.5 dt + dW from 0: the probability of the top, and the mean time.
TOP, MEAN = 1 / (1 + math.exp(-1)), 2 * math.tanh(0.5)


def sde(drift, diffusion=None, space=("x",), **more):
    members = {"space": rds.Space(*space), "drift": lambda self, x: drift(x), **more}
    if diffusion is not None:
        members["diffusion"] = lambda self, x: diffusion(x)
    return type("Model", (rds.ItoSDE,), members)()


def drifting(**more):
    return sde(lambda x: [0.5], lambda x: [[1]], **more)


def test_two_targets_have_their_probabilities_times_and_places():
    found = rds.first_passage(drifting().discretize(0.002), 0, SIDES)
    agrees(found, MEAN, within=0.02, by="stderr")
    top = found.probability("top")
    agrees(top, TOP, within=0.012, by="stderr")
    assert_allclose(top.stderr, math.sqrt(TOP * (1 - TOP) / 10_000), rtol=0.05)
    assert_allclose(found.states[:, 0], 1 - 2 * found.reached, atol=1e-9)
    assert "P(bottom)" in repr(found)


def test_the_times_to_one_level_are_inverse_gaussian():
    found = rds.first_passage(drifting().discretize(0.005), 0, SIDES["top"], paths=2000)
    law = stats.invgauss(2)
    assert stats.kstest(found.samples, law.cdf).pvalue > 1e-3
    survival = found.survival([0.5, 2, 8])
    agrees(survival, law.sf(survival.x), within=0.025, by="stderr")


@pytest.mark.slow
def test_the_bias_is_of_first_order_and_the_error_holds_it():
    biases = []
    for step in (0.1, 0.01):
        found = rds.first_passage(drifting().discretize(step), 0, SIDES, paths=150_000)
        biases.append(found.value - MEAN)
        agrees(found, MEAN, within=0.005, by="stderr", bias=1.5 * found.step_error)
        assert found.step_error < 0.5 * step
    # Without the correction they would be 0.36 and 0.1.
    assert abs(biases[0]) < 0.5 * 0.1
    assert abs(biases[1]) < abs(biases[0]) / 10 + 4 * found.stderr


def test_a_lower_bound_is_not_rounded_away_by_its_error():
    phi = rds.models.AdditivePitchfork(sigma=0.3).discretize(0.05)
    with pytest.warns(rds.AccuracyWarning, match="lower bound"):
        found = rds.first_passage(phi, -1, lambda x: x[0] > 0, time=20, paths=400)
    bound = np.minimum(found.samples, 20).mean()
    assert 10 * bound < found.error < np.inf
    assert f"≥ {bound:.4g}, and may be far more" in repr(found)


def test_unfinished_paths_are_counted_and_the_error_allows_for_them():
    phi = rds.models.AdditivePitchfork(sigma=0.5).discretize(0.01)
    with pytest.warns(rds.AccuracyWarning, match="lower bound"):
        found = rds.first_passage(phi, -1, lambda x: x[0] > 0, time=10, paths=2000)
    assert found.unfinished == np.isinf(found.samples).sum() == (found.reached == -1).sum() > 500
    assert_allclose(found.value + found.time_error, 18.42616, rtol=0.2)
    assert found.error >= found.time_error
    assert "≥" in repr(found)
    with pytest.raises(ValueError, match="nothing is known"):
        found.survival([11])


def test_paths_that_diverge_are_counted():
    phi = sde(lambda x: x**3, lambda x: [[1]]).discretize(0.01)
    with pytest.warns(rds.AccuracyWarning, match="infinite or NaN"):
        found = rds.first_passage(phi, 0, lambda x: x[0] > 3, paths=400)
    assert found.diverged == np.isnan(found.samples).sum()
    agrees((found.probabilities[0], found.probabilities_stderr[0]), 0.5, within=0.06)
    assert_allclose(found.value, np.nanmean(found.samples))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.slow
def test_a_deterministic_crossing_is_placed_inside_the_step(backend):
    phi = sde(lambda x: np.ones(1)).discretize(0.1, backend=backend)
    until = [lambda x: x[0] > 0.44, lambda x, t: x[0] > 0 and t > 0.31]
    found = rds.first_passage(phi, [[0], [0.21], [0.5], [0.125]], until)
    assert_allclose(found.samples, [0.31, 0.23, 0, 0.31], atol=1e-8)
    assert_array_equal(found.reached, [1, 0, 0, 1])
    assert_allclose(found.states[:, 0], [0.31, 0.44, 0.5, 0.435])


@pytest.mark.parametrize("boundary", ["absorb", "reflect"])
def test_a_wall_is_a_target_and_nothing_beyond_it_is_tested(boundary):
    phi = drifting(space=[rds.Interval("x", -1, 1, boundary)]).discretize(0.005)
    until = [lambda x: x[0] >= 1, lambda x: x[0] <= -1, lambda x: not np.sqrt(1 - x[0] ** 2) >= 0]
    found = rds.first_passage(phi, 0, until)
    agrees(found, MEAN, within=0.02, by="stderr")
    assert_allclose(abs(found.states), 1)
    assert found.probabilities[2] == 0


def test_the_level_of_a_reset_is_reached_and_so_is_its_image():
    cell = sde(lambda x: 1.2 - x, spike=rds.event(lambda self, x: (x[0] - 1, [-1])))
    phi = cell.discretize(0.001, "heun")
    assert_allclose(
        rds.first_passage(phi, [[0]], lambda x: x[0] >= 1, paths=2).value, math.log(6), 1e-5
    )
    reset = rds.first_passage(phi, 0, lambda x: x[0] < -0.5, paths=1)
    assert_allclose([reset.value, reset.states.item()], [math.log(6), -1], atol=0.003)


def test_an_angle_is_seen_on_both_sides_of_the_seam():
    phi = sde(lambda x: [1], space=[rds.Angle("a")]).discretize(0.1)
    for until in (lambda x: x[0] >= math.pi, lambda x: x[0] < 0):
        assert_allclose(rds.first_passage(phi, 3, until, paths=2).value, math.pi - 3)


def test_a_map_takes_whole_steps():
    class Doubling(rds.RandomMap):
        space = rds.Space(rds.Angle("a", period=1))

        def step(self, x):
            return 2 * x

    found = rds.first_passage(Doubling().cocycle(), 0.1, lambda x: x[0] > 0.45 or x[0] < 0, paths=2)
    assert_allclose([found.value, found.states[0, 0], found.step_error], [3, -0.2, 0])


def test_paths_that_a_wall_has_absorbed_are_not_told_to_wait():
    phi = rds.models.LogisticPopulation(capacity=1).discretize(0.01)
    with pytest.warns(rds.AccuracyWarning, match=r"20 of them n is absorbed at 0.*x\[0\] <= 0"):
        rds.first_passage(phi, 1, lambda x: x[0] < 0, time=200, paths=20)
    assert rds.first_passage(phi, 1, lambda x: x[0] <= 0, time=200, paths=20).unfinished == 0


def test_the_error_of_the_survival_curve_includes_the_steps(tmp_path):
    falling = sde(lambda x: -x, lambda x: [[0.3]]).discretize(0.1, "euler")
    with pytest.warns(rds.AccuracyWarning, match="lower bound"):
        found = rds.first_passage(falling, 1, lambda x: x[0] <= 0, time=3, paths=40_000)
    curve = found.survival([1.5, 2, 2.5, 3])
    # With its time changed, this is Brownian motion.
    miss = abs(curve.value - (2 * stats.norm.cdf(1 / np.sqrt(0.045 * np.expm1(2 * curve.x))) - 1))
    assert (miss > 4 * curve.stderr).all()
    assert (miss < 3 * curve.error).all()
    assert curve.error.max() < 2 * miss.max()
    rds.save(found, tmp_path / "found.nc")
    assert_array_equal(rds.load(tmp_path / "found.nc").survival(curve.x).error, curve.error)


def test_a_jump_overshoots():
    model = sde(lambda x: [0], lambda x: [[1]], base=rds.PoissonShift(rate=2))
    found = rds.first_passage(model.discretize(0.01), 0, lambda x: x[0] > 2.5, paths=500)
    agrees(found, 1.5, within=0.1, by="stderr")
    assert found.states.min() == 3


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("resets", [False, True])
@pytest.mark.slow
def test_the_place_where_a_jump_lands_counts_although_the_step_leads_away(backend, resets):
    more = {"spike": rds.event(lambda self, x: (x[0] - 1, [0]))} if resets else {}
    model = sde(lambda x: -x, lambda x: [[1]], base=rds.PoissonShift(1, 1.002), **more)
    phi = model.discretize(0.02, backend=backend)
    found = rds.first_passage(phi, 0, lambda x: x[0] > 1, time=20, paths=100, whole_error=False)
    # The first jump crosses, so the time is exponential with the mean 1.
    assert abs(found.value - 1) < 4 / math.sqrt(100)
    assert found.states.min() == pytest.approx(1.002)


def test_a_reflecting_wall_is_reached_by_a_jump_and_by_fractional_noise():
    space = [rds.Interval("x", low=0, boundary="reflect")]
    crashes = sde(lambda x: [1], lambda x: [[1]], space, base=rds.PoissonShift(1, -100))
    found = rds.first_passage(crashes.discretize(0.01), 1, lambda x: x[0] <= 0, time=30, paths=2000)
    agrees(found, 1, within=0.06, by="stderr")
    # At H = ½ this is Brownian motion with a drift of 1, which reaches the wall with e^(−2x).
    rough = sde(lambda x: [1], lambda x: [[1]], space, base=rds.FractionalShift(0.5))
    sides = [lambda x: x[0] <= 0, lambda x: x[0] > 4]
    found = rds.first_passage(rough.discretize(0.002), 0.5, sides, time=30, paths=400)
    assert abs(found.probabilities[0] - math.exp(-1)) < 4 * math.sqrt(0.25 / 400)


def test_a_cocycle_written_by_hand_is_watched_on_a_grid():
    class Growth(rds.Cocycle):
        base, space = rds.WienerShift(), rds.Space("x")

        def evolve(self, t, omega, x):
            return x * np.exp(t)

    found = rds.first_passage(Growth(), 1, lambda x: x[0] > 2, paths=2)
    agrees(found, math.log(2), within=0.0001, errors=2)


@pytest.mark.parametrize("kind", ["pendulum", "flow"])
def test_nothing_depends_on_lanes_threads_executor_or_store(kind, monkeypatch, tmp_path):
    if kind == "pendulum":
        phi = rds.models.Autoparametric(sigma=1).discretize(0.01)
    else:
        phi = rds.models.Lorenz63().flow(0.01)
    omega = phi.base.shift(0.003, phi.base.samples(40))

    def run(omega=omega, **options):
        start, until = np.full(phi.space.dim, 0.1), lambda x: x[1] < -3
        found = rds.first_passage(phi, start, until, omega=omega, whole_error=False, **options)
        return np.column_stack([found.samples, found.states])

    expected = run()
    assert_allclose(expected[:, 2], -3)
    assert_array_equal(run(omega[:3]), expected[:3])
    monkeypatch.setattr(following, "_FEWEST_STEPS", 8)
    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    with ThreadPoolExecutor(2) as pool, rds.use_threads(1):
        assert_array_equal(run(executor=pool, store=tmp_path), expected)
    assert len(rds.load(tmp_path).samples) == len(expected)
    assert_array_equal(run(store=tmp_path), expected)


def test_a_grid_of_starts_gives_the_scale_function():
    phi = drifting().discretize(0.005)
    found = rds.first_passage(phi, rds.Box(-1, 1), SIDES, resolution=8, paths=500)
    (x,) = found.centres
    agrees(found, np.expm1(-1 - x) / np.expm1(-2), within=0.06)
    assert_allclose(found.probabilities.sum(axis=0), 1)


def test_under_one_omega_the_basins_follow_the_noise_path():
    phi = drifting().discretize(0.001)
    omega = phi.base.sample(3)
    found = rds.first_passage(phi, rds.Box(-1, 1), SIDES, resolution=50, omega=omega)
    times = np.arange(6000) * 0.001
    orbits = found.centres[0] + (omega(times)[:, :1] + 0.5 * times[:, None])
    leaves_at = orbits[np.argmax(abs(orbits) > 1, axis=0), np.arange(50)]
    assert np.count_nonzero(found.value != (leaves_at < 0)) <= 1


@pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
def test_memory_does_not_grow_with_the_time():
    phi, peaks = drifting().discretize(0.01), []
    for time in (1, 100, 2000, 2000, 2000):
        tracemalloc.start()
        # A second thread would add its buffers, whenever it first starts.
        with rds.use_threads(1):
            rds.first_passage(phi, 0, lambda x: x[0] < -50, time=time, paths=64, whole_error=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The peak is that of the whole process. Growth would show in every repeat, unlike a stray.
    assert min(peaks[2:]) < 1.5 * peaks[1]


def test_a_sweep_has_the_mean_and_the_probabilities():
    def analysis(model):
        return rds.first_passage(model.discretize(0.01), 0, SIDES, paths=200)

    with ThreadPoolExecutor(1) as pool:
        study = rds.sweep(
            analysis, rds.models.OrnsteinUhlenbeck(), {"sigma": [1, 2]}, executor=pool
        )
    assert study["value"][0] > study["value"][1]
    assert study["probabilities"].sel(target="top").shape == (2,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": "x > 0"}, "function of the state"),
        ({"until": []}, "at least one"),
        ({"until": lambda x: x[0] - 1}, "True or False"),
        ({"until": lambda x: np.append(x, x) > 0}, "np.any"),
        ({"until": lambda q, p: q > p}, "whole state"),
        ({"resolution": 5}, "rds.Box"),
        ({"x0": rds.Box(0, 0), "resolution": 5}, "width in 0"),
        ({"omega": rds.WienerShift().sample(), "paths": 5}, "Leave out"),
        ({"time": 0.015}, "whole number"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rds.first_passage(drifting().discretize(0.01), **({"x0": 0, "until": SIDES} | options))
