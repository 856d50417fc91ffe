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
