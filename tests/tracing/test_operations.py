"""Every entry of the table of operations does what it declares."""

import itertools

import mpmath
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import special

from rds.compiler.kernels.program import Program
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.operations import OPERATIONS, SHORTHANDS
from rds.compiler.tracing.rules import Lowering, Operation, Partials, Smoothness
from rds.compiler.tracing.symbolic import to_sympy

every_operation = pytest.mark.parametrize("name", OPERATIONS)


def points(arity):
    """Return points within ±3, in which some arguments are 0 or equal, and others are generic."""
    round_numbers = list(itertools.product([-2.0, -0.5, 0.0, 0.5, 1.0], repeat=arity))
    return np.concatenate([generic_points(arity), round_numbers])


def generic_points(arity):
    """Return points that keep away from 0, where slopes blow up and a remainder's jumps crowd."""
    generator, shape = np.random.default_rng(0), (200, arity)
    return generator.uniform(0.1, 3, shape) * generator.choice([-1, 1], shape)


def value(function, rows):
    with np.errstate(all="ignore"):
        return np.asarray(function(*rows.T), dtype=float)


def reference(name):
    """Return NumPy's or SciPy's function, except for ψ, whose poles cost SciPy digits."""
    if name == "psi":
        return np.vectorize(lambda x: special.psi(x) if x % 1 == 0 else float(mpmath.digamma(x)))
    return getattr(np, name, OPERATIONS[name].value)


def node(name, arity):
    x = graph.inputs("x", arity)
    return x, graph.as_number(graph.make(name, *x))


@every_operation
def test_the_compiled_value_is_numpys(name):
    entry = OPERATIONS[name]
    x, y = node(name, entry.arity)
    rows = points(entry.arity)
    expected = value(reference(name), rows)
    assert_allclose(Elementwise(x, [y])(rows)[:, 0], expected, rtol=1e-14, atol=1e-15)
    if isinstance(ufunc := getattr(np, name, None), np.ufunc):
        assert_allclose(value(entry.value, rows), value(ufunc, rows), rtol=0)


@pytest.mark.parametrize("name", [name for name in OPERATIONS if OPERATIONS[name].code.definition])
def test_a_definition_holds_even_if_this_back_end_has_its_own(name):
    entry = OPERATIONS[name]
    x, rows = graph.inputs("x", entry.arity), points(entry.arity)
    found = Elementwise(x, [entry.code.definition(*x)])(rows)[:, 0]
    # Next to a zero of J₀ or Yₙ, SciPy's value and ours are known to rounding of the amplitude.
    room = 3e-16 if name in ("j0", "y0", "y1") else 0
    assert_allclose(found, value(reference(name), rows), rtol=1e-14, atol=room)


@pytest.mark.parametrize("name", [name for name in OPERATIONS if OPERATIONS[name].code.infix])
def test_an_infix_spelling_is_python(name):
    entry = OPERATIONS[name]
    rows, names = points(entry.arity), "abc"[: entry.arity]
    function = eval(f"lambda {', '.join(names)}: {entry.code.infix.format(*names)}")
    assert_allclose(value(function, rows), value(entry.value, rows), rtol=0)


@pytest.mark.parametrize("name", SHORTHANDS)
def test_a_shorthand_is_numpys(name):
    function = getattr(np, name, None) or getattr(special, name)
    arity = 3 if name == "clip" else function.nin
    x, y = node(name, arity)
    rows = generic_points(arity)
    assert_allclose(Elementwise(x, [y])(rows)[:, 0], value(function, rows), rtol=1e-14)


@every_operation
def test_the_derivative_matches_differences(name):
    entry, step = OPERATIONS[name], 1e-6
    x, y = node(name, entry.arity)
    v = graph.inputs("v", entry.arity)
    rows = generic_points(entry.arity)
    directions = np.random.default_rng(1).normal(size=rows.shape)
    rate = differentiate([y], dict(zip(x, v, strict=True)))
    exact = Elementwise([*x, *v], rate)(np.hstack([rows, directions]))[:, 0]
    # Next to the poles of ψ‴ a difference of second order would be too coarse.
    at = {k: value(entry.value, rows + k * step * directions) for k in (-2, -1, 1, 2)}
    numeric = (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)
    defined = np.isfinite(numeric)
    assert defined.sum() > 40
    assert_allclose(exact[defined], numeric[defined], rtol=1e-5, atol=1e-7)


