"""A family's cocycle against those of its members, each made alone."""

import dataclasses
import math
import pickle

import attrs
import numpy as np
import pytest

import rds
from rds import models


@attrs.frozen
class Duffing(rds.ItoSDE):
    damping: float = 0.25
    sigma: float = 0.5
    power: int = 3
    space = rds.Space("q", "p")

    def drift(self, x):
        q, p = x
        return [p, q - q**self.power - self.damping * p]

    def diffusion(self, x):
        return [[0], [self.sigma]]


class Line(rds.ItoSDE):
    space = rds.Space("x")

    def __init__(self, a=1.0):
        self.a = a

    def drift(self, x):
        return -self.a * x

    def diffusion(self, x):
        return [[1]]


class UsesMath(Line):
    def diffusion(self, x):
        return [[math.sqrt(2 * self.a) * math.exp(-self.a)]]


class Asks(Line):
    def drift(self, x):
        return -x if 0.55 < self.a < 0.65 else -self.a * x**3


class Counts(Line):
    def drift(self, x):
        return -sum(x for _ in range(int(4 * self.a)))


class Derives(Line):
    def __init__(self, a=1.0):
        self.a, self.rate = float(a), math.cos(a) + 2

    def drift(self, x):
        return -self.rate * x


class Hides(Line):
    def __init__(self, a=1.0):
        self.a, self._rate = a, 3.0 if 0.55 < a < 0.65 else 1.0

    def drift(self, x):
        return -self._rate * x


class Captures(Line):
    def __init__(self, a=1.0):
        self.a, self._force = a, lambda x: -a * x

    def drift(self, x):
        return self._force(x)


class Jumps(Line):
    @property
    def base(self):
        return rds.PoissonShift(10 * self.a)


class Walled(Line):
    @property
    def space(self):
        return rds.Space(rds.Interval("x", low=-self.a))


class Forced(Line):
    def drift(self, x, t):
        return -x + self.a * np.interp(t, [0, 1, 9], [0, 2, 1]) + np.sin(self.a * t)


class Switches(Line):
    def drift(self, x):
        return -x - self.a * np.sign(x - 2)


@dataclasses.dataclass
class Logistic(rds.RandomMap):
    r: float = 3.7
    spread: float = 0.01
    space = rds.Space("x")
    noise = rds.Uniform(-1, 1)

    def step(self, x, draw):
        return (self.r + self.spread * draw) * x * (1 - x)


VALUES = [0.3, 0.4, 0.6, 0.7, 0.9, 1.0, 1.2]


def alone(family, make, action):
    return np.array([action(make(member)) for member in family])


def at_a_step(model):
    return model.discretize(0.01)


def end_of(phi, x=0.5):
    return phi(2, phi.base.sample(3), np.full(phi.space.dim, x))


@pytest.mark.parametrize("count", [1, 3, 40, 300])
def test_each_row_has_the_bits_of_its_member_alone(count):
    dampings, sigmas = np.linspace(0.1, 1, count), np.linspace(2, 0.5, count)
    family = rds.Family(Duffing(), damping=dampings, sigma=sigmas)
    phi = at_a_step(family)
    omega, x = phi.base.samples(count, 1), np.random.default_rng(0).normal(size=(count, 2))
    ends, jacobians = phi(5, omega, x), phi.jacobian(1, omega[0], x)
    orbit = phi.orbit([0, 1, 5], omega, x)
    assert len(phi.groups) == 1
    assert np.array_equal(orbit["damping"], dampings)
    assert np.array_equal(orbit[-1], ends)
    for row in {0, count // 2, count - 1}:
        own = at_a_step(Duffing(dampings[row], sigmas[row]))
        assert np.array_equal(ends[row], own(5, omega[row], x[row]))
        assert np.array_equal(jacobians[row], own.jacobian(1, omega[0], x[row]))


@pytest.mark.parametrize(
    ("kind", "groups"),
    [
        (Line, 1),
        (UsesMath, 1),
        (Derives, 1),
        (Forced, 1),
        (Switches, 1),
        (Asks, 3),
        (Hides, 2),
        (Counts, None),
        (Captures, 7),
        (Jumps, 7),
        (Walled, 7),
    ],
)
def test_no_way_of_using_a_parameter_holds_it_fixed(kind, groups):
    family = rds.Family(kind(), a=VALUES)
    phi = at_a_step(family)
    assert np.allclose(end_of(phi), alone(family, at_a_step, end_of), rtol=1e-12, atol=1e-14)
    assert groups in (None, len(phi.groups))


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (Duffing(), {"power": [3, 5, 3], "damping": [0.1, 0.2, 0.3]}),
        (models.Autoparametric(), {"sigma": [0, 1, 2], "zeta2": [0.1, 0.2, 0.3]}),
        (models.Autoparametric(), {"gamma": [0.1, 0.2, 0.2], "sigma": [0.5, 1, 2]}),
        (models.IntegrateAndFire(), {"sigma": [0.5, 1, 2]}),
        (models.LogisticPopulation(), {"sigma": [0.1, 0.5, 1]}),
        (models.Lorenz96(), {"sigma": [0.1, 0.5]}),
    ],
)
def test_members_of_the_gallery_move_as_they_do_alone(model, values):
    family = rds.Family(model, **values)
    assert np.array_equal(end_of(at_a_step(family)), alone(family, at_a_step, end_of))


