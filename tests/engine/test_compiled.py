import platform
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import Duffing, increments, sde
from rds.models import Autoparametric


def drift(x):
    return np.stack([x[1] * np.cos(x[0]), -np.sin(x[0]) - np.tanh(x[1])])


def diffusion(x):
    return [[0.3, 0.2 * x[1]], [np.exp(-(x[1] ** 2)), 0.5 * np.sin(x[0])]]


SPACE = (rds.Angle("theta"), "y")


def euler(x, dW, dt):
    return x + drift(x) * dt + diffusion(x) @ dW


def heun(x, dW, dt):
    return (x + euler(euler(x, dW, dt), dW, dt)) / 2


@pytest.mark.parametrize(("step", "kind"), [(euler, rds.ItoSDE), (heun, rds.StratonovichSDE)])
def test_kernels_match_numpy_on_the_same_increments(step, kind):
    phi = sde(drift, diffusion, SPACE, kind).discretize(0.01, step.__name__)
    omega, x = phi.base.shift(-1.5, phi.base.sample(2)), np.array([33.0, 0.5])
    result = phi(3, omega, x)
    for dW in increments(omega, 0.01, 300):
        x = step(x, dW, 0.01)
    assert phi.space.distance(result, x) < 1e-11
    assert abs(result[0]) <= np.pi


@pytest.mark.parametrize(
    "model", [Autoparametric(), sde(drift, diffusion, SPACE)], ids=["paper", "general"]
)
def test_bits_do_not_depend_on_threads_batch_or_kernel(model):
    phi = model.discretize(0.01)
    x, paths = model.box.sample(phi.space, 333), phi.base.samples(333, seed=4)
    for omega in (paths[7], paths):
        with rds.use_threads(1):
            alone = phi(50, omega, x)
        with rds.use_threads(2):
            assert_array_equal(phi(50, omega, x), alone)
        assert_array_equal(phi(50, paths[7], x[7]), alone[7])
        assert_array_equal(phi(50, paths[5:8], x[5:8])[2], alone[7])
        with_vectors = phi.start_run(omega, x, np.ones((2, phi.space.dim)))
        with_vectors.advance(50)
        assert_array_equal(with_vectors.states, alone)


def test_unlike_products_are_fused_and_like_ones_cancel_exactly():
    phi = sde(lambda x: [x[0] * x[2] - x[1] * x[2], 0, x[0] * x[1] - 3 * x[2]], space="abc")
    phi = phi.discretize(1, "euler")
    assert phi(5, phi.base.sample(), [0.1, 0.1, 0.7])[0] == 0.1
    assert phi.source().count(" * ") == 3


def test_one_noise_drives_all_starts():
    phi = sde(lambda x: -x, lambda x: [[1]]).discretize(0.001)
    low, high = phi(5, phi.base.sample(1), [[0], [1]])[:, 0]
    assert high - low == pytest.approx(np.exp(-5), rel=1e-6)


def test_a_blow_up_names_the_time_the_point_and_a_remedy():
    phi = sde(lambda x: x**3).discretize(1e-4)
    x = np.zeros((100, 1))
    x[77] = 1
    with pytest.raises(rds.DivergenceError, match=r"Point 77 .* t=0\.50.*smaller dt") as caught:
        phi(2, phi.base.sample(), x)
    assert (caught.value.point, round(caught.value.time, 2)) == (77, 0.5)


@pytest.mark.skipif(
    platform.machine() not in ("x86_64", "AMD64", "aarch64", "arm64"), reason="no flush"
)
def test_subnormal_numbers_are_flushed_inside_kernels_only():
    phi = sde(lambda x: -x).discretize(0.1)
    # The decay stops once its increment x·dt/2 is subnormal.
    assert phi(1000, phi.base.sample(), 1) * 0.05 < np.finfo(float).tiny
    assert phi(0.1, phi.base.sample(), 1e-310) == 0
    assert np.float64(1e-308) / 10 > 0


