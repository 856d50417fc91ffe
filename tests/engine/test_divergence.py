"""The advice that comes with a divergence fits its cause, and works."""

import numpy as np
import pytest

import rds
from examples import has_mean, sde


def logistic(x):
    return x * (1 - x / 10)


def root(x):
    return np.sqrt(np.maximum(x, 0))


@pytest.mark.parametrize("scheme", ["euler", "heun"])
@pytest.mark.parametrize(
    ("drift", "noise", "start", "end"),
    [
        (logistic, root, 1, "low"),
        (logistic, lambda x: np.sqrt(abs(x)), 1, "low"),
        (lambda x: -logistic(-x), lambda x: root(-x), -1, "high"),
    ],
)
def test_a_state_that_crossed_a_zero_of_its_noise_is_told_so(drift, noise, start, end, scheme):
    phi = sde(drift, noise).discretize(0.01, scheme)
    with pytest.raises(rds.DivergenceError, match=rf"rds\.Interval\('x', {end}=0\)") as caught:
        phi(50, phi.base.samples(500), [start])
    assert "tamed" not in str(caught.value)


def test_the_advised_wall_gives_the_right_mean():
    phi = sde(logistic, np.sqrt, [rds.Interval("x", low=0, boundary="absorb")]).discretize(0.002)
    ends = phi(20, phi.base.samples(2000), [1])[:, 0]
    # The scale function gives the chance to survive, and the speed measure the mean from then on.
    x = np.linspace(0.005, 25, 5000)
    speed = np.exp(2 * x - x**2 / 10)
    survival = np.sum(1 / speed[x < 1]) / np.sum(1 / speed[x < 10])
    has_mean(ends, survival * speed[x > 1].sum() / (speed / x)[x > 1].sum(), within=0.25)


@pytest.mark.parametrize(
    ("drift", "noise", "cause"),
    [
        (lambda x: -(x**3), lambda x: 0.1 * x, r"is stiff: at \[10\.\] .* rate 3e\+02"),
        (lambda x: 1 - 21 * x, lambda x: [[1]], r"is stiff: .* rate 21, .* at most 0.02"),
        (lambda x: x**2, root, "Either the solution blows up"),
        (lambda x: 0.5 * x, lambda x: [[1]], "Either the solution blows up"),
    ],
)
def test_stiffness_is_named_if_it_is_the_cause(drift, noise, cause):
    phi = sde(drift, noise).discretize(0.1, "euler")
    with pytest.raises(rds.DivergenceError, match=cause):
        phi(2000, phi.base.sample(), [10])


@pytest.mark.parametrize("backend", ["vector", "python"])
def test_a_stiff_mode_is_found_in_any_units(backend):
    def drift(x):
        return [1e6 * x[1], 1000 * (1 - (x[0] / 1e3) ** 2) * x[1] - x[0] / 1e6]

    phi = sde(drift, space="xv").discretize(0.01, backend=backend)
    with pytest.raises(rds.DivergenceError, match=r"is stiff: .* rate 3e\+03.*'adaptive'"):
        phi(1, phi.base.sample(), [2000, 0])
