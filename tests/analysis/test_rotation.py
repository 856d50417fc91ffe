"""Rotation numbers count every turn that the equations make."""

import numpy as np
import pytest

import rds
from examples import agrees

TURN = 2 * np.pi
CIRCLE, UNIT = rds.Space(rds.Angle("a")), rds.Space(rds.Angle("a", 1))
QUICK = {"time": 50, "paths": 2, "whole_error": False}


def model(kind, space, **members):
    return type("Model", (kind,), {"space": space} | members)()


def rate(phi, x0=0.1, angle="a", **options):
    return rds.rotation_number(phi, x0, angle, **QUICK | options).value


def jumping(space=CIRCLE):
    return model(
        rds.ItoSDE,
        space,
        base=rds.PoissonShift(1, size=4),
        drift=lambda self, x: [1, -x[-1]][: len(x)],
        diffusion=lambda self, x: [[1], [0]][: len(x)],
    )


def jumps_made(phi):
    """Return the mean rate at which the noise of `rate` rose."""
    return np.mean([(omega(55) - omega(5)) / 50 for omega in phi.base.samples(2, 0)])


@pytest.mark.parametrize("backend", ["vector", "numba", "python"])
def test_large_jumps_count_in_full(backend):
    phi = jumping().discretize(0.1, backend=backend)
    assert rate(phi) == pytest.approx(1 + jumps_made(phi), abs=1e-9)


def test_the_error_with_large_jumps():
    found = rds.rotation_number(jumping().discretize(0.05), 0, "a")
    agrees(found, 5, within=0.0375)


def test_many_turns_in_a_step():
    fast = model(rds.ItoSDE, rds.Space(rds.Angle("a", 360)), drift=lambda self, x: [-9000])
    assert rate(fast.discretize(0.1)) == pytest.approx(-9000)
    assert rate(fast.flow(0.1)) == pytest.approx(-9000)
    shaken = model(rds.RandomODE, CIRCLE, field=lambda self, x, z: [50])
    assert rate(shaken.flow(0.1)) == pytest.approx(50)


REDUCTIONS = {
    "none": lambda y: y,
    "%": lambda y: y % 1,
    "centred": lambda y: (y + 0.5) % 1 - 0.5,
    "floor": lambda y: y - np.floor(y),
    "round": lambda y: y - 1.0 * np.round(y),
    "radians": lambda y: (TURN * y % TURN) / TURN,
    "degrees": lambda y: np.radians(np.degrees(TURN * y) % 360) / TURN,
    "if": lambda y: [y[0] - 1 if y[0] >= 1 else y[0]],
}


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.parametrize("name", REDUCTIONS)
def test_circle_maps(name, backend):
    for shift in 0.7, -0.3, 0.9:
        members = {"shift": shift, "step": lambda self, x: REDUCTIONS[name](x + self.shift)}
        phi = model(rds.RandomMap, UNIT, **members).cocycle(backend=backend)
        assert rate(phi) == pytest.approx(shift)


def test_an_angle_that_is_reduced_by_its_sine_and_cosine():
    step = lambda self, x: np.arctan2(np.sin(x + 4), np.cos(x + 4))  # noqa: E731
    assert rate(model(rds.RandomMap, CIRCLE, step=step).cocycle()) == pytest.approx(4)


@pytest.mark.parametrize("backend", ["vector", "numba"])
def test_a_block_of_random_circle_maps_against_their_lifts(backend):
    def lift(self, x, u):
        return x + 9 * u + 0.5 * np.sin(x - np.roll(x, 1))

    noise, x0 = rds.Uniform(0, 1), [0.0, 1, 2]
    line = model(rds.RandomMap, rds.Space(rds.Block("a", 3)), noise=noise, step=lift).cocycle()
    orbit = line.orbit([5, 55], line.base.samples(2, 0), x0).values[:, :, 1]
    space = rds.Space(rds.Block("a", 3, TURN))
    torus = model(rds.RandomMap, space, noise=noise, step=lambda *args: lift(*args) % TURN)
    assert rate(torus.cocycle(backend=backend), x0, "a[1]") == pytest.approx(
        np.diff(orbit, axis=0).mean() / 50
    )


