"""A cocycle keeps the values that its model read when it was made, on every back end."""

import functools
import pickle
import sys
import threading
import types

import attrs
import numpy as np
import pandas as pd
import pytest

import rds

SOURCE = """
import functools, types
import attrs, numpy as np, pandas as pd, rds
import settings

RATE, RATES, TABLE = 1.0, np.ones(2), {"rate": [1.0]}
SPACE, SERIES = types.SimpleNamespace(rate=1.0), pd.Series({"rate": 1.0})

def helper(depth=1):
    return helper(depth - 1) if depth else RATE

def enclosing():
    rate = 1.0
    def read(depth=1):
        return read(depth - 1) if depth else rate
    def write():
        nonlocal rate
        rate = 2.0
    return read, write

read, write = enclosing()
bound, vectorized = functools.partial(np.dot, RATES), np.vectorize(lambda x: RATE * x)

class Part:
    __slots__ = ("own",)
    shared = 1.0
    def __init__(self):
        self.own = 1.0
    def __call__(self):
        return self.own * self.shared * Part.shared * RATE

class Base:
    rate = 1.0
    def __init_subclass__(cls, *, needed):
        pass
    def product(self):
        return self.rate * RATE

class Rates(Base, needed=True):
    space = rds.Space("x")
    def __init__(self):
        self.part, self.table, self.function = Part(), {"rate": np.ones(1)}, helper
        self.table["owner"] = self
    @property
    def derived(self):
        return RATES[1] * self.table["rate"][0]
    @staticmethod
    def static():
        return TABLE["rate"][0] * SPACE.rate * SERIES["rate"]
    def product(self):
        others = read() * bound([1, 0]) * vectorized(1) * settings.rate * settings.read()
        own = self.part() * self.derived * self.static() * self.function()
        return super().product() * others * own

class SDE(Rates, rds.ItoSDE, needed=True):
    def drift(self, x):
        return -self.product() * x
    def diffusion(self, x):
        return [[self.product()]]
    @rds.event
    def kick(self, x, t):
        return t - 0.055, x + self.product()

class Map(Rates, rds.RandomMap, needed=True):
    def step(self, x):
        return x * self.product() / 2

class ODE(Rates, rds.RandomODE, needed=True):
    def field(self, x, z):
        return z - self.product() * x

class Euler(rds.Scheme):
    name, orders = "own", {"general": 0.5}
    def step(self, sde, x, h):
        return x + RATE * sde.drift(x, h.t) * h.dt + sde.diffusion(x, h.t) @ h.dW
"""
CHANGES = """
RATE = 2.0; RATES[:] = 2; TABLE["rate"][0] = SPACE.rate = SERIES["rate"] = 2.0; write()
Part.shared = Base.rate = Rates.rate = settings.rate = settings.values[0] = 2.0
model.part.own = model.table["rate"][0] = 2.0; Base.product = helper = None
"""
MAKERS = {
    "SDE": lambda model, script, backend: model.discretize(0.01, script.Euler(), backend=backend),
    "Map": lambda model, script, backend: model.cocycle(backend=backend),
    "ODE": lambda model, script, backend: model.flow(0.01, backend=backend),
}


def module(monkeypatch, name, source):
    monkeypatch.setitem(sys.modules, name, made := types.ModuleType(name))
    exec(source, vars(made))
    return made


@pytest.mark.parametrize("backend", ["python", "vector"])
@pytest.mark.parametrize("kind", MAKERS)
def test_later_changes_do_not_reach_a_cocycle(kind, backend, monkeypatch):
    module(monkeypatch, "settings", "rate, values = 1.0, [1.0]\nread = lambda: values[0]")
    script = module(monkeypatch, "script", SOURCE)
    script.model = model = getattr(script, kind)()
    phi = MAKERS[kind](model, script, backend)
    omega, time = phi.base.sample(1), 10 * (phi.step or 1)
    before = MAKERS[kind](model, script, "vector")(time, omega, [1])
    exec(CHANGES, vars(script))
    for each in phi, pickle.loads(pickle.dumps(phi)):
        assert each(time, omega, [1]) == pytest.approx(before, rel=1e-12)


LOCK, GAIN = threading.Lock(), [1.0]


@functools.cache
def cached(x):
    return GAIN[0] * x


@attrs.frozen
class Locked(rds.RandomMap):
    table: pd.Series = attrs.field(factory=lambda: pd.Series([0.5]))

    space = rds.Space("x")

    def step(self, x):
        with LOCK:
            return [cached(float(x[0])) * self.table[0]]


def test_what_cannot_be_copied_is_shared():
    phi = (model := Locked()).cocycle(backend="python")
    model.table[0] = 3
    GAIN[0] = 7
    try:
        assert np.array_equal(phi(2, phi.base.sample(), [8]), [2])
    finally:
        GAIN[0] = 1.0
    assert phi.describe()["model"] == "Locked"


@pytest.mark.parametrize("held", ["1", "threading.Lock()", "ctypes.pointer(ctypes.c_int(1))"])
def test_a_model_of_a_module_pickles_whatever_the_module_holds(held, monkeypatch):
    source = f"""
import ctypes, functools, threading, rds
class Wrapper:
    def __init__(self):
        self.held = {held}
WRAPPER = Wrapper()
def half(x):
    return x / 2 if WRAPPER.held else x
class Map(rds.RandomMap):
    space = rds.Space("x")
    def __init__(self):
        self.function = half
    @functools.cached_property
    def gain(self):
        return 4
    def step(self, x):
        return self.gain * self.function(x)
"""
    phi = module(monkeypatch, "script", source).Map().cocycle(backend="python")
    assert pickle.loads(pickle.dumps(phi))(3, phi.base.sample(), [1]) == 8


def test_nor_do_they_reach_a_conjugated_cocycle():
    class Scale(rds.TracedConjugacy):
        domain = rds.Space("x")

        def transform(self, x):
            return x + shift

        def untransform(self, y):
            return y - shift

    shift = 1.0
    phi = Scale().conjugate(rds.models.OrnsteinUhlenbeck(sigma=0).discretize(0.1))
    shift = 2.0
    assert phi(1, phi.base.sample(), [1]) == 1
