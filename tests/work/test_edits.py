"""A store refuses whatever may change its results, and nothing that is only spelled otherwise."""

import contextlib
import copy
import dataclasses
import functools
import pickle
import sqlite3
import subprocess
import sys

import attrs
import numpy as np
import pytest

import rds
from rds import errors

GRID = {"a": [1.0, 2.0]}


@pytest.fixture(autouse=True)
def serial():
    with rds.use_threads(1), errors.collected():
        yield


class Decay(rds.ItoSDE):
    space = rds.Space("x")

    def drift(self, x):
        return -self.rate() * x

    def diffusion(self, x):
        return [[1]]


class Private(Decay):
    def __init__(self, a=1.0, k=1.0):
        self.a, self._k = a, k

    k = property(lambda self: self._k)

    def rate(self):
        return self.a * self.k


class Mangled(Private):
    def __init__(self, a=1.0, k=1.0):
        self.a, self.__table = a, {"k": np.array([k])}

    k = property(lambda self: self.__table["k"][0])


class Slotted(Private):
    __slots__ = ("_k",)


class Spring:
    @functools.cached_property
    def k(self):
        return 1.0


@attrs.define
class SlottedSpring:
    @functools.cached_property
    def k(self):
        return 1.0


@dataclasses.dataclass
class Holder(Decay):
    a: float = 1.0
    spring: object = None

    def rate(self):
        return self.a * self.spring.k


@attrs.define
class Cached(Decay):
    a: float = 1.0

    @functools.cached_property
    def k(self):
        return 1.0

    def rate(self):
        return self.a * self.k


def by_hand(owner, k):
    owner.k = k
    return owner


MODELS = {
    "private": lambda k: Private(k=k),
    "mangled": lambda k: Mangled(k=k),
    "in a slot": lambda k: Slotted(k=k),
    "a helper's cache": lambda k: Holder(spring=by_hand(Spring(), k)),
    "a helper's cache in a slot": lambda k: Holder(spring=by_hand(SlottedSpring(), k)),
    "its own cache": lambda k: by_hand(Cached(), k),
}


def mean(phi, store, x0=0, **options):
    options = {"time": 1, "paths": 2, "whole_error": False} | options
    return rds.stationary_mean(phi, x0, "x", store=store, **options).value


@pytest.mark.parametrize("name", MODELS)
def test_an_edit_is_refused(name, tmp_path):
    def study(k):
        return rds.sweep(
            lambda model: model.rate(), MODELS[name](k), GRID, store=tmp_path / "cells"
        )

    assert study(3.0)["value"].values.tolist() == study(3.0)["value"].values.tolist() == [3, 6]
    for other in (1.0, 4.0):
        with pytest.raises(ValueError, match="other settings"):
            study(other)


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.parametrize("name", ["private", "mangled", "in a slot", "a helper's cache"])
def test_checkpoints_refuse_it_too(name, backend, tmp_path):
    def run(k):
        return mean(MODELS[name](k).discretize(0.1, backend=backend), tmp_path)

    assert run(3.0) == run(3.0)
    with pytest.raises(ValueError, match="other settings"):
        run(4.0)


@pytest.mark.parametrize("kind", [Spring, SlottedSpring])
def test_a_cache_that_the_analysis_fills_is_no_edit(kind, tmp_path):
    def study():
        return rds.sweep(lambda m: m.a * spring.k, Private(), GRID, store=tmp_path)["value"].sum()

    spring = kind()
    assert study() == study() == 3
    spring.k = 2.0
    with pytest.raises(ValueError, match=r"spring in the analysis\.k: absent then, 2\.0 now"):
        study()


@pytest.mark.parametrize("own", [False, True])
def test_a_store_draws_no_random_numbers(own, tmp_path):
    def next_draw(store):
        np.random.seed(0)  # noqa: NPY002
        generator = np.random.default_rng(0) if own else np.random

        class Random:
            k = functools.cached_property(lambda self: generator.random())

        (spring := Random()).k  # noqa: B018
        rds.sweep(lambda m: spring.k, Private(), GRID, store=store)
        return generator.random()

    assert next_draw(tmp_path) == next_draw(None)


@attrs.frozen
class Weighted(Decay):
    a: float = 1.0
    weights: object = (1.0, 2.0)

    def rate(self):
        return self.a * self.weights[1]


