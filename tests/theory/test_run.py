"""One conformance test for every kind of run."""

import pickle

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import Duffing, ExactGrowth, Shear, increments, sde
from rds.analysis.exponents.tangents import Directions
from rds.models import Autoparametric, KickedRotor, MultiplicativePitchfork
from rds.theory.time import SECOND, Intervals, evenly_spaced, to_ticks


class Stepping(rds.Run):
    """A user's own run, which gives `advance` alone."""

    def advance(self, time):
        phi = self.cocycle
        factors = phi.evolve(
            round(time - self.time, 12), phi.base.shift(self.time, self.omega), np.ones(2)
        )
        frames = self.frames * np.reshape(factors, (-1, 1, 2))
        self.state = attrs.evolve(
            self.state, time=time, states=self.states * factors, frames=frames
        )


class OwnRun(ExactGrowth):
    def start_run(self, omega, x, frames=None):
        plain = super().start_run(omega, x, frames)
        return Stepping(self, omega, plain.states, plain.frames)


COCYCLES = {
    "plain": ExactGrowth(),
    "own run": OwnRun(),
    "compiled": Duffing().discretize(0.01),
    "flow": Duffing().flow(0.003),
    "map": KickedRotor().cocycle(),
    "carried noise": MultiplicativePitchfork().random_ode().flow(0.01),
    "conjugated": Autoparametric().discretize(0.01),
    "randomly conjugated": Shear().conjugate(Duffing().discretize(0.01)),
}
cocycles = pytest.mark.parametrize("phi", COCYCLES.values(), ids=COCYCLES)


def start(phi):
    x = rds.Box(0.1, 1).sample(phi.space, 3)
    return phi.start_run(phi.base.samples(3, seed=5), x, np.eye(phi.space.dim)), x


@cocycles
def test_a_run_is_the_cocycle_and_its_derivative(phi):
    run, x = start(phi)
    run.advance(3)
    orbit = run.record(np.array([3.0, 6.0]))
    assert run.time == 6
    assert_allclose(orbit, [phi(t, run.omega, x) for t in (3, 6)], atol=1e-12)
    assert_allclose(run.frames.mT, phi.jacobian(6, run.omega, x), rtol=1e-6, atol=1e-7)


@cocycles
def test_a_fork_and_a_pickled_state_go_on_with_the_same_bits(phi):
    run, _ = start(phi)
    run.stretch(3)
    fork, resumed = run.fork(), start(phi)[0]
    resumed.state = pickle.loads(pickle.dumps(run.state))
    growth = run.stretch(9)
    assert fork.time == 3
    for other in (fork, resumed):
        assert_array_equal(other.stretch(9), growth)
        assert_array_equal(other.states, run.states)
        assert_array_equal(other.frames, run.frames)


@cocycles
def test_select_and_combine_act_on_the_whole_state(phi):
    run, _ = start(phi)
    run.advance(3)
    before = run.state
    run.select(np.array([2, 2, 0]))
    run.combine(-2 * np.eye(phi.space.dim))
    assert_array_equal(run.state.states, before.states[[2, 2, 0]])
    assert_array_equal(run.state.frames, -2 * before.frames[[2, 2, 0]])
    assert_array_equal(run.state.carried_noise, before.carried_noise[[2, 2, 0]])


def test_a_run_knows_its_kind():
    runs = {name: start(phi)[0] for name, phi in COCYCLES.items()}
    assert {name for name, run in runs.items() if not run.exact_derivative} == {"plain", "own run"}
    forgetful = {name for name, run in runs.items() if not run.markov}
    assert forgetful == {"carried noise", "randomly conjugated"}
    assert {name for name, run in runs.items() if run.weak_order == 2} == {
        "compiled",
        "flow",
        "randomly conjugated",
    }


def test_numerics_do_not_read_what_a_cocycle_says_of_itself(monkeypatch):
    phi = Duffing().discretize(0.05)
    expected = rds.lyapunov_spectrum(phi, [1, 0], time=50, extrapolate=True)
    monkeypatch.setattr(type(phi), "describe", lambda self: {"weak_order": 9})
    found = rds.lyapunov_spectrum(phi, [1, 0], time=50, extrapolate=True)
    assert_array_equal(found.value, expected.value)


