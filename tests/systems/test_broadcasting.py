"""The Python back end moves many states at once, if that gives what each state has alone."""

import math
import pickle

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, special

import rds
from examples import Duffing, sde

MATRIX = np.array([[-1.0, 0.3], [0.7, -2.0]])
SPLINE = interpolate.CubicSpline([-9, -1, 1, 9], [5, 2, -1, -6])


def takes_columns(phi):
    return phi.step_traits.lanes > 1


def plane(drift, diffusion=lambda x: [[0], [0.5]], **more):
    return sde(drift, diffusion, "xy", **more)


class Coloured(rds.ItoSDE):
    space = rds.Space("x", rds.Angle("y"))
    base = rds.OUShift(2) * rds.WienerShift() * rds.PoissonShift(20)

    def drift(self, x, z, t):
        return [z[0] - x[0] + math.cos(t), 40]

    def diffusion(self, x, z):
        return [[0.3 * np.cos(x[1]) * z[0], 0], [0.2, 0.1]]


class Noisy(rds.RandomMap):
    space = rds.Space("x", "y")
    noise = rds.Normal(0, 0.1), rds.Categorical([0.2, 0.8])

    def step(self, x, draws):
        return [np.sin(x[1]) + draws[0], x[0] * np.choose(draws[1], [0.5, -0.7])]


class Field(rds.RandomODE):
    space = rds.Space("x")

    def field(self, x, z):
        return x * z[0] - x**3


def two_noises(x):
    return [[0.3 * x[1], 0.1], [0, 0.2 * np.sin(x[0])]]


def of(model, scheme=None):
    return lambda **backend: model.discretize(0.01, scheme, **backend)


SYSTEMS = {
    **{name: of(Duffing(), name) for name in ("rk4", "heun", "euler", "tamed")},
    **{f"two by {name}": of(plane(lambda x: -x, two_noises), name) for name in ("rk4", "heun")},
    "milstein": of(plane(lambda x: -x, lambda x: [[x[0]], [0.5 * np.abs(x[1])]]), "milstein"),
    "stratonovich": of(plane(lambda x: -x, two_noises, kind=rds.StratonovichSDE), "euler"),
    "no noise": of(plane(lambda x: [x[1], -np.sin(x[0])], lambda x: []), "rk8"),
    "diagonal": of(plane(lambda x: -x, lambda x: rds.diagonal([0.1, 0.2]))),
    "sum along the state": of(plane(lambda x: x * (1 - np.sum(x**2, axis=0)))),
    "other noises": of(Coloured()),
    "map": Noisy().cocycle,
    "random ode": lambda **backend: Field().flow(0.01, **backend),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_columns_agree_with_compiled_code_and_do_not_depend_on_each_other(name):
    compiled = SYSTEMS[name]()
    plain = pickle.loads(cloudpickle.dumps(SYSTEMS[name](backend="python")))
    assert takes_columns(plain)
    omega, x = compiled.base.samples(11), rds.Box(0.2, 0.9).sample(compiled.space, 11)
    time = 5 if compiled.dt == 1 else 0.2
    ends, jacobians = plain(time, omega, x), plain.jacobian(time, omega, x)
    assert_allclose(ends, compiled(time, omega, x), atol=1e-9)
    assert_allclose(jacobians, compiled.jacobian(time, omega, x), atol=1e-5)
    for rows in slice(1), slice(3, 5):
        assert_array_equal(plain(time, omega[rows], x[rows]), ends[rows])
        assert_array_equal(plain.jacobian(time, omega[rows], x[rows]), jacobians[rows])


def by_euler(drift, x, steps):
    for _ in range(steps):
        x = np.array([row + 0.01 * np.array(drift(row.copy()), dtype=float) for row in x])
    return x


def aliasing(x):
    first = x[0]
    first += 1
    return [first, x[0]]


@pytest.mark.parametrize(
    ("drift", "broadcasts"),
    [
        (lambda x: [special.dawsn(x[1]), SPLINE(x[0])], True),
        (lambda x: [1, 2.5], True),
        (lambda x: -x * np.array([1, 2]), False),
        (lambda x: x - x.mean(), False),
        (lambda x: np.roll(x, 1), False),
        (lambda x: special.softmax(x), False),
        (lambda x: np.where(np.linalg.norm(x - 0.5) < 0.05, 9.0, -x), False),
        (lambda x: np.where(np.all(abs(x - 0.5) < 0.05, axis=-1, keepdims=True), 9.0, -x), False),
        (lambda x: -x if x[0] > 0.4 else x, False),
        (lambda x: [math.sin(x[1]), 0], False),
        (aliasing, False),
    ],
)
@pytest.mark.parametrize("count", [2, 7])
def test_the_truth_is_the_method_on_one_state(drift, broadcasts, count):
    phi = plane(drift, lambda x: []).discretize(0.01, "euler", backend="python")
    assert takes_columns(phi) == broadcasts
    x = np.linspace([0.5, 0.5], [-2, 3], count)
    assert_allclose(phi(0.05, phi.base.sample(), x), by_euler(drift, x, 5), rtol=1e-13)


def test_comparisons_of_a_draw_still_add_up():
    class Counting(rds.RandomMap):
        space, noise = rds.Space("x"), rds.Normal(5, 0.1)

        def step(self, x, draw):
            return x + ((draw > 2) + (draw > 3))

    phi = Counting().cocycle(backend="python")
    assert_array_equal(phi(3, phi.base.samples(4), 0), np.full((4, 1), 6))


def test_mixing_that_begins_later_is_refused_and_the_remedy_works():
    def late(self, x, t):
        return special.softmax(x) if t > 1 else -x

    def mended(self, x, t):
        return late(self, x.ravel(), t)

    def run(drift):
        model = type("Late", (type(plane(None, lambda x: [])),), {"drift": drift})()
        phi = model.discretize(0.01, "euler", backend="python")
        return phi(2, phi.base.sample(), np.zeros((5, 2)))

    with pytest.raises(rds.TraceError, match=r"another value.*x\.ravel\(\)"):
        run(late)
    assert_allclose(run(mended), 0.5, atol=0.011)


def test_a_state_that_diverges_leaves_the_others_alone():
    model = sde(lambda x: x**3 + np.sin(x**3))
    phi = model.discretize(0.01, backend="python")
    x, omega = np.array([[0.1], [5.0], [0.2]]), phi.base.sample()
    found = phi(1, omega, x, diverged="nan")
    assert takes_columns(phi) and np.isnan(found[1])
    assert_array_equal(found[::2], phi(1, omega, x[::2]))
    with pytest.raises(rds.DivergenceError):
        phi(1, omega, x)


def test_an_error_of_one_state_is_its_own():
    table = interpolate.interp1d([-1, 1], [1, -1])
    phi = sde(lambda x: table(x)).discretize(0.01, backend="python")
    assert takes_columns(phi)
    with pytest.raises(ValueError, match="above the interpolation range"):
        phi(1, phi.base.sample(), [[0.5], [2.0]])
