"""Each refusal shows the user's line, and every remedy that it gives works."""

import functools
import math
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.interpolate import CubicSpline, PPoly

import rds
from examples import sde
from rds.compiler.tracing.whole.tracer import WholeTracer

SCRATCH, X = np.zeros(2), np.array([0.7, -1.2])
TABLE = np.arange(40.0).reshape(20, 2)
FRAME, CURVE = pd.DataFrame(TABLE, columns=["u", "v"]), CubicSpline(range(20), TABLE.T, axis=1)
WAY_OUT = 'backend="python"'


def reuses_an_array(x):
    SCRATCH[0], SCRATCH[1] = x[1], x[0]
    return SCRATCH


def makes_its_array(x):
    out = np.zeros(2)
    out[0], out[1] = x[1], x[0]
    return out


def halves_until_small(x):
    y = abs(x[0])
    while y > 0.3:
        y /= 2
    return [y, 0]


def halves_five_times(x):
    y = abs(x[0])
    for _ in range(5):
        if y > 0.3:
            y /= 2
    return [y, 0]


def counts_levels(x):
    return [sum(1 if k * x[0] > 3 else 0 for k in range(12)), 0]


def passes(v, level):
    return 1 if v > level else 0


def fills(dtype):
    def drift(x):
        out = np.array([0, 0], dtype=dtype)
        out[0] = x[0] > 0
        return out

    return drift


def hides_the_error(x):
    try:
        return [[0, 0, 0, 5][round(x[0] / 9)], 0]
    except Exception:
        return [0, 0]


class Keeper:
    def keep(self, v):
        self.last = math.sin(v)
        return self


KEEPER = Keeper()

