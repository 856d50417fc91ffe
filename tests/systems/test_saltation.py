"""The tangent map has what the jumps of a drift do to nearby orbits, or there is no exponent."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import Shear, agrees, sde
from rds import errors
from rds.systems.schemes import saltation
from rds.testing import check_cocycle


def unit(x):
    return [1]


def silent(x):
    return []


RELAY = sde(lambda x: -np.sign(x), unit)


@pytest.mark.parametrize("scheme", ["heun", "euler"])
@pytest.mark.parametrize("dt", [0.01, 0.002])
def test_the_noisy_relay_has_the_exponent_minus_two(scheme, dt):
    agrees(
        rds.lyapunov_spectrum(RELAY.discretize(dt, scheme), 0, time=200),
        -2,
        within=min(0.3, 75 * dt),
        errors=2,
    )


def test_only_growth_rates_take_the_lower_order():
    phi = RELAY.discretize(0.01)
    omega, x = phi.base.sample(), np.zeros((1, 1))
    assert phi.start_run(omega, x, np.eye(1)).weak_order == 0.5
    assert phi.start_run(omega, x).weak_order == 2
    inertial = sde(lambda x: [x[1], -np.sign(x[0]) - x[1]], lambda x: [[0], [1]], "qp")
    assert inertial.discretize(0.01).step_traits.jumps.order == 1


def by_branches(x):
    if x[0] > 0:
        return [-1]
    return [1] if x[0] < 0 else [0]


SPELLINGS = {
    "where": lambda x: np.where(x > 0, -1, 1),
    "if": by_branches,
    "heaviside": lambda x: 1 - 2 * np.heaviside(x, 0.5),
    "copysign": lambda x: np.copysign(1, -x),
    "quotient": lambda x: -x / abs(x),
    "root": lambda x: -x / np.sqrt(x**2),
    "two comparisons": lambda x: 1.0 * (x < 0) - (x >= 0),
    "inside a function": lambda x: -np.tanh(np.sign(x) ** 3) / np.tanh(1),
    "inside a switch": lambda x: np.where(np.sign(x) > 0.5, -1, 1),
    "table": lambda x: np.array([1.0, -1.0])[np.searchsorted([0.0], x)],
    "branch without a value": lambda x: np.where(x > 0, -1 + 1e-12 * np.sqrt(x), 1),
}


@pytest.mark.parametrize("drift", SPELLINGS.values(), ids=SPELLINGS)
def test_the_spelling_of_a_jump_does_not_matter(drift):
    phi, other = RELAY.discretize(0.01), sde(drift, unit).discretize(0.01)
    omega = phi.base.sample(1)
    expected = phi.jacobian(3, omega, [0.1])
    assert 0 < expected < 0.5
    assert_allclose(other.jacobian(3, omega, [0.1]), expected, rtol=1e-6)


@pytest.mark.parametrize("drift", [lambda x: x % 1 - x, lambda x: np.sign(x) - x])
def test_the_exponent_is_that_of_the_stationary_density(drift):
    # λ = E f′ = −2 E f², by parts, under the density exp(2 ∫ f).
    f = drift(np.arange(-8, 8, 1e-3) + 5e-4)
    exact = -2 * np.average(f**2, weights=np.exp(2e-3 * (np.cumsum(f) - f / 2)))
    agrees(
        rds.lyapunov_spectrum(sde(drift, unit).discretize(0.004), 0.1, time=200),
        exact,
        within=0.06,
        errors=2,
    )


def test_a_relay_on_an_oblique_surface():
    # s = x + 2y obeys ds = −5 sign s dt + √5 dW, and 2x − y relaxes at the rate 1.
    def drift(x):
        return -np.sign(x[0] + 2 * x[1]) * np.array([1, 2]) - (2 * x[0] - x[1]) * np.array(
            [0.4, -0.2]
        )

    phi = sde(drift, lambda x: np.eye(2), "xy").discretize(0.001)
    found = rds.lyapunov_spectrum(phi, [0, 0], time=50)
    assert abs(found.value[0] + 1) < 0.01
    assert abs(found.value[1] + 10) < 2 * found.error[1] < 2


@pytest.mark.parametrize("scheme", ["heun", "euler"])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_cycle_through_jumps_has_the_exponent_zero(scheme, noise):
    def drift(x):
        return [x[1] + 0.5 * np.sign(x[0]), -x[0] - 0.4 * x[1] + np.sign(x[1])]

    phi = sde(drift, lambda x: noise * np.eye(2), "qp").discretize(0.002, scheme)
    with errors.collected():
        found = rds.lyapunov_spectrum(phi, [6, 0], time=1000, paths=2, whole_error=False)
    # The slopes alone give −0.2.
    assert abs(found.value[0]) < 0.002


def test_an_angle_also_jumps_where_it_wraps():
    phi = sde(lambda x: 2 + np.sign(x), silent, [rds.Angle("a")]).discretize(0.01)
    # In one dimension the derivative is the ratio of the speeds: here 3, 1 and 3 again.
    assert_allclose(phi.jacobian(2, phi.base.sample(), [0.1]), 1 / 3)
    assert_allclose(phi.jacobian(5, phi.base.sample(), [0.1]), 1)


@pytest.mark.parametrize("scheme", ["heun", "euler"])
def test_the_jacobian_converges_to_the_saltation_matrix_at_first_order(scheme):
    before, after, normal = np.array([1.0, 0.5]), np.array([3.0, -1.0]), np.array([1.0, 2.0])
    model = sde(lambda x: np.where(x[0] + 2 * x[1] < 0, before, after) - 0.2 * x, silent, "xy")
    starts = np.column_stack([np.linspace(-1, -0.6, 40), np.full(40, -0.1)])
    # The decay is the same in all directions, and has no part in the speed across the surface.
    saltation = np.eye(2) + np.outer(after - before, normal) / (normal @ before)
    gaps = []
    for dt in 0.01, 0.001:
        phi = model.discretize(dt, scheme)
        found = phi.jacobian(1, phi.base.sample(), starts)
        gaps.append(np.abs(found - np.exp(-0.2) * saltation).mean())
    assert gaps[0] < 0.005
    assert 7 < gaps[0] / gaps[1] < 14


def test_a_surface_may_move_with_the_time():
    class Chase(rds.ItoSDE):
        space = rds.Space("x")

        def drift(self, x, t):
            return np.where(x < t, 3, 2)

    phi = Chase().discretize(0.01)
    assert_allclose(phi.jacobian(1, phi.base.sample(), [-0.555]), (2 - 1) / (3 - 1))


def test_a_random_ode_whose_surface_moves_with_its_noise():
    agrees(
        rds.lyapunov_spectrum(RELAY.random_ode().flow(0.004), 0, time=200), -2, within=0.2, errors=2
    )


def test_a_reset_over_a_surface_does_not_cross_it():
    class Cell(rds.ItoSDE):
        space = rds.Space("v")

        def drift(self, x):
            return 1.2 - x + (x > 0.5)

        @rds.event
        def spike(self, x):
            return x[0] - 1, [0]

    phi = Cell().discretize(0.001)
    omega = phi.base.sample()
    speeds = [Cell().drift(x) for x in (np.array([0.1]), phi(3, omega, [0.1]))]
    assert_allclose(phi.jacobian(3, omega, [0.1])[0], speeds[1] / speeds[0], rtol=0.01)


def network(size):
    coupling = np.random.default_rng(0).normal(size=(size, size)) / size**0.5
    np.fill_diagonal(coupling, 0)
    return sde(lambda x: -x + coupling @ np.sign(x), silent, [f"x{i}" for i in range(size)])


@pytest.mark.slow
def test_a_network_on_whole_arrays_carries_its_field_along():
    model = network(40)
    phi, x = model.discretize(1e-4), np.random.default_rng(1).normal(size=40)
    omega = phi.base.sample()
    y = phi(2, omega, x)
    assert np.count_nonzero(x * y < 0) > 10
    assert_allclose(phi.jacobian(2, omega, x) @ model.drift(x), model.drift(y), atol=0.005)


@pytest.mark.slow
def test_the_back_ends_agree():
    model = sde(network(4).drift, lambda x: 0.3 * np.eye(4), "abcd")
    vector, numba = (model.discretize(0.01, backend=name) for name in ("vector", "numba"))
    omega, x = vector.base.sample(), [0.1, -0.1, 0.2, 0.05]
    expected = vector.jacobian(5, omega, x)
    assert not np.allclose(expected, vector.without_saltation().jacobian(5, omega, x), atol=1e-3)
    assert_allclose(numba.jacobian(5, omega, x), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_many_noisy_relays_on_whole_arrays():
    size = 16
    model = sde(
        lambda x: -np.sign(x), lambda x: rds.diagonal(1 + 0 * x), map(str, "abcdefghijklmnop")
    )
    phi = model.discretize(0.004, backend="numba")
    with errors.collected():
        found = rds.lyapunov_spectrum(phi, np.zeros(size), time=50, paths=8, whole_error=False)
    assert abs(found.value.mean() + 2) < 0.12


@pytest.mark.parametrize("scheme", ["heun", "euler"])
def test_a_plain_run_has_the_same_code(scheme, monkeypatch):
    model = sde(
        lambda x: [x[1] * np.sin(x[0]), -np.sign(x[0] + x[1])], lambda x: [[0], [x[0]]], "qp"
    )
    phi = model.discretize(0.01, scheme)
    monkeypatch.setattr(saltation, "really_jumps", lambda *arguments: False)
    without = model.discretize(0.01, scheme)
    assert phi.source() == without.source()
    assert phi.source(tangent=True) != without.source(tangent=True)
    omega = phi.base.sample()
    run = pickle.loads(pickle.dumps(phi)).start_run(omega, np.array([[0.1, 0.2]]), np.eye(2))
    run.advance(5)
    assert_array_equal(run.states[0], without(5, omega, [0.1, 0.2]))


CONTINUOUS = [
    lambda x: np.where(x > 0, -x, -3 * x),
    lambda x: -np.sign(x) * abs(x) ** 0.5,
    lambda x: -x * (x > 0) - x / (1 + abs(x)),
    lambda x: np.where(abs(x) < 1e-4, 1 - x / 2, x / np.expm1(x)),
    lambda x: np.where(x != 0, np.sin(x) / x, 1),
    lambda x: np.where(x > 0, np.sqrt(x), 0),
    lambda x: np.interp(x, [-1, 0, 2], [1, 0.5, -3]),
    lambda x: abs(x % 2 - 1),
    lambda x: np.sin(np.arctan2(x, -1)),
]


@pytest.mark.parametrize("drift", CONTINUOUS)
def test_a_continuous_drift_keeps_its_slopes(drift):
    phi = sde(drift, unit).discretize(0.01)
    assert phi.without_saltation() is phi


def test_the_laws_hold():
    check_cocycle(RELAY.discretize(0.01), examples=3)
    plane = sde(lambda x: [x[1], -np.sign(x[0])], lambda x: [[0], [1]], "qp")
    check_cocycle(Shear().conjugate(plane.discretize(0.01)), examples=3)


class Tracking(rds.ItoSDE):
    space = rds.Space("x")
    base = rds.WienerShift() * rds.OUShift(1)

    def drift(self, x, z):
        return -np.sign(x - z)

    def diffusion(self, x):
        return [[1]]


def test_a_surface_may_move_with_a_markov_chain():
    class Switched(Tracking):
        base = rds.WienerShift() * rds.MarkovShift([[-1, 1], [1, -1]])

    assert Switched().discretize(0.004).step_traits.jumps.order == 0.5


def stick_slip(x):
    return [x[1], -x[0] - np.sign(x[1] - 0.2) / (1 + 3 * abs(x[1] - 0.2))]


def dry_friction(x):
    return [x[1], -x[0] - 0.3 * np.sign(x[1])]


def shaken(x):
    return [x[1], x[2] - x[0] - 0.5 * np.sign(x[1]), -x[2]]


def spiral(x):
    return [x[1], -np.sign(x[0]) - x[1]]


WRONG = {
    "stick-slip": (lambda: sde(stick_slip, silent, "qp").discretize(0.01), "slide along"),
    "by Euler": (lambda: sde(stick_slip, silent, "qp").discretize(0.01, "euler"), "slide along"),
    "dry friction": (lambda: sde(dry_friction, silent, "qp").discretize(0.01), "slide along"),
    "under a smooth force": (
        lambda: sde(shaken, lambda x: [[0], [0], [1]], "qpz").discretize(0.01),
        "slide along",
    ),
    "spiral": (lambda: sde(spiral, silent, "qp").discretize(0.01, "euler"), "too often"),
    "weak noise": (lambda: sde(RELAY.drift, lambda x: [0.02]).discretize(0.01), "too weak"),
    "diffusion": (lambda: sde(RELAY.drift, lambda x: 1 + (x > 0)).discretize(0.01), "diffusion"),
    "values": (lambda: Tracking().discretize(0.01), "moves with a value"),
    "python": (lambda: RELAY.discretize(0.25, backend="python"), "compiled back end"),
}


@pytest.mark.parametrize(("make", "cause"), WRONG.values(), ids=WRONG)
def test_a_wrong_exponent_is_refused_with_its_cause(make, cause):
    phi = make()
    with pytest.raises(ValueError, match=cause):
        rds.lyapunov_spectrum(phi, np.ones(phi.space.dim), time=80, paths=2, whole_error=False)


def test_the_top_exponent_of_stick_slip_is_refused_too():
    with pytest.raises(ValueError, match="slide along"):
        rds.lyapunov_spectrum(WRONG["stick-slip"][0](), [1, 1], time=80, paths=2, count=1)


@pytest.mark.parametrize("options", [{"across": ["v"]}, {"count": 1}])
def test_sliding_that_the_tangent_vectors_do_not_feel_is_no_obstacle(options):
    model = sde(lambda x: [-np.sign(x[0]), 0.3 * x[1]], lambda x: [[0], [0.5 * x[1]]], "uv")
    with errors.collected():
        found = rds.lyapunov_spectrum(model.discretize(0.01), [1, 0], time=200, **options)
    assert abs(found.value[0] - 0.175) < 2 * found.error[0] < 0.1


def test_a_jump_of_the_diffusion_that_is_seldom_met_is_no_obstacle():
    phi = sde(lambda x: -x, lambda x: 1 + 0.5 * (x > 2.5)).discretize(0.01)
    with errors.collected():
        assert_allclose(rds.lyapunov_spectrum(phi, 0, time=200, paths=16).value, -1, rtol=1e-3)
