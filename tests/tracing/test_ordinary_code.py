"""Right-hand sides as people write them give NumPy's values, and exact derivatives."""

import enum
import functools
import math
import types
from math import cos

import attrs
import numba
import numpy as np
import pytest
import scipy.linalg
import sympy
from hypothesis import given
from hypothesis import strategies as st
from numpy import zeros
from numpy.testing import assert_allclose
from scipy import special

import rds
from examples import sde
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.whole.tracer import WholeTracer

A = np.array([[1.0, 2, 0], [0, -1, 3], [0.5, 0, 0]])


def ladder(x):
    if x[0] > 1:
        rate = x[1] ** 2
    elif 0 < x[0] <= 1 and not x[1] < 0:
        rate = np.sin(x[0])
    elif x[2] > 0 or x[1] > 1:
        return [1, 2, x[0]]
    else:
        rate = -x[2]
    return [rate, max(x[0], 0, x[1]), min(v * v for v in x)]


def loop(x):
    out, total = zeros(3), 0.0
    for i, value in enumerate(x):
        if value < 0:
            continue
        out[i] = value**2
        total += value
    return out + total


def excluding(x):
    if x[0] > 0:
        sign = 1
    elif x[0] <= 0:
        sign = -1
    assert x[1] < 100
    return sign * x


def relu(v):
    return v if v > 0 else 0.1 * v


def filled(x):
    g = np.zeros((3, 3))
    g[1, 0], g[2] = np.sqrt(abs(x[0])), x
    b = np.empty(3, dtype=float)
    b[:] = 1
    b[0] += x[1]
    c = np.array([[0.0, 1, 0]] * 3)
    c[0, 0] = x[2]
    c[c > 0.5] = 0.5
    return g @ b + c.dot(np.asarray(x, dtype=np.float64)) + np.full(3, x[0])


def imports(x):
    import math as m
    from math import exp

    return [m.tanh(x[0]), exp(-x[1]), float(x[2]) if isinstance(x[2], float) else 0]


@numba.njit
def jitted(x, k):
    out = np.empty(3)
    for i in range(3):
        out[i] = k * math.sin(x[i - 1]) if x[i] > 0 else x[i]
    return out


@numba.njit
def calls_jitted(x):
    return jitted(x, 2.0) + 1


class Mode(enum.Enum):
    ON, OFF = range(2)


class Spring:
    mode, scale = Mode.ON, staticmethod(jitted)

    def force(self, v):
        return math.atan(v) if self.mode is Mode.ON else 0.0

    @staticmethod
    def bend(v):
        return math.hypot(v, 1)


class Harder(Spring):
    @property
    def gain(self):
        return np.ones(2)

    def force(self, v):
        return super().force(v) + self.gain.dot([v, math.pow(v, 3)])

    def __call__(self, v):
        return math.cosh(v)


SPRING, PARTS = Harder(), types.SimpleNamespace(laws={"soft": [functools.partial(jitted, k=3.0)]})


def closure():
    helper = calls_jitted
    return lambda x, wave=math.sin: helper(x) * wave(x[0])


def lambdified(modules):
    a, b, c = symbols = sympy.symbols("a b c")
    kinked = sympy.Piecewise((a * b, (a > 0) & (b < 1)), (sympy.Max(a, c), True))
    return sympy.lambdify([symbols], [sympy.sin(a) * sympy.Abs(b), kinked, sympy.exp(c)], modules)


def lambdified_mass():
    a, b, c = symbols = sympy.symbols("a b c")
    mass = sympy.Matrix([[2, sympy.cos(a), 0], [sympy.cos(a), 2, 0], [0, 0, 1 + b**2]])
    mass, force = (sympy.lambdify(symbols, each) for each in (mass, sympy.Matrix([b, 1, c])))
    return lambda x: np.linalg.solve(mass(*x), force(*x)).ravel()