#: What is refused, a part of the remedy, and the same model with that remedy applied.
CASES = {
    "mask": (
        lambda x: x * x[x > 0].sum(),
        "np.where(mask, a, b)",
        lambda x: x * np.where(x > 0, x, 0).sum(),
    ),
    "outliving array": (reuses_an_array, "Make arrays inside the method", makes_its_array),
    "own list": (
        lambda x: x * [2, 3, x[1]][int(x[0])],
        "np.array([a, b, c])[k]",
        lambda x: x * np.array([2, 3, x[1]])[int(x[0])],
    ),
    "integers": (fills(int), "dtype=float", fills(float)),
    "hidden": (
        hides_the_error,
        "An `except` hid",
        lambda x: [np.array([0, 0, 0, 5])[round(x[0] / 9)], 0],
    ),
    "key": (
        lambda x: x * (2 if x[0] // 1 in {30, 50} else 1),
        "k in [3, 5]",
        lambda x: x * (2 if x[0] // 1 in [30, 50] else 1),
    ),
    "attribute": (
        lambda x: x * KEEPER.keep(x[0]).last,
        "Return the value instead",
        lambda x: x * math.sin(x[0]),
    ),
    "where=": (
        lambda x: x * np.sum(x, where=x > 0),
        "Use np.where",
        lambda x: x * np.sum(np.where(x > 0, x, 0)),
    ),
    "keyword": (
        lambda x: x * np.isclose(x, 0.7, equal_nan=True),
        "Leave that out",
        lambda x: x * np.isclose(x, 0.7),
    ),
    "precision": (lambda x: x * np.sign(x, dtype=np.float16), "Leave out dtype", abs),
    "norm": (
        lambda x: x * np.linalg.norm(np.outer(x, x), 2),
        "Leave out `ord`",
        lambda x: x * np.linalg.norm(np.outer(x, x)),
    ),
    "index beside others": (
        lambda x: TABLE[int(x[0]), [1, 0]],
        "Index twice",
        lambda x: TABLE[int(x[0])][[1, 0]],
    ),
    "falling spline": (
        lambda x: PPoly([[1.0], [9]], [9, -9])(x),
        "Reverse its data",
        lambda x: PPoly([[1.0], [-9]], [-9, 9])(x),
    ),
    "row of a frame": (
        lambda x: x * FRAME.iloc[int(x[0])]["v"],
        "Choose the column before",
        lambda x: x * FRAME["v"].iloc[int(x[0])],
    ),
    "axis": (
        lambda x: CURVE(x)[0],
        "one point at a time",
        lambda x: [CURVE(x[0])[0], CURVE(x[1])[0]],
    ),
    "while": (halves_until_small, "fixed number of rounds", halves_five_times),
    "many branches": (
        counts_levels,
        "function of single numbers",
        lambda x: [sum(passes(k * x[0], 3) for k in range(12)), 0],
    ),
    "many branches, by where": (
        counts_levels,
        "np.where for `if`",
        lambda x: [np.where(np.arange(12) * x[0] > 3, 1, 0).sum(), 0],
    ),
    "ufunc": (lambda x: special.sindg(x), "Write it with these", lambda x: np.sin(np.deg2rad(x))),
    "data": (
        lambda x: x * np.interp(x[0], [0, 1], x),
        "Write the formula with np.where",
        lambda x: (
            x * np.where(x[0] < 0, x[0], np.where(x[0] > 1, x[1], x[0] + x[0] * (x[1] - x[0])))
        ),
    ),
    "nan_to_num": (
        lambda x: np.nan_to_num(np.sqrt(x)),
        "Guard the cause with np.where",
        lambda x: np.where(x > 0, np.sqrt(abs(x)), 0),
    ),
    "type": (
        lambda x: x if "ndarray" in str(x.__class__) else 2 * x,
        "type of its argument",
        lambda x: x,
    ),
}


def one_step(drift, **options):
    phi = sde(drift, space="ab").discretize(0.1, "euler", **options)
    return phi(0.1, phi.base.sample(), X)


@functools.cache
def refusal(drift):
    with pytest.raises(rds.TraceError) as caught:
        one_step(drift)
    return str(caught.value)


@pytest.mark.parametrize("name", CASES)
def test_the_remedy_works_and_so_does_the_way_out(name):
    refused, remedy, mended = CASES[name]
    message = refusal(refused)
    assert remedy in message and WAY_OUT in message
    assert re.search(r"(test_remedies|examples)\.py, line \d+:\n +\S", message)
    with np.errstate(invalid="ignore"):
        expected = X + 0.1 * np.array(refused(X.copy()))
    assert_allclose(one_step(mended), expected)
    assert_allclose(one_step(refused, backend="python"), expected)


def added_in_place(x):
    total = np.arange(2.0)
    total += x
    return total


#: The same for whole arrays, whose refusals a small model would get round.
OF_WHOLE_ARRAYS = {
    "Take its .real.": (lambda x: (x + 1j).astype(float), lambda x: (x + 1j).real),
    "np.abs, np.angle and np.exp": (
        lambda x: ((x + 1j) ** 0.5).real,
        lambda x: (np.abs(x + 1j) ** 0.5 * np.exp(0.5j * np.angle(x + 1j))).real,
    ),
    "the value's .real and .imag": (
        lambda x: np.sin(x + 1j).real,
        lambda x: np.sin((x + 1j).real) * np.cosh((x + 1j).imag),
    ),
    "functions that the manual lists": (np.sort, lambda x: [np.min(x), np.max(x)]),
    "differences with slices": (
        lambda x: np.gradient(x, [0, 2.0]),
        lambda x: (x[1:] - x[:-1]) / 2 * np.ones(2),
    ),
    "Write the solution out": (
        lambda x: np.linalg.solve([[2, x[0]], [0, 1]], x),
        lambda x: [(x[0] - x[0] * x[1]) / 2, x[1]],
    ),
    "Use np.einsum": (
        lambda x: np.dot(np.outer(x, x), np.ones((2, 2, 2)))[0, 0],
        lambda x: np.einsum("ik,jkl->ijl", np.outer(x, x), np.ones((2, 2, 2)))[0, 0],
    ),
    "Name every axis": (
        lambda x: np.einsum("...i,i", TABLE[:2], x),
        lambda x: np.einsum("ji,i->j", TABLE[:2], x),
    ),
    "Use np.fft": (
        lambda x: np.convolve(x, x)[:2],
        lambda x: np.fft.irfft(np.fft.rfft(x, 4) ** 2)[:2],
    ),
    "fixed arrangements with np.where": (
        lambda x: np.roll(x, int(x[0] > 0)),
        lambda x: np.where(x[0] > 0, np.roll(x, 1), x),
    ),
    "other ends with np.concatenate": (
        lambda x: np.pad(x, 1, "mean")[:2],
        lambda x: np.concatenate([[x.mean()], x])[:2],
    ),
    "bins of np.bincount": (
        lambda x: np.bincount((x > 0).astype(int), x, 2),
        lambda x: [np.where(x > 0, 0, x).sum(), np.where(x > 0, x, 0).sum()],
    ),
    "a = a + b": (added_in_place, lambda x: np.arange(2.0) + x),
    "sums and slices": (lambda x: np.subtract.accumulate(x), lambda x: [x[0], x[0] - x[1:].sum()]),
    "np.sum(a * (np.arange(len(a)) == k))": (
        lambda x: x * x[int(x[0] > 0)],
        lambda x: x * np.sum(x * (np.arange(len(x)) == int(x[0] > 0))),
    ),
}


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize("remedy", OF_WHOLE_ARRAYS)
def test_the_remedy_works_on_whole_arrays(remedy):
    refused, mended = OF_WHOLE_ARRAYS[remedy]
    with pytest.raises(rds.TraceError, match=r"(?s), line \d+:.*" + re.escape(remedy)):
        WholeTracer(sde(refused, space="ab"), 2).vector("drift")
    tracer = WholeTracer(sde(mended, space="ab"), 2)
    assert_allclose(tracer.evaluate(tracer.vector("drift"), X, 0), refused(X.copy()))


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda x: x * np.random.default_rng().normal(), "random numbers"),
        (lambda x: 1j * x, "real and imaginary|must return a rectangular array"),
        (lambda x: None, "return"),
        (lambda x: [x[0]] * 3, "2 coordinates"),
    ],
)
def test_a_fault_that_no_back_end_can_run_is_not_sent_to_another(drift, message):
    for backend in (None, "python"):
        with pytest.raises(rds.TraceError, match=message) as caught:
            one_step(drift, backend=backend)
        assert WAY_OUT not in str(caught.value) and ", line " in str(caught.value)


def test_random_numbers_in_a_branch_that_is_never_taken_are_found():
    with pytest.raises(rds.TraceError, match="random numbers"):
        one_step(lambda x: np.where(x > 9, np.random.default_rng().normal(), x))


def test_a_mistake_in_the_model_is_shown_as_such():
    with pytest.raises(rds.TraceError, match=r"x\[3\].*\nIndexError"):
        one_step(lambda x: [x[3], 0])
