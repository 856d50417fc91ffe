"""Paths that diverge, returned as NaN and counted."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rds
from examples import sde

#: x′ = x² blows up at the time 1/x, while y just decays.
BLOW_UP = sde(lambda x: [x[0] ** 2, -x[1]], lambda x: [[0], [1]], space=("x", "y"))
STARTS = np.array([[-1.0, 1], [2, 1], [0.1, 1], [0.8, 1]])
TIMES = [0, 0.25, 1, 2]
LOST = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0], [0, 1, 0, 1]], dtype=bool)


class Wrapped(rds.Cocycle):
    """Its `evolve` raises for one lost state among many, and refuses NaN."""

    inner = BLOW_UP.discretize(0.01)
    base, space, dt = inner.base, inner.space, 0.01

    def evolve(self, t, omega, x):
        return self.inner(t, omega, x)


class Squashed(rds.Conjugacy):
    deterministic = True

    def forward(self, omega, x):
        return 10 * np.tanh(np.asarray(x) / 10)

    def inverse(self, omega, y):
        return 10 * np.arctanh(np.asarray(y) / 10)


COCYCLES = {
    "vector": lambda: BLOW_UP.discretize(0.01),
    "python": lambda: BLOW_UP.discretize(0.01, backend="python"),
    "flow": lambda: BLOW_UP.flow(0.01),
    "plain": Wrapped,
    "conjugated": lambda: Squashed().conjugate(BLOW_UP.discretize(0.01, scheme="euler")),
}


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("name", COCYCLES)
def test_lost_states_are_nan_and_the_others_keep_their_bits(name, batch):
    phi = COCYCLES[name]()
    omega = phi.base.samples(4, 1) if batch else phi.base.sample(1)
    orbit = phi.orbit(TIMES, omega, STARTS, diverged="nan")
    assert np.array_equal(np.isnan(orbit), np.stack([LOST, LOST], axis=-1))
    assert orbit.attrs["diverged"] == 2
    kept = np.array([0, 2])
    alone = phi.orbit(TIMES, omega[kept] if batch else omega, STARTS[kept])
    assert np.array_equal(orbit[:, kept], alone)
    assert "diverged" not in alone.attrs
    np.testing.assert_array_equal(phi(2, omega, STARTS, diverged="nan"), orbit[-1])
    later = phi.base.shift(2, omega)
    np.testing.assert_array_equal(phi.pullback(2, later, STARTS, diverged="nan"), orbit[-1])
    with pytest.raises(rds.DivergenceError):
        phi(2, omega, STARTS)


def test_the_cocycle_law_holds_through_nan():
    phi = BLOW_UP.discretize(0.01)
    omega = phi.base.samples(4)
    half_way = phi(1, omega, STARTS, diverged="nan")
    ends = phi(1, phi.base.shift(1, omega), half_way, diverged="nan")
    np.testing.assert_array_equal(ends, phi(2, omega, STARTS, diverged="nan"))
    np.testing.assert_array_equal(phi(0, omega, half_way, diverged="nan"), half_way)
    assert np.isnan(phi(1, omega, half_way[1], diverged="nan")).all()
    assert phi(1, omega[1], STARTS[1], diverged="nan").shape == (2,)


def test_a_subclass_may_overflow_in_plain_python():
    class Tower(rds.Cocycle):
        base, space, dt = rds.WienerShift(), rds.Space("x"), 1

        def evolve(self, t, omega, x):
            for _ in range(round(t)):
                x = np.array([[math.expm1(value)] for (value,) in x])
            return x

    phi = Tower()
    found = phi.pullback(5, phi.base.sample(), [[0], [3]], diverged="nan")
    np.testing.assert_array_equal(found, [[0], [np.nan]])
    assert phi.pullback(5, phi.base.sample(), [0]) == 0


def test_the_count_is_saved_and_no_average_takes_survivors(tmp_path):
    phi = BLOW_UP.discretize(0.01)
    orbit = phi.orbit(TIMES, phi.base.samples(4), STARTS, diverged="nan")
    rds.save(orbit, tmp_path / "orbit.nc")
    assert rds.load(tmp_path / "orbit.nc").attrs["diverged"] == 2
    with pytest.raises(rds.DivergenceError):
        rds.stationary_mean(phi, STARTS, "y", paths=4, time=10)
    with pytest.raises(ValueError, match="must be finite"):
        rds.stationary_mean(phi, orbit[-1].values, "y", paths=4)
    with pytest.raises(ValueError, match='"raise" or "nan"'):
        phi(1, phi.base.sample(), STARTS, diverged=True)


@pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
def test_clouds_count_the_points_that_they_omit():
    # Under x′ = x³ − x the points beyond ±1 are lost, which are half of the box.
    phi = sde(lambda x: x**3 - x).discretize(0.05)
    omega, box = phi.base.sample(), rds.Box(-2, 2)
    attractor = rds.PullbackAttractor(phi, box, points=20_000, time=10)
    lost = np.count_nonzero(np.abs(box.sample(phi.space, 20_000, 0)) > 1)
    cloud = attractor(omega, diverged="omit")
    assert (cloud.provenance["diverged"], len(cloud)) == (lost, 20_000 - lost)
    assert f"{lost:,} of 20,000 points diverged" in repr(cloud)
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(attractor(omega, diverged="omit", executor=pool), cloud)
    density = rds.sample_measure(attractor, omega, limits=(-2, 2), bins=5, diverged="omit")
    assert density.provenance["diverged"] == lost
    assert density.outside == lost / 20_000
    with pytest.raises(rds.DivergenceError):
        attractor(omega)
    with pytest.raises(ValueError, match="with a `time`"):
        rds.PullbackAttractor(phi, box)(omega, diverged="omit")
    with pytest.raises(rds.DivergenceError, match="All 10 points"):
        rds.PullbackAttractor(phi, rds.Box(2, 3), points=10, time=10)(omega, diverged="omit")
