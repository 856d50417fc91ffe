"""Events inside the step."""

import attrs
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import rds

BACKENDS = ["vector", "numba", "python"]


@attrs.frozen
class Cell(rds.ItoSDE):
    drive: float = 1.2
    sigma: float = 0.0
    rest: float = 0.0
    space = rds.Space("v")

    def drift(self, x):
        return self.drive - x

    def diffusion(self, x):
        return [[self.sigma]]

    @rds.event
    def spike(self, x):
        return x[0] - 1, [self.rest]


@attrs.frozen
class Ball(rds.ItoSDE):
    restitution: float = 0.8
    sigma: float = 0.0
    space = rds.Space("q", "v")

    def drift(self, x):
        return [x[1], -1]

    def diffusion(self, x):
        return [[0], [self.sigma]]

    @rds.event
    def impact(self, x):
        return -x[0], [x[0], -self.restitution * x[1]]


@attrs.frozen(eq=False)
class Network(rds.ItoSDE):
    weights: np.ndarray
    drive: np.ndarray

    @property
    def space(self):
        return rds.Space(rds.Block("v", len(self.drive)))

    def drift(self, v):
        return self.drive - v

    @rds.event
    def spikes(self, v):
        return v - 1, lambda fired: np.where(fired, 0, v + self.weights @ fired)

    def exact(self, time, v):
        """Go from spike to spike in closed form."""
        weights = scipy.sparse.csr_array(self.weights).toarray()
        while True:
            waits = np.log((self.drive - v) / (self.drive - 1)) if v.max() < 1 else 1.0 * (v < 1)
            cell, wait = waits.argmin(), min(waits.min(), time)
            v, time = self.drive + (v - self.drive) * np.exp(-wait), time - wait
            if time <= 0:
                return v
            v = v + weights[:, cell]
            v[cell] = 0


def inhibitory(cells):
    generator = np.random.default_rng(cells)
    weights = -generator.uniform(0, 0.4 / cells, (cells, cells)) * (1 - np.eye(cells))
    return Network(weights, generator.uniform(1.5, 2, cells)), generator.uniform(0, 1, cells)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_cell_fires_with_its_period_to_second_order(backend):
    exact = 1.2 * -np.expm1(-(10 % np.log(6)))
    for dt in 0.05, 0.005:
        phi = Cell().discretize(dt, backend=backend)
        assert_allclose(phi(10, phi.base.sample(), 0), exact, atol=2 * dt**2)


@pytest.mark.parametrize("scheme", ["heun", "implicit"])
def test_a_periodic_cell_has_the_exponent_0(scheme):
    found = rds.lyapunov_spectrum(Cell().discretize(0.002, scheme), 0, time=500, paths=2)
    assert abs(found.value[0]) < min(2 * found.error[0], 0.004)


def test_an_impact_has_its_closed_form_jacobian():
    def flight(x):
        speed = np.sqrt(x[1] ** 2 + 2 * x[0])
        left = 2 - (x[1] + speed)
        return np.array([0.8 * speed * left - left**2 / 2, 0.8 * speed - left])

    x, gaps = np.array([1, 0.1]), []
    exact = np.transpose([flight(x + 1e-20j * axis).imag * 1e20 for axis in np.eye(2)])
    for dt in 0.01, 0.001:
        phi = Ball().discretize(dt)
        assert_allclose(phi(2, phi.base.sample(), x), flight(x), atol=dt**2)
        gaps.append(abs(phi.jacobian(2, phi.base.sample(), x) - exact).max() / dt)
    assert max(gaps) < 2


def test_an_impact_exactly_on_the_grid_is_one_impact():
    class Free(Ball):
        def drift(self, x):
            return [x[1], 0]

    phi, heights = Free().discretize(0.01), np.arange(100) / 100
    ends = phi(2, phi.base.sample(), np.column_stack([heights, -np.ones(100)]))
    assert_allclose(ends[:, 0], 0.8 * (2 - heights))


@pytest.mark.parametrize(("cells", "backend"), [(3, "vector"), (3, "python"), (300, None)])
@pytest.mark.slow
def test_a_network_follows_its_exact_solution_and_derivative(cells, backend):
    model, v = inhibitory(cells)
    phi, direction = model.discretize(0.001, backend=backend), np.cos(np.arange(cells))
    gaps = abs(phi(2, phi.base.sample(), v) - model.exact(2, v))
    # A cell misses the pulses of the step in which it fires. Among many, that is of first order.
    assert np.quantile(gaps, 0.9) < (2e-5 if cells == 3 else 2e-3)
    exact = (model.exact(2, v + 1e-8 * direction) - model.exact(2, v)) / 1e-8
    assert np.quantile(abs(phi.tangent(2, phi.base.sample(), v, direction) - exact), 0.9) < 0.01


