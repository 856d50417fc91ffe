"""Exponents along and across a plane that is given by vectors."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import agrees, sde

pytestmark = pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
QUICK = {"time": 10, "transient": 30, "paths": 2, "whole_error": False}
#: The rows are eigenvectors of `MATRIX`, which are far from orthogonal.
EIGENVECTORS = np.array([[1, 2, 0.3], [0.7, 1, -1], [0, 1, 1.1]])
MULTIPLIERS = np.array([0.9, 0.3, 2.0])
MATRIX = EIGENVECTORS.T @ np.diag(MULTIPLIERS) @ np.linalg.inv(EIGENVECTORS.T)


@attrs.frozen
class Plain(rds.Cocycle):
    """A map in plain NumPy, whose derivative comes from differences."""

    step_once: object
    space: rds.Space
    base, dt = rds.WienerShift(1), 1.0

    def evolve(self, t, omega, x):
        for _ in range(round(t)):
            x = self.space.wrap(self.step_once(x))
        return x


@pytest.fixture(scope="module")
def pair():
    def drift(x):
        return x - x**3 + 0.3 * (x[::-1] - x)

    return sde(drift, lambda x: 0.5 * x[:, None], "xy", rds.StratonovichSDE).discretize(0.01)


@pytest.fixture(scope="module")
def linear():
    return sde(lambda x: MATRIX @ x - x, space="xyz").discretize(1, "euler")


@pytest.mark.parametrize(
    ("chosen", "exact"), [({"across": [[1, -1]]}, -2.6), ({"along": [[1, 1]]}, -2)]
)
def test_two_pitchforks_under_one_noise(pair, chosen, exact):
    found = rds.lyapunov_spectrum(pair, [1, 1], time=200, paths=32, **chosen)
    assert found.error < 0.03
    agrees(found, exact, within=0.03)


@pytest.mark.parametrize("size", [1, 1e12])
def test_an_unstable_slanted_plane_with_vectors_of_any_length_and_angle(linear, size):
    first, second, _ = EIGENVECTORS
    x0 = size * (first + second)
    along = rds.lyapunov_spectrum(linear, x0, along=[1e200 * first, first - second], **QUICK)
    assert_allclose(along.value, np.log([0.9, 0.3]), atol=1e-9)
    across = rds.lyapunov_spectrum(linear, x0, across=[np.cross(first, second)], **QUICK)
    assert_allclose(across.value, np.log(2), atol=1e-9)


@pytest.mark.parametrize("name", ["along", "across"])
def test_vectors_that_span_the_space_give_the_whole_spectrum(linear, name):
    found = rds.lyapunov_spectrum(linear, [0, 0, 0], **{name: EIGENVECTORS}, **QUICK)
    assert_allclose(found.value, np.log([2, 0.9, 0.3]), atol=1e-9)


def test_a_step_that_wipes_out_the_plane_is_no_leak():
    matrix = EIGENVECTORS.T @ np.diag([1e-9, 0.3, 2]) @ np.linalg.inv(EIGENVECTORS.T)
    phi = sde(lambda x: matrix @ x - x, space="xyz").discretize(1, "euler")
    found = rds.lyapunov_spectrum(phi, [0, 0, 0], along=EIGENVECTORS[:1], **QUICK)
    assert_allclose(found.value, np.log(1e-9), atol=1e-5)


@pytest.mark.parametrize("ratio", [1, 2])
def test_locked_angles(ratio):
    # The difference u = b − ratio·a obeys u′ = sin(u)/2, so the locked state repels.
    space = rds.Angle("a"), rds.Angle("b")
    model = sde(lambda x: [3, 3 * ratio + np.sin(x[1] - ratio * x[0]) / 2], space=space)
    phi, options = model.discretize(0.1, "euler"), {**QUICK, "time": 100}
    found = rds.lyapunov_spectrum(phi, [1, ratio], across=[[ratio, -1]], **options)
    assert_allclose(found.value, 10 * np.log(1.05), atol=1e-9)


def test_a_conjugated_cocycle(linear):
    class Stretch(rds.Conjugacy):
        def forward(self, omega, x):
            return x * [1, 2, 4]

        def inverse(self, omega, y):
            return y / [1, 2, 4]

    phi, (first, second, _) = Stretch().conjugate(linear), EIGENVECTORS * [1, 2, 4]
    found = rds.lyapunov_spectrum(phi, first, across=[np.cross(first, second)], **QUICK)
    assert_allclose(found.value, np.log(2), atol=1e-6)


def test_a_derivative_by_differences():
    phi = Plain(lambda x: x @ MATRIX.T + 30 * EIGENVECTORS[0], rds.Space(*"xyz"))
    found = rds.lyapunov_spectrum(phi, EIGENVECTORS[0], along=EIGENVECTORS[:2], **QUICK)
    assert_allclose(found.value, np.log([0.9, 0.3]), atol=1e-6)


@pytest.mark.parametrize("name", ["along", "across"])
def test_one_vector_in_a_large_space_needs_no_matrix(name):
    dim = 3000
    space = rds.Space(*(f"x{i}" for i in range(dim)))
    phi = Plain(lambda x: 0.5 * x + 0.3 * x.mean(axis=-1, keepdims=True), space)
    options = {**QUICK, "transient": 2, "time": 4, "paths": 1, name: np.ones((1, dim))}
    tracemalloc.start()
    try:
        found = rds.lyapunov_spectrum(phi, np.zeros(dim), **options)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_allclose(found.value, np.log(0.8), atol=1e-6)
    assert peak < 8 * dim**2 / 3


def test_stores_executors_and_files(pair, tmp_path):
    def spectrum(across=((2, -2),), **where):
        options = {"time": 1, "paths": 8, "whole_error": False}
        return rds.lyapunov_spectrum(pair, [1, 1], across=across, **options, **where)

    plain = spectrum()
    with ThreadPoolExecutor(1) as executor:
        assert_array_equal(spectrum(executor=executor).value, plain.value)
    for _ in range(2):
        assert_array_equal(spectrum(store=tmp_path / "store").value, plain.value)
    with pytest.raises(ValueError, match="across"):
        spectrum([[1, 1]], store=tmp_path / "store")
    rds.save(plain, tmp_path / "spectrum.nc")
    assert rds.load(tmp_path / "spectrum.nc").provenance["directions"] == [[2, -2]]


def test_a_moment_exponent_across_vectors(linear):
    normal, options = np.cross(*EIGENVECTORS[:2]), {"time": 16, "paths": 16, "whole_error": False}
    found = rds.moment_exponent(linear, [0, 0, 0], p=3, across=[normal], **options)
    assert found.value == pytest.approx(3 * np.log(2))
    assert found.provenance["directions"] == [normal.tolist()]


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        ([[1, -1], [-2, 2]], r"across\[1\] is a combination"),
        ([[1, 0], [0, 1], [1, 1]], r"across\[2\] is a combination"),
        ([[1, -1], [0, 0]], r"across\[1\] is zero"),
        ([[1, -1, 0]], r"a row of 2 numbers .* shape \(1, 3\)"),
        ([[1], [-1]], r"a row of 2 numbers .* shape \(2, 1\)"),
        ([[1, -1], [1]], "different lengths"),
        ([[1, np.nan]], "must be finite"),
        ([1, -1], "list of lists"),
        (np.array([0.5, -0.5]), "list of lists"),
        ([[1, -2]], r"across \[\[ ?1\., -2\.\]\] is not invariant"),
    ],
)
def test_bad_vectors_are_explained(pair, vectors, message):
    with pytest.raises(ValueError, match=message):
        rds.lyapunov_spectrum(pair, [1, 1], across=vectors, **QUICK)
