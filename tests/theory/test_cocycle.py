import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import Duffing, ExactGrowth, Shear, sde
from rds.models import Autoparametric

PHI = Duffing().discretize(0.1)
OMEGA = PHI.base.sample(1)
KINDS = [PHI, ExactGrowth(), Shear().conjugate(PHI)]


@pytest.mark.parametrize("phi", KINDS, ids=repr)
def test_batches_of_points_and_of_paths(phi):
    x, batch = np.arange(6.0).reshape(3, 2) / 5, phi.base.samples(3, seed=2)
    assert_array_equal(phi(1, OMEGA, x), [phi(1, OMEGA, row) for row in x])
    assert_array_equal(phi(1, batch, x), [phi(1, batch[i], x[i]) for i in range(3)])
    assert_array_equal(phi(1, batch, x[0]), [phi(1, omega, x[0]) for omega in batch])
    assert_array_equal(phi.pullback(1, batch, x), phi(1, phi.base.shift(-1, batch), x))
    assert phi(1, OMEGA, np.empty((0, 2))).shape == (0, 2)
    with pytest.raises(ValueError, match="3 samples of the noise but 2 rows"):
        phi(1, batch, x[:2])


@pytest.mark.parametrize("phi", KINDS, ids=repr)
def test_orbit_is_the_cocycle_at_each_time(phi):
    times, x = [0, 0.3, 0.3, 1.0, 2.5], np.array([[0.5, 0.1], [1.0, -1.0], [0.0, 0.2]])
    orbit = phi.orbit(times, OMEGA, x)
    assert orbit.dims == ("time", "point", "coordinate")
    assert_allclose(orbit, [phi(t, OMEGA, x) for t in times], atol=1e-14)
    assert phi.orbit(times, OMEGA, x[0]).sel(coordinate=phi.space.names[1]).shape == (5,)
    assert phi.orbit(times, phi.base.samples(3), x).dims == ("time", "path", "coordinate")


def test_a_chaotic_orbit_does_not_depend_on_where_it_is_saved():
    phi = Autoparametric().discretize(0.01)
    omega, x = phi.base.sample(1), [0.1, 0, 1, 0]
    assert_array_equal(phi.orbit(np.arange(0, 2001), omega, x)[-1], phi(2000, omega, x))