@pytest.mark.slow
def test_cells_that_fire_in_one_step_each_keep_their_own_time():
    model = Network(np.zeros((4, 4)), np.full(4, 2.0))
    phi, v = model.discretize(0.1), np.array([0.91, 0.93, 0.96, 0.99])
    single = Cell(2.0).discretize(0.1)
    assert_allclose(
        phi(0.1, phi.base.sample(), v), single(0.1, single.base.sample(), v[:, None])[:, 0]
    )
    slopes = single.jacobian(0.1, single.base.sample(), v[:, None]).ravel()
    assert_allclose(phi.jacobian(0.1, phi.base.sample(), v), np.diag(slopes), atol=1e-14)


def test_a_pulse_over_the_threshold_fires_a_cell():
    model, v = Network(np.array([[0, 0], [0.6, 0]]), np.array([2, 1.01])), np.array([0.9, 0.5])
    phi = model.discretize(0.001)
    assert_allclose(phi(0.5, phi.base.sample(), v), model.exact(0.5, v), atol=1e-3)


def test_shot_noise_resets_after_the_jump():
    class Shot(Cell):
        base = rds.PoissonShift(8)

    phi = Shot(0.0, 0.3).discretize(0.01, "euler")
    omega, v = phi.base.sample(), 0.0
    for jump in np.diff(omega(np.arange(2001) / 100)[:, 0]):
        v = 0.99 * (v + 0.3 * jump) * (v + 0.3 * jump < 1)
    assert_allclose(phi(20, omega, 0), v)


def test_a_section_changes_no_bit():
    class Cut(rds.models.Lorenz63):
        @rds.event
        def section(self, x):
            return x[2] - 27, x

    phi, plain = Cut().discretize(0.01), rds.models.Lorenz63().discretize(0.01)
    omega = phi.base.sample()
    assert_array_equal(phi(20, omega, [1, 1, 20]), plain(20, omega, [1, 1, 20]))


def test_two_events_make_a_thermostat():
    class Thermostat(rds.ItoSDE):
        space = rds.Space("heat", "on")

        def drift(self, x):
            return [1 if x[1] > 0.5 else -2, 0]

        @rds.event
        def off(self, x):
            return x[0] - 1, [x[0], 0]

        @rds.event
        def on(self, x):
            return -x[0], [x[0], 1]

    phi = Thermostat().discretize(0.007)
    assert_allclose(phi(7, phi.base.sample(), [0.2, 1]), [0.6, 0])


def test_a_guard_of_the_time_alone_fires_once_a_period():
    class Kicked(rds.ItoSDE):
        space = rds.Space("count")

        def drift(self, x):
            return [0]

        @rds.event
        def kick(self, x, t):
            return np.sin(20 * np.pi * t), x + 1

    phi = Kicked().discretize(0.01)
    assert_allclose(phi(100.05, phi.base.sample(), 0), 1000)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("model", "x"), [(Ball(), [1, 0]), (Cell(2.0, rest=1 - 1e-9), [0])])
@pytest.mark.slow
def test_chattering_ends_in_a_message(model, x, backend):
    phi = model.discretize(0.01, backend=backend)
    with pytest.raises(rds.DivergenceError, match=r"event '\w+' chatters.*smaller step"):
        phi(20, phi.base.sample(), x)


def test_a_shaken_ball_never_slips_through_the_floor():
    phi = Ball(0.5, 1.0).discretize(0.01)
    assert phi.orbit(np.arange(5000) / 100, phi.base.samples(64), [1, 0])[:, :, 0].min() >= 0


def test_a_map_resets_after_its_step():
    class Counter(rds.RandomMap):
        space = rds.Space("x")

        def step(self, x):
            return x + 0.5

        @rds.event
        def full(self, x):
            return x[0] - 1, [0]

    phi = Counter().cocycle()
    assert phi.orbit(range(5), phi.base.sample(), 0).values.ravel().tolist() == [0, 0.5, 0, 0.5, 0]


@pytest.mark.parametrize("model", [Cell(0.8, 0.5), Ball(0.9, 0.5)])
@pytest.mark.slow
def test_the_back_ends_agree_under_noise(model):
    x = np.full(model.space.dim, 0.5)
    cocycles = [model.discretize(0.01, backend=backend) for backend in BACKENDS]
    ends = [phi(3, phi.base.samples(5), x) for phi in cocycles]
    assert_allclose(ends[1:], [ends[0]] * 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda x: x[0] - 1, "must return a guard and a reset"),
        (lambda x: (x[0] > 1, x), "number that rises through 0"),
        (lambda x: (x[0] - 1, [0]), "whole new state"),
        (lambda x: (x - 1, [0, 0]), "function of which ones fired"),
        (lambda x: (x - 1, lambda fired: 0 * x), "even if no guard has fired"),
    ],
)
def test_a_malformed_event_is_refused(result, message):
    class Malformed(Ball):
        @rds.event
        def impact(self, x):
            return result(x)

    with pytest.raises(ValueError, match=f"Malformed.impact .*{message}"):
        Malformed().discretize(0.01)


def test_an_event_is_not_lost_by_overriding_it():
    class Forgetful(Ball):
        def impact(self, x):
            return -x[0], x

    with pytest.raises(TypeError, match=r"Put @rds\.event above it"):
        Forgetful().discretize(0.01)