ENTRY_BY_ENTRY = {
    "ladder": ladder,
    "loop": loop,
    "excluding": excluding,
    "helper": lambda x: [sum(relu(v + k) for k in range(-9, 9)) for v in x],
    "vectorize": lambda x: np.vectorize(relu, otypes=[float])(x),
    "math": lambda x: [math.sin(x[0]) * cos(x[1]), math.log(9 + x[1], 3), math.fsum(v for v in x)],
    "lists": lambda x: np.exp([x[0], 1.0, 0]) + np.array([x[1], 2, 0]) * np.max([x[0], 0.3]),
    "filled": filled,
    "imports": imports,
    "numba": closure(),
    "objects": lambda x: np.add(
        SPRING.scale(x, 1.0), [SPRING.force(x[0]), SPRING(x[1]), Spring.bend(x[2])]
    ),
    "containers": lambda x: PARTS.laws["soft"][0](x),
    "fixed": lambda x: scipy.linalg.expm(np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])).dot(x),
    "lambdify": lambdified("numpy"),
    "lambdify math": lambdified("math"),
    "piecewise": lambda x: np.piecewise(x, [x < 0, x > 1], [np.sin, 2, lambda v: v**2]),
}
SMALL_ONLY = {
    "mass": lambdified_mass(),
    "linalg": lambda x: (
        np.linalg.det(A + np.outer(x, x)) * np.linalg.cholesky(np.outer(x, x) + np.eye(3))[2]
        + np.linalg.inv([[2, x[0], 0], [-x[0], 2, 0], [0, 0, 1]]) @ x
    ),
    "assigned by index": lambda x: (lambda y: (y.__setitem__(int(x[0]), 5), y)[1])(x * 2),
    "special": lambda x: (
        (special.erf(x) + special.erfc(x[0]) * special.exprel(x) + np.logaddexp(x, 1) + np.sinc(x))
        + [math.erf(x[0]), math.lgamma(3 + x[1]), special.gammaln(3 + x[2])]
    ),
}
FIELDS = ENTRY_BY_ENTRY | SMALL_ONLY


@functools.cache
def record(name, kind):
    tracer = kind(sde(FIELDS[name], space="abc"), 3)
    drift, v = tracer.vector("drift"), tracer.inputs("v", 3)
    nodes = tracer.nodes(drift)
    rates = differentiate(nodes, dict(zip(tracer.nodes(tracer.x), tracer.nodes(v), strict=True)))
    return tracer.nodes((tracer.x, v)), nodes, rates


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, Tracer) for name in FIELDS), *((name, WholeTracer) for name in ENTRY_BY_ENTRY)],
)
@given(seed=st.integers(0, 2**32))
def test_values_and_derivatives_match_numpy(name, kind, seed):
    leaves, nodes, rates = record(name, kind)
    x, v = point = np.random.default_rng(seed).uniform(-2, 2, (2, 3))
    given = dict(zip(leaves, point.reshape(len(leaves), -1), strict=True))

    def plain(x):
        return np.asarray(FIELDS[name](x.copy()), dtype=float)

    value, rate = (np.hstack(graph.evaluate(each, given)) for each in (nodes, rates))
    assert_allclose(value, plain(x), rtol=1e-12, atol=1e-13)
    assert_allclose(rate, (plain(x + 1e-7 * v) - plain(x - 1e-7 * v)) / 2e-7, rtol=1e-6, atol=1e-6)


def test_no_module_is_changed_while_a_model_is_traced():
    seen = []

    def drift(x):
        seen.append((np.__dict__["zeros"], math.__dict__["sin"]))
        return [math.sin(x[0])]

    sde(drift).discretize(0.1)
    assert set(seen) == {(np.zeros, math.sin)}


def test_branches_and_math_leave_parameters_to_run_time():
    @attrs.frozen
    class Switch(rds.ItoSDE):
        level: float
        space = rds.Space("x")

        def drift(self, x):
            return [-math.exp(self.level) * x[0] if x[0] > self.level else 1.0]

    first, second = (Switch(level).discretize(0.1, "euler") for level in (0.0, 2.0))
    assert first.source() == second.source()
    assert [phi(0.1, phi.base.sample(), 1).item() for phi in (first, second)] == [0.9, 1.1]


def test_a_models_own_raise_is_reported_when_a_run_reaches_it():
    def drift(x):
        if x[0] > 1:
            raise ValueError("too large")
        return [1.0]

    phi = sde(drift).discretize(0.1)
    assert phi(0.5, phi.base.sample(), 0) == pytest.approx(0.5)
    with pytest.raises(rds.DivergenceError, match="`raise`"):
        phi(2, phi.base.sample(), 0)


def test_a_large_model_may_convert_fill_and_branch():
    weights = np.random.default_rng(0).normal(size=(600, 600))

    def drift(x):
        u, v = np.asarray(x, dtype=float).reshape(2, -1)
        curvature = np.zeros(300)
        curvature[1:-1] = u[2:] - 2 * u[1:-1] + u[:-2]
        rates = np.array([curvature - v, u]).ravel() + weights.dot(x)
        return rates + math.sqrt(x @ x) if x.mean() > 0 else rates

    phi = sde(drift, space=[rds.Block("x", 600)]).discretize(0.1, "euler")
    assert phi.source().count("matrix @") == 3
    x = np.add.outer([1, -1], np.cos(np.arange(600)))
    assert_allclose(phi(0.1, phi.base.sample(), x), [row + 0.1 * drift(row) for row in x])
