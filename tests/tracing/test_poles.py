"""A derivative is finite where an infinite slope meets an argument that does not move."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import rds
from examples import sde
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.whole.tracer import WholeTracer

#: Each is flat at −3.
FLAT = {
    "arcsin": lambda x: np.arcsin(np.clip(x, -1, 1)),
    "arccos": lambda x: np.arccos(np.where(x < -1, -1, x)),
    "arccosh": lambda x: np.arccosh(np.maximum(x, 1)),
    "arctanh": lambda x: np.tanh(2 * np.arctanh(np.clip(x, -1, 1))),
    "lognormal": lambda x: np.exp(-(np.log(np.maximum(x, 0)) ** 2)),
    "masked": lambda x: np.exp(2 * np.log(x * (x > 0)) - 1),
    "log1p": lambda x: np.expm1(3 * np.log1p(np.maximum(x, -1))),
    "entropy": lambda x: special.xlogy(np.clip(x, 0, 1), np.clip(x, 0, 1)),
    "logit": lambda x: special.expit(2 * special.logit(np.clip(x, 0, 1))),
    "angle": lambda x: np.arctan2(np.maximum(x, 0), np.maximum(x + 1, 0)),
    "pole": lambda x: np.tanh(1 / np.maximum(x, 0)) + np.exp(-1 / np.maximum(x, 0)),
    "gamma": lambda x: np.exp(-special.gammaln(np.maximum(x, 0))),
    "table": lambda x: np.exp(np.log(np.interp(x, [0, 1], [0, 1])) + 1),
}


def slope(function, kind, x):
    tracer = kind(sde(function), 1)
    (leaf,), nodes = tracer.nodes(tracer.x), tracer.nodes(tracer.vector("drift"))
    return graph.evaluate(differentiate(nodes, {leaf: 1}), {leaf: np.array([x])})[0]


@pytest.mark.parametrize("kind", [Tracer, WholeTracer])
@pytest.mark.parametrize("name", FLAT)
def test_a_flat_function_has_no_slope_and_keeps_it_elsewhere(name, kind):
    function, x = FLAT[name], np.array([1.4 if name == "arccosh" else 0.4])
    assert slope(function, kind, -3.0) == 0
    quotient = (function(x + 1e-6) - function(x - 1e-6)) / 2e-6
    assert_allclose(slope(function, kind, x[0]), quotient, rtol=1e-7)


@pytest.mark.parametrize("kind", [Tracer, WholeTracer])
@pytest.mark.parametrize(("n", "at_zero"), [(1, 1), (2, 0), (2.7, 0)])
def test_a_power_that_is_written_with_a_logarithm_has_its_slope_at_zero(n, at_zero, kind):
    for function in (lambda x: np.exp(n * np.log(x)), lambda x: 1 / (1 + np.exp(-np.log(x) * n))):
        assert_allclose(slope(function, kind, 0.0), at_zero)
    assert_allclose(slope(lambda x: np.exp(n * np.log(x)), kind, 3.0), n * 3 ** (n - 1))


@pytest.mark.parametrize("backend", ["vector", pytest.param("numba", marks=pytest.mark.slow)])
def test_the_exponent_of_a_clipped_arcsine(backend):
    model = sde(lambda x: 1e-9 * np.arcsin(np.clip(x, -1, 1)) - x, lambda x: [[0.5]])
    phi = model.discretize(0.01, backend=backend)
    assert_allclose(rds.lyapunov_spectrum(phi, 1, time=50, paths=8).samples, -1, atol=1e-4)
