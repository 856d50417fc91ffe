"""Systems with many coordinates: the same answers, and no d × d array."""

import tracemalloc

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import rds
from rds.diagnostics.metastability import _are_mirror_images

pytestmark = pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
BOX = rds.Box(-1, 1)


def smooth(x):
    return 0.6 * x + 0.3 * np.roll(x, 1, axis=-1) + 0.1 * np.roll(x, -1, axis=-1)


@attrs.frozen
class Ring(rds.Cocycle):
    n: int
    gain: float = 0.8

    base, dt = rds.WienerShift(1), 1.0

    @property
    def space(self):
        return rds.Space(rds.Block("u", self.n))

    def evolve(self, t, omega, x):
        for kick in np.diff(omega(np.arange(t + 1))[:, 0]):
            x = smooth(np.tanh(self.gain * np.exp(0.1 * kick) * x))
        return x


class Driven(rds.Cocycle):
    """u = 0 is invariant, with the exponents ln `rates`. v is driven by u, and is slower."""

    base, dt = rds.WienerShift(1), 1.0
    space = rds.Space(rds.Block("u", 1500), rds.Block("v", 1500))
    rates = np.append([0.5, 0.25], np.full(1498, 0.1))

    def evolve(self, t, omega, x):
        u, v = self.space.unpack(x)
        for _ in range(round(t)):
            u, v = self.rates * u, 0.9 * smooth(v) + u
        return np.hstack([u, v])