def test_memory_does_not_grow_with_time():
    phi = sde(lambda x: -x, lambda x: [[1]]).discretize(1e-3)
    omega, peaks = phi.base.shift(-1e6, phi.base.sample()), []
    for time in (1e3, 1e3, 1e4):
        tracemalloc.start()
        phi.orbit(np.linspace(0, time, 101), omega, 0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Buffers are reused, so both peaks are small. One byte kept for each step would add 9 MB.
    assert max(peaks[1:]) < 1e5


def test_the_generated_code_can_be_read():
    phi = Duffing().discretize(0.1, "euler")
    names = {"q": 0.5, "p": 2.0, "damping": 0.25, "sigma": 0.5, "dt": 0.1, "d_q": 1.0, "d_p": 0.0}
    names |= {"dW0": phi.base.sample()(0.1)[0], "fma": lambda a, b, c: a * b + c}
    exec(phi.source(tangent=True), names)
    assert_allclose([names["next_q"], names["next_p"]], phi(0.1, phi.base.sample(), [0.5, 2]))
    assert_allclose([names["next_d_q"], names["next_d_p"]], [1, 0.025])


@pytest.mark.parametrize(("start", "t"), [(0.03, 0.04), (0.03, 0.42), (-0.26, 0.26), (0, 0.15)])
def test_a_flows_partial_steps_have_their_own_length_and_noise(start, t):
    phi = sde(lambda x: [3], lambda x: [[1]]).flow(0.1)
    omega = phi.base.shift(start, phi.base.sample(1))
    assert_allclose(phi(t, omega, [1]), 1 + 3 * t + omega(t), atol=1e-13)


class Root(rds.RandomMap):
    space = rds.Space("x")
    noise = rds.Uniform(-2, -1)

    def step(self, x, draw):
        return np.sqrt(x + draw)


def test_spare_lanes_do_not_diverge_on_their_own():
    phi = Root().cocycle()
    paths = phi.base.samples(3, seed=1)
    # The last state leaves the domain under any draw but its own, and so does 0.
    paths = paths[np.argsort(paths(0)[:, 0])]
    assert_allclose(phi(1, paths, 1e-6 - paths(0)), 1e-3)


def test_a_divergence_is_replayed_on_its_own_path_to_the_very_step():
    phi = sde(lambda x: 1e-300 * np.sqrt(x), lambda x: [[1]])
    phi, x = phi.discretize(0.01, "euler"), np.full((70, 1), 100.0)
    paths, x[45] = phi.base.shift(-7, phi.base.samples(70, seed=2)), 0.3
    walk = 0.3 + paths[45](np.arange(2000) * 0.01)[:, 0]
    with pytest.raises(rds.DivergenceError) as caught:
        phi(20, paths, x)
    assert caught.value.point == 45
    assert caught.value.time == pytest.approx((np.argmax(walk < 0) + 1) * 0.01)


def test_rows_that_lost_accuracy_move_again_on_their_own_paths():
    phi = sde(lambda x: [0, -x[0] * x[1]], lambda x: [[0], [x[1] / 10]], "ky")
    phi, rates = phi.discretize(0.01, "euler"), np.array([0.1, 70, 0.2, 50])
    paths, frames = phi.base.samples(4, seed=1), np.array([[0.6, 0.8], [-0.8, 0.6]])
    growth = phi.start_run(paths, np.outer(rates, [1, 0]), frames).stretch(1)
    # At y = 0 the derivative is diag(1, contraction).
    contraction = np.prod(1 - rates * 0.01 + increments(paths, 0.01, 100)[..., 0] / 10, axis=0)
    first = np.log(np.hypot(0.6, 0.8 * contraction))
    assert_allclose(growth.T, [first, np.log(contraction) - first], atol=1e-9)


def test_nearly_singular_steps_are_taken_with_the_noise_of_their_time():
    class Flat(rds.RandomMap):
        space = rds.Space("x", "y")
        noise = rds.Uniform(1e-8, 5e-8)

        def step(self, x, determinant):
            return [x[0] + x[1], x[0] + (1 + determinant) * x[1]]

    phi = Flat().cocycle()
    paths = phi.base.shift(-2, phi.base.samples(3, seed=1))
    run = phi.start_run(paths, [0, 0], np.eye(2))
    for start in (0, 4):
        expected = np.log(paths(start + np.arange(4))).sum(axis=(0, 2))
        assert_allclose(run.stretch(start + 4).sum(axis=1), expected, atol=1e-6)
        # Vectors that have settled on the singular directions would lose no accuracy.
        run.combine(np.array([[0.6, 0.8], [-0.8, 0.6]]))


def test_an_angle_may_start_many_turns_away():
    phi = sde(lambda x: [1], space=[rds.Angle("theta")]).discretize(0.1)
    x = np.array([[0.5], [-3.0]])
    assert_allclose(phi(0.1, phi.base.sample(), x + 20 * np.pi), x + 0.1)
    assert_allclose(phi.orbit([0], phi.base.sample(), x + 20 * np.pi)[0], x)
