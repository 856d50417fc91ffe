"""A graph of whole arrays means what NumPy means, and so do its derivative and its unrolling."""

import numpy as np
import pytest
from whole_examples import FIELDS, D

import rds
from examples import sde
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.whole import fourier
from rds.compiler.tracing.whole.tracer import WholeTracer
from rds.compiler.tracing.whole.unroll import unroll

NAMES = [f"x{axis}" for axis in range(D)]
X, V = np.random.default_rng(1).normal(size=(2, D))


def traced_drift(field):
    tracer = WholeTracer(sde(field, space=NAMES), D)
    return tracer.x.node, tracer.vector("drift").node


@pytest.mark.parametrize("as_matrix", [0, 1000])
@pytest.mark.parametrize("name", FIELDS)
def test_values_and_derivatives_are_numpys(name, as_matrix, monkeypatch):
    monkeypatch.setattr(fourier, "_AS_MATRIX", as_matrix)
    field, v = FIELDS[name], graph.Expr("input", value="v", length=D)
    x, drift = traced_drift(field)
    value, rate = graph.evaluate([drift, *differentiate([drift], {x: v})], {x: X, v: V})
    np.testing.assert_allclose(value, field(X.copy()), atol=1e-12)
    quotient = (field(X + 1e-6 * V) - field(X - 1e-6 * V)) / 2e-6
    np.testing.assert_allclose(rate, quotient, atol=1e-7)


@pytest.mark.parametrize("name", FIELDS)
def test_unrolling_keeps_the_values(name):
    x, drift = traced_drift(FIELDS[name])
    leaves = graph.inputs("x", D)
    found = graph.evaluate(unroll([drift], {x: leaves})[0], dict(zip(leaves, X, strict=True)))
    np.testing.assert_allclose(found, FIELDS[name](X.copy()), atol=1e-12)


def loop(x):
    out = np.zeros_like(x)
    for i in range(len(x)):
        out[i] = x[i - 1] - x[i]
    return out


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (loop, "entry by entry. Write loops with slices"),
        (lambda x: np.sort(x), r"(?s)np.sort\(x\).*np.sort cannot be compiled for whole arrays"),
        (lambda x: x[x > 0], "A mask cannot"),
        (lambda x: np.fft.fft(x), "Take its .real"),
        (lambda x: np.sqrt(1j * x).real, "np.sqrt of a complex value"),
        (lambda x: x + np.random.default_rng().normal(size=len(x)), "must not draw random"),
        (lambda x: np.sin(x - x[:, None]).mean(axis=1), r"\(5000, 5000\) has over 16,777,216"),
        (lambda x: x[1:], r"returned shape \(4999,\)"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_traced_is_refused_with_a_remedy(field, message):
    with pytest.raises(rds.TraceError, match=message):
        sde(field, space=[rds.Block("x", 5000)]).discretize(0.1)