def peak(call):
    """Return the result of `call`, and the most floats that it held."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1] / 8
    finally:
        tracemalloc.stop()


def test_k_vectors_take_2k_evaluations():
    rows = []

    class Counted(Ring):
        def evolve(self, t, omega, x):
            rows.append(len(x))
            return super().evolve(t, omega, x)

    phi, generator = Counted(300), np.random.default_rng(0)
    omega, x = phi.base.sample(0), generator.normal(size=300)
    frames = generator.normal(size=(4, 300)) * [[1], [1e-200], [1e200], [0]]
    run = phi.start_run(omega, x, frames)
    run.advance(1)
    assert sum(rows) == 1 + 2 * 4
    gain = 0.8 * np.exp(0.1 * omega(1.0)[0])
    for found, exact in zip(
        run.frames[0], smooth(gain / np.cosh(gain * x) ** 2 * frames), strict=True
    ):
        assert_allclose(found, exact, rtol=0, atol=1e-8 * np.abs(exact).max())


def test_differences_serve_coordinates_of_very_different_sizes():
    class Squares(Ring):
        def evolve(self, t, omega, x):
            return x**2

    phi, x = Squares(20), np.geomspace(1, 1e12, 20)
    assert_allclose(phi.tangent(1, phi.base.sample(0), x, np.ones(20)), 2 * x, rtol=1e-6)


def test_a_linearize_of_ones_own_is_used_and_checked():
    class Wrong(Ring):
        def linearize(self, t, omega, x):
            return np.tile(3 * np.eye(self.n), (len(x), 1, 1))

    phi = Wrong(70)
    assert (phi.tangent(1, phi.base.sample(0), np.zeros(70), np.ones(70)) == 3).all()
    with pytest.raises(AssertionError, match="the Jacobian is the derivative"):
        rds.testing.check_cocycle(phi, examples=1)


def test_exponents_across_a_large_plane():
    phi, x0 = Driven(), np.zeros(3000)
    options = {"time": 8, "transient": 24, "paths": 1, "count": 2, "whole_error": False}
    found, floats = peak(lambda: rds.lyapunov_spectrum(phi, x0, across="u", **options))
    assert_allclose(found.value, np.log([0.5, 0.25]), atol=1e-6)
    assert floats < 3000**2 / 3
    assert found.provenance["directions"] == ["u"]
    with pytest.raises(ValueError, match=r"v\[2\], \.\.\., .* is not invariant"):
        rds.lyapunov_spectrum(phi, x0, across="v", **options)


def test_finite_time_exponents_of_a_few_vectors():
    phi = Driven()
    found = rds.finite_time_exponents(phi, np.zeros(3000), time=4, paths=2, count=1, transient=100)
    assert_allclose(found.samples, np.log(0.9), atol=0.01)
    line = rds.Box(0, 1.0 * (np.arange(3000) == 0))
    field = rds.finite_time_field(phi, phi.base.sample(0), line, time=1, resolution=2, count=1)
    assert_allclose(field.value, np.log(np.hypot(0.5, 1)), rtol=1e-8)


RING = Ring(4000)
OMEGA, CLOUD = RING.base.sample(0), rds.PullbackAttractor(RING, BOX, points=8, time=2)
CALLS = {
    "spectrum": lambda: rds.lyapunov_spectrum(RING, BOX, time=4, paths=2, count=1),
    "vectors": lambda: rds.oseledets_vectors(RING, OMEGA, np.ones(4000), transient=2, count=2),
    "density": lambda: rds.stationary_density(RING, BOX, "u[7]", time=8, paths=2),
    "measure": lambda: rds.sample_measure(CLOUD, OMEGA, bins=4),
    "film": lambda: rds.film(CLOUD, OMEGA, [0, 1]),
    "synchronization": lambda: rds.synchronization(RING, OMEGA, BOX, [1], points=64),
    "laws": lambda: rds.testing.check_cocycle(RING, examples=1),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_analysis_holds_a_square_matrix(name):
    assert peak(CALLS[name])[1] < 4000**2 / 2


def test_what_needs_a_square_matrix_is_refused(monkeypatch):
    monkeypatch.setattr(
        rds._support.machine, "memory", lambda: rds._support.machine.Allowance(10**8, "we have")
    )
    with pytest.raises(ValueError, match="`tangent`"):
        RING.jacobian(1, OMEGA, np.zeros(4000))
    with pytest.raises(ValueError, match="Pass count=1"):
        rds.lyapunov_spectrum(RING, BOX)
    with pytest.raises(ValueError, match="Pass count=1"):
        rds.finite_time_exponents(RING, BOX, time=1, paths=2)


def test_the_mean_of_a_block_is_that_of_its_coordinates():
    options = {"time": 8, "paths": 2, "whole_error": False}
    found = rds.stationary_mean(Ring(20), BOX, "u", **options)
    spelled = rds.stationary_mean(Ring(20), BOX, lambda x: sum(x) / 20, **options)
    assert (found.name, found.value) == ("mean of u", pytest.approx(spelled.value))


def test_the_batches_of_a_measure_go_on_from_a_small_pilot(monkeypatch):
    monkeypatch.setattr("rds.analysis.attractors.measure._PILOT", 150)
    attractor = rds.PullbackAttractor(Ring(600), BOX, points=190, time=1)
    found = rds.sample_measure(attractor, OMEGA, "u[0]", bins=4, limits=(-1, 1))
    expected = np.histogram(attractor(OMEGA).points[:, 0], 4, (-1, 1), density=True)[0]
    assert_allclose(found.value, expected)


def test_large_mirror_images_are_told_from_other_pairs():
    x = BOX.sample(RING.space, 2)
    assert _are_mirror_images(Ring(4000, 2), np.array([x[0], -np.roll(x[0], 5)]), 8)
    assert not _are_mirror_images(Ring(4000, 2), x, 8)


@pytest.mark.parametrize("spread", [0.1, 3])
def test_the_diameter_in_many_dimensions(spread):
    x = np.random.default_rng(0).normal(np.pi, spread, (40, 100))
    assert rds.diameter(x + 1e6) == pytest.approx(pdist(x).max(), rel=1e-8)
    torus = rds.Space(rds.Block("a", 100, 2 * np.pi))
    gaps = np.linalg.norm(np.angle(np.exp(1j * (x[:, None] - x))), axis=2)
    assert rds.diameter(torus.wrap(x), torus) == pytest.approx(gaps.max(), rel=1e-12)