@pytest.mark.parametrize(
    "make",
    [
        lambda model: model.flow(0.01),
        lambda model: model.discretize(0.01, "implicit"),
        lambda model: model.discretize(0.1, "adaptive"),
        lambda model: model.discretize(0.01, dtype=np.float32),
        lambda model: model.discretize(0.1, backend="python"),
        lambda model: model.discretize(0.02).with_step(0.01),
        lambda model: pickle.loads(pickle.dumps(model.discretize(0.01))),
    ],
)
def test_every_kind_of_cocycle(make):
    family = rds.Family(Duffing(), damping=[0.0, 0.5, 1.0])
    assert np.array_equal(end_of(make(family)), alone(family, make, end_of))


def test_a_zero_that_changes_the_default_scheme_gets_that_scheme():
    @attrs.frozen
    class Turning(rds.StratonovichSDE):
        damping: float = 0.0
        space = rds.Space("x", "y")

        def drift(self, x):
            return [-x[1] - self.damping * x[0], x[0]]

        def diffusion(self, x):
            return [[-x[1]], [x[0]]]

    family = rds.Family(Turning(), damping=[-0.2, -0.1, 0, 0.1, 0.2])
    assert len({at_a_step(member).describe()["scheme"] for member in family}) == 2
    assert np.array_equal(end_of(at_a_step(family)), alone(family, at_a_step, end_of))
    assert len(at_a_step(family).groups) == 2


def test_a_member_that_diverges_is_named_or_nan():
    family = rds.Family(Logistic(), r=[3.2, 4.5, 3.9])
    phi = family.cocycle()
    omega = phi.base.sample(0)
    with pytest.raises(rds.DivergenceError, match=r"member 1 \(r=4.5\)") as caught:
        phi(100, omega, 0.4)
    assert caught.value.point == 1
    ends = phi(100, omega, np.array([[np.nan], [0.4], [0.4]]), diverged="nan")
    assert np.isnan(ends[:2]).all()
    assert ends[2] == family[2].cocycle()(100, omega, 0.4)


def test_a_run_of_several_groups_forks_and_resumes():
    phi = at_a_step(rds.Family(Asks(), a=VALUES))
    run = phi.start_run(phi.base.samples(7), 0.5, [[1]])
    run.advance(1)
    saved, fork = run.state, run.fork()
    growth = run.stretch(3)
    run.state = saved
    assert np.array_equal(run.stretch(3), growth)
    assert np.array_equal(fork.stretch(3), growth)
    assert growth[2] == pytest.approx(-3)


def test_attributes_of_a_family():
    family = rds.Family(Derives(), a=[0, np.pi])
    assert np.array_equal(family.a, [0, np.pi])
    assert np.array_equal(family.rate, [3, 1])
    assert isinstance(family.box, rds.Box)
    assert [member.a for member in family[::-1]] == [np.pi, 0]
    assert np.allclose(family.drift(np.ones(1)), [[-3], [-1]])
    assert rds.Family(Duffing(), damping=[1, 2]).sigma == 0.5
    with pytest.raises(AttributeError, match="rates"):
        family.rates  # noqa: B018


@pytest.mark.parametrize(
    ("values", "kind", "words"),
    [
        ({"damping": [1, 2], "sigma": [1]}, ValueError, "damping has 2, sigma has 1"),
        ({"dampng": [1, 2]}, ValueError, "Did you mean 'damping'"),
        ({"damping": [1, np.nan]}, ValueError, r"must be finite.*\[1\]"),
        ({"damping": [1, None]}, TypeError, "real number"),
        ({"damping": []}, ValueError, "at least one"),
        ({"damping": 1}, TypeError, "must be a list"),
        ({}, TypeError, "values of a parameter"),
    ],
)
def test_bad_values_are_refused(values, kind, words):
    with pytest.raises(kind, match=words):
        rds.Family(Duffing(), **values)


def test_a_member_that_the_constructor_refuses_is_refused():
    with pytest.raises(ValueError, match="gamma") as caught:
        rds.Family(models.Autoparametric(), gamma=[0.1, 7, 0.2])
    assert "member 1" in caught.value.__notes__[0]


def test_a_call_needs_a_row_for_each_member():
    phi = at_a_step(rds.Family(Line(), a=[1, 2, 3]))
    with pytest.raises(ValueError, match="3 members, but x has 2 rows"):
        phi(1, phi.base.sample(), [[1], [2]])
    with pytest.raises(ValueError, match="3 members, but there are 2 samples"):
        phi(1, phi.base.samples(2), [1])


@pytest.mark.parametrize("base", [rds.WienerShift(), rds.WienerShift(0) * rds.PoissonShift(5)])
def test_many_rows_in_turn_under_each_path_move_as_they_do_alone(base):
    model = type("Driven", (Line,), {"base": base, "drift": lambda self, x: -self.a * x})
    paths, rates = np.repeat([2, 0, 1], [150, 2100, 130]), np.linspace(1, 2, 2380)
    omega = base.samples(3)[paths]
    ends = at_a_step(rds.Family(model(), a=rates))(1, omega, 0.5)
    for row in 0, 149, 150, 2249, 2250, 2379:
        assert ends[row] == at_a_step(model(rates[row]))(1, omega[row], 0.5)