def test_rounding_in_the_time_is_forgiven():
    assert_array_equal(PHI(0.1 + 0.2, OMEGA, [1, 0]), PHI(0.3, OMEGA, [1, 0]))
    for times in (np.linspace(0, 70, 701), np.arange(0, 70.05, 0.1), np.cumsum([0.1] * 700)):
        assert_array_equal(PHI.orbit(times, OMEGA, [1, 0])[-1], PHI(70, OMEGA, [1, 0]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Duffing().discretize(0.3)(1, OMEGA, [0, 0]), r"t=0.9 or t=1.2, or model.flow"),
        (lambda: PHI(-1, OMEGA, [0, 0]), "pullback"),
        (lambda: PHI(np.nan, OMEGA, [0, 0]), "finite"),
        (lambda: PHI(1e300, OMEGA, [0, 0]), "too long"),
        (lambda: PHI.orbit([0, 0.15, 1], OMEGA, [0, 0]), "whole number of steps"),
        (lambda: PHI.orbit([1, 0], OMEGA, [0, 0]), "must not decrease"),
        (lambda: PHI.orbit([], OMEGA, [0, 0]), "at least one time"),
        (lambda: PHI(1, OMEGA, [0, np.nan]), r"nan at index \[1\]"),
        (lambda: PHI(1, OMEGA, np.zeros((2, 5))), r"\(n, 2\).*transposed"),
        (lambda: PHI(1, OMEGA, [0, 0, 0]), r"shape \(2,\)"),
        (lambda: PHI(1, OMEGA, [[0, 0], [0]]), "different lengths"),
        (lambda: PHI(1, OMEGA, [1j, 0]), "real and imaginary"),
        (lambda: PHI(1, OMEGA, ["1", "0"]), "real numbers"),
        (lambda: PHI(1, 42, [0, 0]), r"base\.sample"),
        (lambda: Duffing().discretize(0), "positive"),
        (lambda: Duffing().discretize(-0.1), "positive"),
        (lambda: Duffing().discretize(1e-20), "unit of time"),
        (lambda: Duffing(sigma=np.nan), "sigma must be finite"),
        (lambda: Duffing(sigma=1j), "real and imaginary"),
        (lambda: Duffing(sigma="1"), "real numbers"),
        (lambda: Duffing().discretize(0.1, "huen"), "Did you mean 'heun'"),
        (lambda: rds.strong_error(Duffing(), [0, 0], [0.1]), "discretize"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_states_as_people_type_them():
    expected, locked = PHI(1, OMEGA, np.array([1.0, 2.0])), np.array([1.0, 2.0])
    locked.flags.writeable = False
    strided = np.array([1.0, 9.0, 2.0, 9.0])[::2]
    for x in ([1, 2], (1.0, 2), np.array([1, 2]), np.float32([1, 2]), locked, strided):
        result = PHI(1, OMEGA, x)
        assert_array_equal(result, expected)
        assert result.dtype == np.float64
        assert list(x) == [1, 2]
    line = sde(lambda x: -x, lambda x: [[1]]).discretize(0.1)
    assert_array_equal(line(1, OMEGA, 2), line(1, OMEGA, [2.0]))


def test_a_subclass_cannot_change_the_input_or_return_nonsense():
    class Careless(ExactGrowth):
        def evolve(self, t, omega, x):
            x *= 2
            return x if t < 2 else x[:, 0] if t < 3 else x * np.inf

    x = np.ones((3, 2))
    assert (Careless()(1, OMEGA, x) == 2 * x).all()
    with pytest.raises(ValueError, match=r"must return shape \(3, 2\)"):
        Careless()(2, OMEGA, x)
    with pytest.raises(rds.DivergenceError, match="t=3"):
        Careless()(3, OMEGA, x)


def test_samples_and_cocycles_pickle():
    phi = Autoparametric().discretize(0.01)
    for omega in (OMEGA, phi.base.shift(-3, phi.base.samples(5))):
        expected = phi.jacobian(1, omega, [0, 0, 1, 0])
        copy, noise = pickle.loads(pickle.dumps((phi, omega)))
        assert noise == omega
        assert_array_equal(copy.jacobian(1, noise, [0, 0, 1, 0]), expected)


def test_subclasses_may_have_attributes_of_ordinary_names():
    def fill(owner):
        for name in [
            "traits",
            "events",
            "walls",
            "jumps",
            "cost",
            "watched",
            "admissible",
            "lifted",
            "push",
            "inner",
        ]:
            setattr(owner, name, 0.5)

    class Turning(rds.Cocycle):
        base, space, __init__ = rds.WienerShift(), rds.Space(rds.Angle("a"), "x"), fill

        def evolve(self, t, omega, x):
            return x * [1, np.exp(-self.traits * t)] + [self.events * t, 0]

    class Double(rds.Conjugacy):
        deterministic, __init__ = True, fill

        def forward(self, omega, x):
            return x * np.array([1, 1 / self.push])

        def inverse(self, omega, y):
            return y * np.array([1, self.push])

    phi, options = Double().conjugate(Turning()), {"time": 20, "paths": 2}
    assert_allclose(
        rds.lyapunov_spectrum(phi, [0, 1], time=200, paths=2).value, [0, -0.5], atol=1e-6
    )
    assert_allclose(rds.rotation_number(phi, [0, 1], "a", **options).value, 0.5)
    passage = rds.first_passage(phi, [0, 1], lambda x: x[1] < 0.5, paths=2)
    assert_allclose(passage.value, 2 * np.log(2), atol=1e-4)