def observed_smoothness(entry):
    """Look along each axis through round points, where all the kinks and jumps are."""
    rows, near = points(entry.arity), 1e-7
    found = Smoothness.SMOOTH
    for axis in np.eye(entry.arity):
        far_left, left, middle, right, far_right = (
            value(entry.value, rows + steps * near * axis) for steps in (-2, -1, 0, 1, 2)
        )
        with np.errstate(all="ignore"):
            left_slope, right_slope = (left - far_left) / near, (far_right - right) / near
            # This leaves out poles, vertical tangents and the ends of the domain.
            tame = (abs(left_slope) < 10) & (abs(right_slope) < 10) & np.isfinite(middle)
            # A power is not defined around a negative base, and 0⁰ is a convention.
            if entry.value is np.power:
                tame &= rows[:, 0] > 0
            if (abs(left - middle) + abs(right - middle) > 1e-3)[tame].any():
                return Smoothness.JUMP
            if (abs(right_slope - left_slope) > 1e-2)[tame].any():
                found = Smoothness.KINK
    return found


@every_operation
def test_the_declared_smoothness_is_the_real_one(name):
    assert OPERATIONS[name].smoothness is observed_smoothness(OPERATIONS[name])


@every_operation
def test_contagious_arguments_never_give_a_finite_result(name):
    entry = OPERATIONS[name]
    for position, bad in itertools.product(entry.contagious, [np.nan, np.inf, -np.inf]):
        x, y = node(name, entry.arity)
        rows = points(entry.arity)
        rows[:, position] = bad
        assert not np.isfinite(Elementwise(x, [y])(rows)).any()


@pytest.mark.parametrize("name", [name for name in OPERATIONS if OPERATIONS[name].sympy])
def test_the_sympy_spelling_has_the_same_value(name):
    entry = OPERATIONS[name]
    x, y = node(name, entry.arity)
    (formula,) = to_sympy([y])
    symbols = to_sympy(x)
    rows = generic_points(entry.arity)[:20]
    # SymPy's cube root of a negative number is the complex one.
    rows = abs(rows) if name == "cbrt" else rows
    for row, expected in zip(rows, value(entry.value, rows), strict=True):
        if np.isfinite(expected):
            found = formula.subs(dict(zip(symbols, map(sympy.Float, row), strict=True)))
            assert float(found) == pytest.approx(expected, rel=1e-12)


def test_one_entry_is_all_that_a_new_operation_needs(monkeypatch):
    slope = Partials(lambda y, a: (-np.sin(a),))
    code = Lowering(definition=lambda a: -2 * np.sin(a / 2) ** 2)
    entry = Operation(special.cosm1, slope, Smoothness.SMOOTH, code, sympy=None)
    monkeypatch.setitem(OPERATIONS, "cosm1", entry)
    (x,) = graph.inputs("x", 1)
    y = special.cosm1(x)
    found = Elementwise([x], [y, *differentiate([y], {x: 1})])(np.array([[0.5]]))
    assert_allclose(found[0], [special.cosm1(0.5), -np.sin(0.5)])
    assert str(to_sympy([y])[0]) == "cosm1(x0)"


def test_a_graph_can_be_asked_what_is_rough_or_slow():
    x, w = graph.inputs("x", 2)
    kink, jump = abs(x), np.trunc(x)
    y = kink + jump + np.sin(w)
    assert graph.nonsmooth([y]) == {kink: Smoothness.KINK, jump: Smoothness.JUMP}
    program = Program.of({"x": [x], "w": [w]}, {"y": [y]})
    assert program.has_slow_chain("w")
    assert not program.has_slow_chain("x")
