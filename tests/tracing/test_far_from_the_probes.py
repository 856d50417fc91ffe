"""Code whose meaning shows only at large values."""

import collections
import functools
import math
import numbers

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d

import rds
from examples import sde
from rds.compiler.tracing import branches, graph
from rds.compiler.tracing.symbolic import to_sympy, vanishes
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.whole.tracer import WholeTracer

DOSES, HOLIDAYS, LAWS = {25: 3.0, 50: 1.0}, {25, 26}, [math.sin, math.cos]
TABLE = pd.DataFrame({"u": np.arange(60.0) ** 2}, index=np.arange(60)[::-1])
RECORD = collections.namedtuple("Record", "scale values")(2.0, np.arange(60.0))


def guarded(v):
    if v > 20:
        raise ValueError("too large")
    return v


def catches(v):
    try:
        return guarded(v)
    except ValueError:
        return -1.0


def catches_all(v):
    try:
        return math.sqrt(v) if v > 20 else 0.0
    except Exception:
        return 0.0


class Account:
    level = 0.0

    def set(self):
        self.level = 1.0

    def set_below(self, v):
        if v < 20:
            self.set()
        return v


def has_an_effect(v):
    account = Account()
    account.set_below(v)
    return account.level


def is_late(v):
    return True if v > 20 else False  # noqa: SIM210


def regime(v):
    return 1 if v > 20 else 0


@functools.cache
def cached(v):
    return 2 * v


def lockdowns(v):
    rate = 0.3
    for k in range(16):
        if 5 * k <= v < 5 * k + 3:
            rate = k
    return rate


def unpacks(v):
    scale, values = RECORD
    return scale * values[int(v)]


def stores_truths(v):
    out = np.zeros(2)
    out[0], out[1] = v > 20, v > 26
    return out[0] + out[1]


def stores_an_integer(v):
    out = np.zeros_like(np.array([v, v]), dtype=int)
    if v > 20:
        out[0] = v / 10
    return out[0]


def matches(v):
    match v:
        case float():
            return min(v, 27.0)
    return v


FUNCTIONS = {
    "catches": catches,
    "catches all": catches_all,
    "effect": has_an_effect,
    "truth": lambda v: 1.0 if is_late(v) is True else 0.0,
    "index": lambda v: [v, 2.0][regime(v)],
    "dict": lambda v: DOSES.get(int(v), 0.0),
    "set": lambda v: 1.0 if int(v) in HOLIDAYS else 0.0,
    "functions": lambda v: LAWS[int(v > 20)](v),
    "cache": lambda v: cached(v),
    "lockdowns": lockdowns,
    "unpacks": unpacks,
    # On NumPy's numbers the sum of two truth values is their logical or, and on Python's it counts.
    "truths": lambda v: (v > 20) + (v > 26),
    "products of truths": lambda v: (v > 20) * (v < 52) + (np.sqrt(v) > 5) + True * (v > 53),
    "Python's truths": lambda v: (math.sqrt(v) > 5) + (float(v) > 27) + (v.item() > 52),
    "counted truths": lambda v: np.sum([v > 20, v > 26]) + np.array([v > 20, v > 26]).sum(),
    "stored truths": stores_truths,
    "integers": stores_an_integer,
    "isinstance": lambda v: min(v, 27.0) if isinstance(v, float) else v,
    "NumPy's number": lambda v: min(v, 27.0) if isinstance(v, np.floating) else v,
    "any number": lambda v: min(v, 27.0) if isinstance(v, numbers.Real) else v,
    "no array": lambda v: v if isinstance(v, np.ndarray | list) else min(v, 27.0),
    "type": lambda v: min(v, 27.0) if type(v) is np.float64 and type(float(v)) is float else v,
    "isscalar": lambda v: min(v, 27.0) if np.isscalar(v) else v,
    "no length": lambda v: v if hasattr(v, "__len__") else min(v, 27.0),
    "match": matches,
    "falling bins": lambda v: np.digitize(v, [50, 30, 25]),
    "position": lambda v: TABLE.u.iloc[int(v)] + TABLE["u"].values[int(v)] + TABLE.iat[int(v), 0],
    "label": lambda v: TABLE["u"][int(abs(v))] + TABLE.loc[int(abs(v)), "u"],
}