class Degrees(rds.TracedConjugacy):
    domain = rds.Space(rds.Angle("a"), "y")
    codomain = rds.Space("y", rds.Angle("b", 360))

    def transform(self, x):
        return [x[1], -np.degrees(x[0] + x[1])]

    def untransform(self, y):
        return [-np.radians(y[1]) - y[0], y[0]]


class Cartesian(rds.Conjugacy):
    domain, codomain, deterministic = Degrees.domain, rds.Space("u", "v"), True

    def forward(self, omega, x):
        return np.exp(x[:, 1:]) * np.column_stack([np.cos(x[:, 0]), np.sin(x[:, 0])])

    def inverse(self, omega, y):
        return np.column_stack([np.arctan2(y[:, 1], y[:, 0]), np.log(np.hypot(*y.T))])


def test_conjugacies_keep_the_count():
    phi = jumping(Degrees.domain).discretize(0.1)
    expected, in_degrees = 1 + jumps_made(phi), Degrees().conjugate(phi)
    assert rate(in_degrees, [0, 0], "b") == pytest.approx(-np.degrees(expected))
    twice = (Cartesian() @ Degrees().inverted()).conjugate(in_degrees)
    assert rate(twice, [1, 0], ["u", "v"]) == pytest.approx(expected)


def test_a_cocycle_of_ones_own():
    class Shift(rds.Cocycle):
        base, space, dt = rds.WienerShift(), UNIT, 1

        def evolve(self, t, omega, x):
            return x + 0.7 * t

    class Reduced(Shift):
        def evolve(self, t, omega, x):
            return (x + 0.2 * t) % 1

    assert (rate(Shift()), rate(Reduced())) == pytest.approx((0.7, 0.2))


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.parametrize(
    ("guard", "reset", "expected"),
    [
        (lambda a, t: a - 1, lambda a: 0, 0),
        (lambda a, t: np.sin(TURN * (t - 0.33)), lambda a: a + 4, 5),
        (lambda a, t: a - 3, lambda a: -3, TURN / 6),
        (lambda a, t: np.sin(TURN * (t - 0.33)), lambda a: (a + 2) % TURN, 3),
    ],
)
def test_resets(guard, reset, expected, backend):
    fire = rds.event(lambda self, x, t: (guard(x[0], t), [reset(x[0])]))
    phi = model(rds.ItoSDE, CIRCLE, drift=lambda self, x: [1], fire=fire)
    found = rate(phi.discretize(0.1, backend=backend), 0.05, time=12, transient=0, paths=1)
    assert found == pytest.approx(expected, abs=1e-6)


def test_a_point_that_laps_the_origin_in_a_step_is_refused():
    spring = model(rds.ItoSDE, rds.Space("x", "y"), drift=lambda self, x: [-50 * x[1], 50 * x[0]])
    with pytest.raises(ValueError, match="turns cannot be counted"):
        rate(spring.discretize(0.1, "implicit"), [1, 0], ["x", "y"], time=1)


@pytest.mark.parametrize("size", [1e-80, 1e80])
def test_a_tangent_is_followed_although_its_length_would_leave_the_floats(size):
    class Spiral(rds.RandomMap):
        space, noise = rds.Space("x", "y"), rds.Uniform(-1, 1)

        def step(self, x, u):
            cos, sin = size * np.cos(0.01), size * np.sin(0.01)
            return [cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]]

    options = {"time": 3200, "paths": 2, "whole_error": False}
    found = rds.rotation_number(Spiral().cocycle(), [0, 0], **options)
    assert found.value == pytest.approx(0.01, abs=1e-12)


class Focus(rds.ItoSDE):
    """Its tangent vectors turn as dα = (2 + cos 2α) dt, and so at the mean rate √3."""

    space = rds.Space("x", "y")

    def drift(self, x):
        return [-x[1] - x[0] / 2, 3 * x[0] - x[1] / 2]

    def diffusion(self, x):
        return [[1], [0]]


@pytest.mark.parametrize("kind", ["discretize", "flow"])
def test_a_tangent_vector_that_turns_unevenly(kind):
    phi = getattr(Focus(), kind)(0.01)
    found = rds.rotation_number(phi, [0, 0], time=400, paths=8, whole_error=False)
    assert found.value == pytest.approx(np.sqrt(3), abs=2e-3)