def test_analyses_use_a_cocycles_own_run():
    found = rds.lyapunov_spectrum(OwnRun(), [0, 0], time=10, transient=40, paths=4, seed=3)
    paths = OwnRun.base.samples(4, seed=3)
    # Differences would give seven digits.
    assert_allclose(found.samples, [0.3, -0.8] + 0.5 * (paths(50) - paths(40)) / 10, atol=1e-12)


@pytest.mark.parametrize("name", ["plain", "compiled", "conjugated"])
def test_bad_input_is_named(name):
    phi = COCYCLES[name]
    run, x = start(phi)
    run.advance(2)
    for move in (run.advance, run.stretch, lambda time: run.record(np.array([time]))):
        with pytest.raises(ValueError, match="before the run's time"):
            move(1)
    with pytest.raises(ValueError, match=r"must be \(3, k, \d\)"):
        phi.start_run(run.omega, x, np.ones((2, 1, phi.space.dim)))


@cocycles
def test_a_run_without_vectors_stretches_none(phi):
    run = phi.start_run(phi.base.sample(), np.ones((3, phi.space.dim)))
    assert run.stretch(1).shape == (3, 0)


class AtTheOrigin(ExactGrowth):
    """Holds at 0 only, where the state stays finite although the derivative may overflow."""

    def evolve(self, t, omega, x):
        return x

    def linearize(self, t, omega, x):
        return [np.diag(super().evolve(t, omega, np.ones(2)))] * len(x)


@pytest.mark.parametrize("rates", [(30, -300), (8000, 7990)], ids=["distorts", "overflows"])
def test_an_interval_that_was_too_long_is_undone(rates):
    phi, frames = AtTheOrigin(), np.array([[0.6, 0.8], [0.8, -0.6]])
    phi.rates, omega = np.array(rates, dtype=float), phi.base.sample(1)
    run = phi.start_run(omega, [0, 0], frames)
    growth, logs = run.stretch(0.1)[0], phi.rates * 0.1 + 0.5 * omega(0.1)
    ratio = np.exp(logs[1] - logs[0])
    length = np.hypot(0.6, 0.8 * ratio)
    assert_allclose(growth, logs + np.log(length) * np.array([1, -1]), atol=1e-9)
    cos, sin = 0.6 / length, 0.8 * ratio / length
    assert_allclose(run.frames[0], [[cos, sin], [sin, -cos]], atol=1e-9)


def test_easy_intervals_double_up_to_the_longest():
    trials = Intervals(1.0, dt=1.0, longest=8.0).between(0.0, 25.0)
    assert [trial.end for trial in trials if not trial.fails(strain=0)] == [1, 3, 7, 15, 23, 25]


def test_every_run_wraps_its_angles():
    class Turning(ExactGrowth):
        space = rds.Space(rds.Angle("theta"))

        def evolve(self, t, omega, x):
            return x + t

    class Turn(rds.Conjugacy):
        def forward(self, omega, x):
            return x + 3

        def inverse(self, omega, y):
            return y - 3

    for phi in (Turning(), Turn().conjugate(Turning())):
        assert_allclose(phi(1, phi.base.sample(), [3]), 4 - 2 * np.pi)


def test_a_run_on_a_plane_grows_its_vectors_as_the_cocycle_does():
    model = sde(lambda x: [-x[0], x[0] * x[1]], lambda x: [[1], [0]], "xy")
    phi, x, factor = model.discretize(0.01, "euler"), 0.5, 1.0
    omega = phi.base.sample(1)
    run = Directions.of(phi.space, across=["y"]).start(phi, omega, np.array([[x, 0]]), 1, seed=0)
    first, fork = run.frames, run.fork()
    for dW in increments(omega, 0.01, 100)[:, 0]:
        x, factor = 0.99 * x + dW, factor * (1 + 0.01 * x)
    run.advance(1)
    assert_allclose(run.states, [[x, 0]])
    assert_allclose(run.frames, factor * first)
    assert_allclose(fork.stretch(1), np.log(factor))


@pytest.mark.parametrize("count", [3, 1000])
@pytest.mark.parametrize("step", [0.01, 1 / 3, 2.5, 1e-12])
@pytest.mark.parametrize("start", [0, -7.3, 0.999999999999999, 1e9])
def test_evenly_spaced_times_depend_on_their_ticks_alone(start, step, count):
    first, ticks = to_ticks(start), to_ticks(step)
    pairs = (divmod(first + index * ticks, SECOND) for index in range(count))
    expected = [seconds + float(rest) / 1e18 for seconds, rest in pairs]
    assert evenly_spaced(first, ticks, count).tolist() == expected