def compiled(function, kind):
    tracer = kind(sde(lambda x: [function(x[0])]), 1)
    drift = tracer.vector("drift")
    return lambda v: tracer.evaluate(drift, np.array([v]), 0).item()


@pytest.mark.parametrize("kind", [Tracer, WholeTracer])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_record_means_what_its_code_does(name, kind):
    points, function = np.array([0.5, 20, 25, 26.5, 28, 50, 54]), FUNCTIONS[name]
    assert_allclose([*map(compiled(function, kind), points)], [*map(function, points)])


@pytest.mark.parametrize("kind", [Tracer, WholeTracer])
@pytest.mark.parametrize(
    "function", [lambda v: (guarded(v), 1.0)[1], lambda v: 1.0 if guarded(v) > 0 else 0.0]
)
def test_a_helper_that_raises_stops_the_run_whatever_becomes_of_its_result(function, kind):
    assert_allclose([*map(compiled(function, kind), [1, 25])], [1, math.nan])


@pytest.mark.parametrize("kind", [Tracer, WholeTracer])
def test_a_record_that_differs_only_past_a_threshold_is_refused(kind):
    def function(v):
        return 1.0 + ("float" in str(v.__class__)) if v > 3e4 else 0.0

    with pytest.raises(rds.TraceError, match="on numbers but"):
        compiled(function, kind)


@pytest.mark.parametrize("kind", [Tracer, WholeTracer])
def test_rounding_past_a_threshold_is_no_difference(kind):
    chirp = compiled(lambda v: np.sin(v**5) * (v < 1e6), kind)
    assert chirp(2) == pytest.approx(np.sin(32))


def test_a_kernel_finds_a_knot_at_zero():
    knots, x = np.array([0.0, 1, 2]), np.array([[0.0], [1], [0.5]])
    following = interp1d(knots, [5, 7, 11], "next")
    phi = sde(lambda x: np.searchsorted(knots, x) + following(x)).discretize(1, "euler")
    assert_allclose(phi(1, phi.base.sample(), x) - x, [[5], [8], [8]])


def test_tracing_leaves_a_model_as_it_was():
    class Buffered(rds.ItoSDE):
        space = rds.Space("x")

        def __init__(self):
            self.out = np.zeros(1)

        def drift(self, x):
            self.out[0] = 1 - x[0]
            return self.out

    model = Buffered()
    model.discretize(0.1)
    assert model.out == 0


def test_an_implied_answer_is_the_true_one():
    (v,) = graph.inputs("v", 1)
    conditions = [each for end in (1, 2) for each in (v < end, v <= end, v > end, v >= end)]
    for value in (0, 1, 1.5, 2, 3, math.nan):
        truths = dict(zip(conditions, graph.evaluate(conditions, {v: value}), strict=True))
        for known in conditions:
            for asked in conditions:
                assert branches.implied(asked, {known: truths[known]}) in (None, truths[asked])


def test_formulas_tell_records_apart():
    tracer = Tracer(
        sde(lambda x: [np.interp(x[0], [0, 1], [0, 1]) - np.interp(x[0], [0, 1], [0, 2])]), 1
    )
    nodes = tracer.nodes(tracer.vector("drift"))
    assert not vanishes(nodes)
    assert [symbol.name for symbol in to_sympy(nodes)[0].free_symbols] == ["x0"]


def test_a_wrong_shape_in_mechanics_shows_its_method():
    class Spring(rds.MechanicalSDE):
        configuration = rds.Space("x")

        def force(self, q, v):
            return [1, 2]

    with pytest.raises(rds.TraceError, match=r"line \d+:\n +def force"):
        Spring().discretize(0.1)
