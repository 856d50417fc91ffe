import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import rds
from examples import has_mean, sde
from rds._support.differences import central_differences
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.calculus import jacobian

A = np.array([[1.0, 2, 0], [0, -1, 3], [0.5, 0, 0]])
UNARY = "sin cos tan exp log sqrt tanh sinh cosh arcsin arccos arctan arcsinh arctanh expm1 log1p"
UNARY += " cbrt log2 log10 exp2 square reciprocal deg2rad floor ceil rint trunc sign"


def filled(x):
    result = np.zeros_like(x)
    result[0], result[1:] = x[2], x[:2] ** 2
    result += 1
    result[0] *= x[0]
    return result


FUNCTIONS = {
    "unary": lambda x: [getattr(np, name)(x[0]) for name in UNARY.split()],
    "binary": lambda x: [np.arctan2(*x[:2]), np.hypot(*x[:2]), x[0] ** x[1], 2 ** x[0], x[0] % 0.3],
    "powers": lambda x: [x[0] ** p for p in (0, 1, 2, 3, 7, -2, 0.5, 1.5, -2.5, 0.3, 20)],
    "where": lambda x: np.where((x > 0.5) & ~(x >= 0.8) | (x < 0.2), x**2, -x),
    "masks": lambda x: (x > 0.5) * x + np.heaviside(x - 0.4, 0.5) + np.arccosh(2 + x),
    "kinks": lambda x: (
        abs(x - 0.5) + np.maximum(x, 0.4) * np.minimum(0.6, x[0]) + np.clip(x, 0.3, 0.7)
    ),
    "select": lambda x: np.select([x < 0.3, x < 0.6], [x, 2 * x], -x),
    "matrices": lambda x: A @ x + x @ A + np.dot(A, x) + np.outer(x, x) @ x + np.cross(x, A[0]),
    "solve": lambda x: np.linalg.solve(A[::-1] * 0.1 + np.diag(x - 0.5) + 2 * np.eye(3)[::-1], x),
    "inverse": lambda x: np.linalg.inv(np.outer(x, x) + A) @ x,
    "shuffles": lambda x: np.roll(x, 1) * x[::-1] + np.concatenate([x[1:], [1.0]]) + x[[0, 0, 1]],
    "sums": lambda x: [
        x.sum(),
        sum(x),
        np.mean(x),
        np.prod(x),
        x.max(),
        np.cumsum(x)[1],
        np.diff(x)[0],
    ],
    "norms": lambda x: [
        np.linalg.norm(x),
        np.linalg.norm(x - 0.5, 1),
        np.linalg.norm([x[0], x[1]]),
    ],
    "stacks": lambda x: np.sin(np.stack([x[0], x[1]])) + np.cos(np.array([x[1], x[2]])) * x[0],
    "lists": lambda x: x[0] * np.array([1, 2]) + np.array([[0, x[1]], [1, 0]]) @ x[:2],
    "pairs": lambda x: np.sin(x[:, None] - x).sum(axis=1) + special.expit(x),
    "filled": filled,
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_values_and_derivatives_match_numpy(function):
    x, points = graph.inputs("x", 3), np.random.default_rng(1).uniform(0.1, 0.9, (37, 3))
    outputs = [*traced(function(traced(x)))]

    def plain(rows):
        return np.array([function(row) for row in rows], dtype=float)

    assert_allclose(Elementwise(x, outputs)(points), plain(points), rtol=1e-12, atol=1e-14)
    exact = Elementwise(x, [entry for row in jacobian(outputs, x) for entry in row])(points)
    numeric = central_differences(plain, points)
    assert_allclose(exact.reshape(numeric.shape), numeric, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "identity",
    [
        lambda x: np.sign(x) * np.tanh(abs(x)),
        lambda x: 2 * np.sign(x) * np.minimum(abs(x), 1) / 2,
        lambda x: np.maximum(x, 0) + np.minimum(0, x),
        lambda x: np.maximum(x, 0) - np.maximum(-x, 0),
        lambda x: np.where(x > 0, x, 0) + (x < 0) * x,
        lambda x: np.where(x >= 0, x, 0) + np.where(x <= 0, x, 0),
    ],
)
def test_a_smooth_function_made_of_kinks_has_its_true_slope_on_them(identity):
    phi = sde(lambda x: -identity(x)).discretize(0.001)
    assert_allclose(rds.lyapunov_spectrum(phi, 0, time=1, paths=8).samples, -1, atol=1e-6)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"drift": lambda self, t, x: -x}, "state comes first"),
        ({"drift": lambda self, x, *, t=0: t - x}, "state comes first"),
        ({"difusion": lambda self, x: [x]}, "Name it `diffusion`"),
        ({"drift": lambda self, x: x & 2}, "comparisons only"),
        ({"drift": lambda self, x: np.nan_to_num(x)}, r"np\.where"),
    ],
)
def test_slips_that_would_give_another_equation_are_refused(methods, message):
    members = {"space": rds.Space("x"), "drift": lambda self, x: -x} | methods
    with pytest.raises(rds.TraceError, match=message):
        type("Slip", (rds.ItoSDE,), members)().discretize(0.1)


def test_a_map_may_return_a_comparison_and_index_from_the_end():
    class Switch(rds.RandomMap):
        space, noise = rds.Space("on", "level"), rds.Categorical([0, 1])

        def step(self, x, k, time=0):
            return [time > x[0], np.full_like(x, 2.0)[0] * x[-k]]

    phi = Switch().cocycle()
    assert phi(2, phi.base.sample(), [0, 1]).tolist() == [1, 4]


def test_a_constant_nan_in_an_unused_branch_is_not_taken_for_randomness():
    guarded = sde(lambda x: np.where(x < 100, -x, float("nan"))).discretize(0.1)
    plain = sde(lambda x: -x).discretize(0.1)
    omega = plain.base.sample(0)
    assert_allclose(guarded(1, omega, [1.0]), plain(1, omega, [1.0]), rtol=1e-14)


def test_an_ito_equation_whose_noise_jumps_keeps_its_mean():
    class Stepped(rds.ItoSDE):
        space = rds.Space("x")

        def drift(self, x):
            return 0 * x

        def diffusion(self, x):
            return [1 + np.trunc(x / 5)]

    phi, paths = Stepped().discretize(0.001), 20_000
    ends = np.asarray(phi(0.25, phi.base.samples(paths), [5.0]))
    has_mean(ends, 5, within=0.012)