def records(folder):
    with contextlib.closing(sqlite3.connect(folder / "cells.sqlite")) as db:
        return set(db.execute("SELECT key, checksum FROM outcomes WHERE key != 'result'"))


@pytest.mark.parametrize("backend", ["vector", "python"])
def test_checkpoints_read_numbers_by_value(backend, tmp_path, monkeypatch):
    def run(model, step=1, x0=-1, **options):
        return mean(model.discretize(step, backend=backend), tmp_path, x0, time=20, **options)

    monkeypatch.setattr("rds.work.moves.pieces._SLIGHT", 0)
    monkeypatch.setattr("rds.work.checkpoints._FREE_SECONDS", np.inf)
    weights = [0.25, 0.5]
    expected, before = run(Weighted(1, weights), seed=3, transient=2), records(tmp_path)
    for x0 in (-1.0, [-1], (-1.0,), np.array([-1]), np.float64(-1)):
        options = {"paths": np.int64(2), "seed": np.uint8(3), "transient": 2.0}
        assert run(Weighted(1.0, [*weights]), 1.0, x0, **options) == expected
    assert records(tmp_path) == before
    with pytest.raises(ValueError, match="x0: -1 then, 1 now"):
        run(Weighted(1, weights), x0=1, seed=3, transient=2)


def test_an_attractor_and_its_noise_are_read_by_value(tmp_path):
    def film(number, whole, times):
        phi = Weighted().discretize(0.1)
        attractor = rds.PullbackAttractor(phi, rds.Box(-number, number), whole, number)
        omega = phi.base.shift(number, phi.base.sample(whole))
        return rds.film(attractor, omega, times, store=tmp_path).points.tolist()

    assert film(2, 9, [0, 1]) == film(2.0, np.int64(9), np.arange(2.0))


def test_large_seeds_are_told_apart(tmp_path):
    mean(Weighted().discretize(0.1), tmp_path, seed=2**62)
    with pytest.raises(ValueError, match="seed"):
        mean(Weighted().discretize(0.1), tmp_path, seed=2**62 + 1)


def test_a_sweep_reads_parameters_by_value_but_not_an_arrays_type(tmp_path):
    def study(weights, count):
        def analysis(model):
            return np.full_like(model.weights, 0.5).sum() * count

        return rds.sweep(analysis, Weighted(weights=weights), GRID, store=tmp_path)

    for count in 4, np.int64(4):
        assert (study(np.array([1.0, 2.0]), count)["value"] == 4).all()
    for other in np.array([1, 2]), [1.0, 2.0]:
        with pytest.raises(ValueError, match="weights"):
            study(other, 4)


SCRIPT = """
import copy, dataclasses, functools, pickle, sys, attrs, rds

def equations(decorate, derived):
    class Model(rds.ItoSDE):
        a: float = 1.0
        names: frozenset = frozenset("abcdefgh")
        space = rds.Space("x")
        twice = derived(lambda self: 2 * self.a)
        def drift(self, x): return -self.twice * x
    return decorate(Model)

def analysis(model):
    print("computed")
    return model.twice

kinds = [
    equations(attrs.frozen, property),
    equations(attrs.define(order=True), functools.cached_property),
    equations(attrs.frozen(slots=False, cache_hash=True), property),
    equations(dataclasses.dataclass, property),
]
for number, kind in enumerate(kinds):
    model = kind()
    if sys.argv[1] == "copied":
        model = pickle.loads(pickle.dumps(copy.deepcopy(model)))
    with rds.use_threads(1):
        rds.sweep(analysis, model, {"a": [1]}, store=f"cells{number}")
    phi = model.discretize(0.1, backend="python")
    rds.finite_time_exponents(phi, 1, time=1, paths=2, store=f"run{number}")
"""


@pytest.mark.slow
def test_a_script_may_copy_or_unpickle_its_model(tmp_path):
    def printed(how):
        return subprocess.check_output([sys.executable, "-c", SCRIPT, how], cwd=tmp_path).split()

    assert len(printed("copied")) == 4
    assert not printed("as made")


RATE = 1.0


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_does_not_hide_a_later_edit(copied, monkeypatch):
    class Local(Decay):
        def rate(self):
            return RATE

    model = copied(Local())
    monkeypatch.setitem(globals(), "RATE", 5.0)
    assert model.rate() == Local().rate() == 5
