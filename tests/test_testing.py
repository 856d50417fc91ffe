"""Each law check passes on a sound example and fails on a broken one."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rds
from examples import Duffing, ExactGrowth, Rotation, Shear, sde
from rds import testing
from rds.models import Autoparametric, MultiplicativePitchfork

PHI = Duffing().discretize(0.01)


def broken(kind, **methods):
    return type("Broken", (kind,), methods)()


def test_check_shift():
    testing.check_shift(Rotation())
    for law, methods in {
        "θₜ₊ₛω": {"translate": lambda _, t, omega: (omega + t * t) % 1},
        "θ₀ω": {"translate": lambda _, t, omega: (omega + t + 0.1) % 1},
        "preserves": {"translate": lambda _, t, omega: omega + t},
        "a seed": {"draw": lambda *_: np.random.default_rng().random()},
    }.items():
        with pytest.raises(AssertionError, match=law):
            testing.check_shift(broken(Rotation, **methods))


def test_check_shift_reads_a_value_or_a_path():
    def value(self, omega, times):
        return np.cos(2 * np.pi * self.translate(times, omega))

    testing.check_shift(broken(Rotation, value=value))
    testing.check_shift(broken(Rotation, path=lambda *given: value(*given) + given[2] + given[1]))
    for law, signal in {
        "not random": lambda _, omega, times: np.random.default_rng().random(len(times)),
        "which others": lambda _, omega, times: np.random.default_rng(0).random(len(times)),
        "follows the shift": lambda _, omega, times: np.cos(omega + times),
    }.items():
        for name in ("value", "path"):
            with pytest.raises(AssertionError, match=f"`{name}` .*{law}"):
                testing.check_shift(broken(Rotation, **{name: signal}))


class Tape(rds.MetricDynamicalSystem):
    """A place on a long loop of independent normal numbers."""

    white, dt, numbers = True, 1, np.random.default_rng(0).normal(size=2**18)

    def draw(self, seed, index):
        return (seed + 104_729 * index) % len(self.numbers)

    def translate(self, t, omega):
        return (omega + round(t)) % len(self.numbers)

    def value(self, omega, times):
        return self.numbers.take(omega + np.rint(times).astype(int), mode="wrap")


@pytest.mark.parametrize(
    "value",
    [
        lambda self, omega, t: Tape.value(self, omega, t) + Tape.value(self, omega, t - 1) / 3,
        # This has a memory, but no correlation.
        lambda self, omega, t: Tape.value(self, omega, t) * Tape.value(self, omega, t - 1),
    ],
)
def test_a_value_with_a_memory_is_not_white(value):
    with pytest.raises(AssertionError, match="white"):
        testing.check_shift(broken(Tape, value=value), examples=1)


def test_check_shift_tells_white_noise():
    testing.check_shift(Tape(), examples=1)
    walk = np.cumsum(Tape.numbers - Tape.numbers.mean())
    testing.check_shift(broken(Tape, value=None, path=Tape.value, numbers=walk), examples=1)
    with pytest.raises(AssertionError, match="white"):
        testing.check_shift(broken(Tape, numbers=walk), examples=1)
    rare = broken(Tape, value=lambda *given: 1.0 * (Tape.value(*given) > 3))
    testing.check_shift(rare, examples=1)
    with pytest.raises(AssertionError, match="white"):
        testing.check_shift(broken(Rotation, white=True), observable=float, examples=1)
    with pytest.raises(TypeError, match=r"white = True.*observable"):
        testing.check_shift(broken(Rotation, white=True), examples=1)


def test_check_cocycle():
    def forgets_the_shift(self, t, omega, x):
        for _ in range(round(t / self.dt)):
            x = x * np.exp(omega(self.dt))
        return x

    testing.check_cocycle(ExactGrowth())
    for law, methods in {
        r"φ\(t \+ s": {"evolve": forgets_the_shift, "dt": 0.1},
        "alone and in a batch": {"evolve": lambda _, t, omega, x: x + t * len(x)},
        "Jacobian": {"linearize": lambda _, t, omega, x: [np.eye(2)] * len(x)},
        "as t → 0": {"evolve": lambda _, t, omega, x: x * [np.exp(t), 0]},
    }.items():
        with pytest.raises(AssertionError, match=law):
            testing.check_cocycle(broken(ExactGrowth, **methods))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("share", [0.1, 0.03])
def test_a_jacobian_that_is_wrong_in_a_small_part_of_the_box_fails(share, seed):
    def wrong_in_part(exact, x):
        return exact * np.where(x[:, 0] > 2 - 4 * share, 1.001, 1)[:, None, None]

    def linearize(self, t, omega, x):
        return wrong_in_part(np.diag(self.evolve(t, omega, np.ones(2))), x)

    def jacobian(self, omega, x):
        return wrong_in_part(rds.Conjugacy.jacobian(self, omega, x), x)

    with pytest.raises(AssertionError, match="Jacobian"):
        testing.check_cocycle(broken(ExactGrowth, linearize=linearize), seed=seed)
    with pytest.raises(AssertionError, match="Jacobian"):
        testing.check_conjugacy(broken(Shear, jacobian=jacobian), PHI, seed=seed)


@pytest.mark.parametrize("drift", [lambda x: -np.sign(x), lambda x: 1 - abs(x), lambda x: -x % 1])
def test_kinks_and_jumps_are_no_fault_of_the_jacobian(drift):
    testing.check_cocycle(sde(drift, lambda x: [[1]]).discretize(0.001), examples=40)


def test_a_run_that_keeps_state_elsewhere_fails():
    class Forgetful(rds.Run):
        moved = 0

        def advance(self, time):
            x = self.states * np.exp(time - self.moved)
            self.state, self.moved = attrs.evolve(self.state, time=time, states=x), time

    phi = broken(ExactGrowth, start_run=lambda self, omega, x, *_: Forgetful(self, omega, x))
    with pytest.raises(AssertionError, match="goes on from its state"):
        testing.check_cocycle(phi)


def test_a_run_that_moves_in_no_time_fails():
    class Eager(rds.Run):
        def advance(self, time):
            steps = max(round(time - self.time), 1)
            self.state = attrs.evolve(self.state, time=time, states=self.states + steps)

    def start_run(self, omega, x, frames=None):
        return Eager(self, omega, x)

    with pytest.raises(AssertionError, match=r"φ\(0, ω, x\) = x"):
        testing.check_cocycle(broken(ExactGrowth, start_run=start_run, dt=1.0))


def test_a_sample_that_pickles_to_another_fails():
    class Rounded(float):
        def __reduce__(self):
            return float, (round(self, 2),)

    with pytest.raises(AssertionError, match="pickles"):
        testing.check_shift(broken(Rotation, draw=lambda *key: Rounded(Rotation.draw(*key))))


def test_a_set_that_is_mapped_into_itself_but_not_onto_is_no_attractor():
    phi = sde(lambda x: -x).discretize(0.01)
    interval = broken(
        rds.RandomAttractor, cocycle=phi, __call__=lambda *_: np.linspace(-1, 1, 1000)[:, None]
    )
    with pytest.raises(AssertionError, match=r"A\(θₜω\) ⊂"):
        testing.check_attractor(interval)


def test_check_conjugacy():
    model = Autoparametric()
    testing.check_conjugacy(Shear(), PHI, Shear().conjugate(PHI))
    testing.check_conjugacy(model.J.inverted(), model.discretize(0.01))
    with pytest.raises(AssertionError, match="h⁻¹"):
        testing.check_conjugacy(broken(Shear, inverse=Shear.forward), PHI)
    with pytest.raises(AssertionError, match="ignores ω"):
        testing.check_conjugacy(broken(Shear, deterministic=True), PHI)
    with pytest.raises(AssertionError, match="ψ"):
        testing.check_conjugacy(Shear(), PHI, PHI)


def test_check_attractor():
    @attrs.frozen
    class Claimed(rds.RandomAttractor):
        points: object
        cocycle = MultiplicativePitchfork().discretize(0.001)

        def __call__(self, omega):
            return self.points(omega)

    true, chaotic = MultiplicativePitchfork().attractor(), Autoparametric().discretize(0.01)
    cloud = rds.PullbackAttractor(chaotic, Autoparametric().box, points=2000, time=50)
    testing.check_attractor(cloud)
    testing.check_attractor(Claimed(true), examples=1)
    for law, claim in {
        "⊂": Claimed(lambda omega: np.linspace(-1, 1, 1000)[:, None]),
        "attracts": Claimed(lambda omega: [[0]]),
    }.items():
        with pytest.raises(AssertionError, match=law):
            testing.check_attractor(claim)
    unshifted = broken(
        rds.RandomAttractor, cocycle=chaotic, __call__=lambda *_: cloud(PHI.base.sample())
    )
    with pytest.raises(AssertionError, match="⊂"):
        testing.check_attractor(unshifted)


@given(
    omega=testing.samples(PHI.base),
    times=st.tuples(*[testing.times(PHI)] * 2),
    x=testing.states(PHI.space),
)
def test_the_strategies_give_valid_input(omega, times, x):
    s, t = times
    assert (PHI(t + s, omega, x) == PHI(t, PHI.base.shift(s, omega), PHI(s, omega, x))).all()
