"""Every back end reads a model as Python does: its caches, its labelled results and its numbers."""

import collections
import dataclasses
import functools
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rds
from rds._support import parameters

BACKENDS = pytest.mark.parametrize(
    "backend", ["vector", "python", pytest.param("numba", marks=pytest.mark.slow)]
)
KINDS = pytest.mark.parametrize(
    "decorate",
    [attrs.frozen, attrs.define, dataclasses.dataclass, lambda kind: kind],
    ids=["frozen", "define", "dataclass", "plain"],
)
Swapped = collections.namedtuple("Swapped", "y x")
Rates = collections.namedtuple("Rates", "dy dx")
Unrelated = collections.namedtuple("Unrelated", "first second")
LABELLED = {
    "dict": lambda x, y: {"y": y, "x": x},
    "namedtuple": lambda x, y: Swapped(y, x),
    "rates": lambda x, y: Rates(y, x),
    "unrelated": Unrelated,
    "Series": lambda x, y: pd.Series([y, x], index=["y", "x"]),
    "DataArray": lambda x, y: xr.DataArray(np.array([y, x]), {"name": ["y", "x"]}),
}


def one_step(model, backend, x):
    phi = model.discretize(0.5, "euler", backend=backend)
    return phi(0.5, phi.base.sample(0), x)


def image(step, backend, x, t=0):
    kind = type("Map", (rds.RandomMap,), {"space": rds.Space("x", "y"), "noise": [], "step": step})
    phi = kind().cocycle(backend=backend)
    return phi(1, phi.base.shift(t, phi.base.sample(0)), x)


def with_caches(decorate):
    """Return a model whose rate is 1 × 1 if computed, and 2 × 3 as it has been set."""

    @decorate
    class Helper:
        size: float = 1.0

        @functools.cached_property
        def factor(self):
            return self.size

    own = Helper()

    @decorate
    class Decay(rds.ItoSDE):
        a: float = 1.0
        b: float = 0.0
        helpers: tuple = (own,)
        space = rds.Space("x")

        @functools.cached_property
        def rate(self):
            return self.a

        def drift(self, x):
            return self.b - self.rate * self.helpers[0].factor * x

    object.__setattr__(model := Decay(), "rate", 2.0)
    object.__setattr__(own, "factor", 3.0)
    return model


@BACKENDS
@KINDS
def test_a_cached_property_that_was_set_by_hand_counts(decorate, backend):
    assert_allclose(one_step(with_caches(decorate), backend, [1]), [-2])


@pytest.mark.slow
def test_it_counts_in_the_cells_of_a_sweep_and_in_other_processes():
    # A worker cannot import this file, so the analysis uses none of its functions.
    def analysis(cell):
        phi = cell.discretize(0.5, "euler", backend="python")
        return phi(0.5, phi.base.sample(0), [1])[0]

    model = with_caches(attrs.frozen)
    found = rds.sweep(analysis, model, {"b": [0.0, 2.0]})
    assert_allclose(found["value"], [-2, -1])
    for clone in pickle.loads(parameters.pickled(model)), parameters.deep_copy(model, {}):
        assert clone.drift(1.0) == -6


@BACKENDS
@pytest.mark.parametrize("label", LABELLED.values(), ids=LABELLED)
def test_a_labelled_result_is_read_by_name(label, backend):
    def step(self, x):
        return label(x[0] + 1, 2 * x[1] if x[1] > 0 else x[1])

    assert_allclose(image(step, backend, [1, 5]), [2, 10])


