import functools

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import Duffing, Shear, sde
from rds.models import Autoparametric

PHI = Duffing().discretize(0.01)
OMEGA, X = PHI.base.sample(1), np.array([[0.3, -1.0], [2.0, 0.5]])


class Swap(rds.TracedConjugacy):
    domain = rds.Space("q", "p")

    def transform(self, x):
        return [np.sinh(x[1]), x[0]]

    def untransform(self, y):
        return [y[1], np.arcsinh(y[0])]


SWAP = Swap()


def test_composition_applies_the_right_one_first():
    h, g = Shear(), Swap()
    assert_allclose((h @ g).forward(OMEGA, X), h.forward(OMEGA, g.forward(OMEGA, X)))
    assert_allclose((h @ g).inverse(OMEGA, (h @ g).forward(OMEGA, X)), X)
    numeric = rds.Conjugacy.jacobian(h @ g, OMEGA, X)
    assert_allclose((h @ g).jacobian(OMEGA, X), numeric, atol=1e-8)


def test_inverse_undoes_maps_jacobians_and_cocycles():
    h = Shear() @ Swap()
    back = h.inverted()
    assert back.inverted() is h
    assert_allclose(back.forward(OMEGA, h.forward(OMEGA, X)), X)
    product = back.jacobian(OMEGA, h.forward(OMEGA, X)) @ h.jacobian(OMEGA, X)
    assert_allclose(product, [np.eye(2)] * 2, atol=1e-8)
    assert_allclose(back.conjugate(h.conjugate(PHI))(1, OMEGA, X), PHI(1, OMEGA, X), atol=1e-12)


def test_a_carried_attractor_belongs_to_the_conjugated_cocycle():
    attractor = rds.PullbackAttractor(PHI, rds.Box(-1, 1), points=50, time=3)
    carried = Shear().carry(attractor)
    assert_allclose(carried(OMEGA).points, Shear().forward(OMEGA, attractor(OMEGA).points))
    start = Shear().forward(PHI.base.shift(-3, OMEGA), rds.Box(-1, 1).sample(PHI.space, 50))
    assert_allclose(carried.cocycle.pullback(3, OMEGA, start), carried(OMEGA).points, atol=1e-11)


def test_mismatched_spaces_are_refused():
    model = Autoparametric()
    with pytest.raises(ValueError, match="inverted"):
        model.J.conjugate(model.discretize(0.01))
    with pytest.raises(ValueError, match="inverted"):
        model.J @ model.J


@attrs.define
class Scale(rds.TracedConjugacy):
    factors: np.ndarray
    domain = rds.Space("q", "p")

    def transform(self, x):
        return self.factors * x

    def untransform(self, y):
        return y / self.factors


def test_an_inverse_cancels_by_value_and_only_then():
    def scale(second):
        return Scale(np.array([1.0, second]))

    psi = scale(2).conjugate(PHI)
    assert scale(2).inverted().conjugate(psi) is PHI
    assert scale(2).conjugate(scale(2).inverted().conjugate(PHI)) is PHI
    assert (scale(2) @ SWAP).inverted().conjugate((scale(2) @ SWAP).conjugate(PHI)) is PHI
    other = scale(4).inverted().conjugate(psi)
    assert_allclose(other(1, OMEGA, X), PHI(1, OMEGA, X * [1, 2]) / [1, 2])
    assert scale(2).conjugate(psi) is not PHI


def test_a_conjugacy_follows_its_fields_and_a_cocycle_keeps_those_that_it_was_made_with():
    h = Scale(np.array([1.0, 2.0]))
    psi = h.conjugate(PHI)
    assert_allclose(h.forward(OMEGA, X), X * [1, 2])
    h.factors = np.array([1.0, 3.0])
    assert_allclose(h.inverse(OMEGA, h.forward(OMEGA, X)), X)
    h.factors[1] = 5
    assert_allclose(h.forward(OMEGA, X), X * [1, 5])
    assert_allclose(psi(1, OMEGA, X), PHI(1, OMEGA, X / [1, 2]) * [1, 2])
    assert h.inverted().conjugate(psi) is not PHI


class PlainScale(rds.TracedConjugacy):
    __slots__ = ("factors", "unused")
    domain = rds.Space("q", "p")
    transform, untransform = Scale.transform, Scale.untransform

    def __init__(self, factors):
        self.factors = factors


def test_parameters_in_slots_tell_conjugacies_apart():
    psi = PlainScale(2.0).conjugate(PHI)
    assert PlainScale(2.0).inverted().conjugate(psi) is PHI
    other = PlainScale(4.0).inverted().conjugate(psi)
    assert_allclose(other(1, OMEGA, X), PHI(1, OMEGA, 2 * X) / 2)


def test_a_conjugacy_and_its_model_may_refer_to_each_other():
    model, h = sde(lambda x: -x), PlainScale(2.0)
    model._conjugacy, h._model = h, model
    assert_allclose(h.inverse(OMEGA, h.forward(OMEGA, X)), X)
    assert h.inverted().conjugate(h.conjugate(PHI)) is PHI


def test_a_conjugacy_that_caches_or_holds_nan_is_traced_once():
    calls = []

    class Lazy(rds.TracedConjugacy):
        domain, untransform = Scale.domain, Scale.untransform

        @functools.cached_property
        def factors(self):
            return np.array([1.0, 2.0])

        def transform(self, x):
            calls.append(x)
            return self.factors * x

    h = Lazy()
    h._measurements = np.array([1.0, np.nan])
    h.forward(OMEGA, X)
    calls.clear()
    assert_allclose(h.forward(OMEGA, X), X * [1, 2])
    assert not calls


def test_a_users_own_inverted_cancels():
    class Unshear(Shear):
        forward, inverse = Shear.inverse, Shear.forward

        def inverted(self):
            return h

    h = Shear()
    assert Unshear().conjugate(h.conjugate(PHI)) is PHI


def test_another_step_puts_every_factor_of_a_conjugacy_on_its_grid():
    model = Duffing()
    h = model.ou_conjugacy(1.0) @ model.ou_conjugacy(3.0).inverted()

    def offset(omega):
        slow, fast = (rds.StationaryOU(1, alpha, step=0.1)(omega) for alpha in (1.0, 3.0))
        return (fast - slow) * [0, model.sigma]

    expected = model.flow(0.1)(1, OMEGA, X - offset(OMEGA)) + offset(PHI.base.shift(1, OMEGA))
    assert_allclose(h.conjugate(model.flow()).with_step(0.1)(1, OMEGA, X), expected, atol=1e-12)