@BACKENDS
def test_the_rows_of_a_diffusion_and_of_a_mechanical_model_are_read_by_name(backend):
    class Plain(rds.MechanicalSDE):
        configuration = rds.Space("x", "y")

        def mass(self, q):
            return [[1, 0.1], [0.2, 3]]

        def force(self, q, v):
            return [-q[0], -4 * q[1]]

        def noise(self, q):
            return [[1], [2]]

    class Named(Plain):
        def mass(self, q):
            return pd.DataFrame([[3, 0.2], [0.1, 1]], ["y", "x"], ["y", "x"])

        def force(self, q, v):
            return Swapped(-4 * q[1], -q[0])

        def noise(self, q):
            return {"y": [2], "x": [1]}

    class Kicked(rds.ItoSDE):
        space = rds.Space("x", "y")

        def drift(self, x):
            return 0 * x

        def diffusion(self, x):
            return pd.DataFrame({"kick": [1.0, 0.0]}, ["y", "x"])

    assert_allclose(*(one_step(kind(), backend, [1, 2, 3, 4]) for kind in (Named, Plain)))
    assert (one_step(Kicked(), backend, [0, 0]) != 0).tolist() == [False, True]


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.parametrize("result", [{"x": 1.0}, {"a": 1, "b": 2}, pd.Series({"y": 1, "z": 2})])
def test_labels_that_do_not_fit_are_refused(result, backend):
    with pytest.raises((rds.TraceError, ValueError), match="Name each coordinate once"):
        image(lambda self, x: result, backend, [0, 0])


@BACKENDS
def test_comparisons_of_the_time_count(backend):
    def step(self, x, t):
        return [(t > 1) + (t > 2), (2 * t > 1) + (t > 9)]

    assert_allclose(image(step, backend, [0, 0], t=3), [2, 1])


def test_the_python_back_end_may_divide_by_a_time_of_zero():
    def step(self, x, t):
        with np.errstate(divide="ignore"):
            return np.where(t > 0, x * (1 / t), x)

    assert_allclose(image(step, "python", [1, 2]), [1, 2])


def test_a_tilde_on_a_comparison_of_the_time_is_refused():
    with pytest.raises(rds.TraceError, match="logical_not"):
        image(lambda self, x, t: x * ~(t > 1), "python", [1, 2])
    assert_allclose(image(lambda self, x, t: t * ~(x > 1), "python", [1, 2], t=3), [3, 0])


@BACKENDS
def test_a_mask_meets_the_last_bit_of_an_integer(backend):
    def step(self, x):
        return ((x > 0) & 3) + 10 * (2 & (x > 0)) + 100 * ((x > 0) & np.array([5, 4]))

    assert_allclose(image(step, backend, [[1, 1], [-1, -1]]), [[101, 1], [0, 0]])


@BACKENDS
def test_a_model_may_hold_itself(backend):
    class Member(rds.ItoSDE):
        space = rds.Space("x")

        def __init__(self):
            self.rate, self.group = 3.0, [self]

        def drift(self, x):
            return -self.group[0].rate * x

    assert_allclose(one_step(Member(), backend, [1]), [-0.5])


@BACKENDS
def test_an_event_reads_labels_and_the_time_as_other_methods_do(backend):
    class Rising(rds.ItoSDE):
        space = rds.Space("x", "y")

        def drift(self, x):
            return [1, 0]

        @rds.event
        def top(self, x, t):
            return x[0] - 1, Swapped((t > -1) + (t > -2), -5)

    assert_allclose(one_step(Rising(), backend, [0.75, 0]), [-4.75, 2], atol=1e-6)


def test_the_formulas_of_a_conjugacy_are_read_by_name():
    class Stretch(rds.TracedConjugacy):
        domain, codomain = rds.Space("x", "y"), rds.Space("u", "v")

        def transform(self, x):
            return {"v": 2 * x[1], "u": x[0]}

        def untransform(self, y):
            return Swapped(y[1] / 2, y[0])

    omega = rds.WienerShift().sample(0)
    assert_allclose(Stretch().forward(omega, [1, 3]), [1, 6])
    assert_allclose(Stretch().inverse(omega, [1, 6]), [1, 3])


def test_an_unused_time_may_have_an_underscore():
    model = type("Decay", (rds.ItoSDE,), {"space": rds.Space("x"), "drift": lambda _, x, _t: -x})
    phi = model().discretize(0.01)
    assert phi(1, phi.base.sample(), 1)[0] == pytest.approx(np.exp(-1), rel=1e-4)
