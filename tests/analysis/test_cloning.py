"""Cloning under noise with memory."""

import numpy as np
import pytest

import rds
from examples import agrees
from rds.estimation.population import resample

Q = np.array([[-1.0, 1, 0], [0.5, -1.5, 1], [2, 0, -2]])
RATES = np.array([-1.0, 0.2, 1.0])


class Switched(rds.StratonovichSDE):
    space = rds.Space("x", "y")
    base = rds.WienerShift() * rds.MarkovShift(Q)

    def drift(self, x, z):
        return [RATES[int(z[0])] * x[0], -5 * x[1]]

    def diffusion(self, x):
        return [[0.3 * x[0]], [0]]


@pytest.mark.parametrize(("p", "options"), [(2, {}), (-1.5, {"along": ["x"]})])
@pytest.mark.slow
def test_the_moment_exponent_under_a_chain_is_the_top_eigenvalue(p, options):
    exact = np.linalg.eigvals(Q + p * np.diag(RATES)).real.max() + (0.3 * p) ** 2 / 2
    phi = Switched().discretize(0.01)
    found = rds.moment_exponent(phi, [0, 0], p, time=60, paths=2400, whole_error=False, **options)
    agrees(found, exact, within=0.01, by="stderr")


@pytest.mark.parametrize("noise", [rds.OUShift(1), rds.PhaseShift(1, 0.1) * rds.WienerShift(0)])
def test_noise_with_an_endless_memory_is_refused(noise):
    class Modulated(rds.ItoSDE):
        space, base = rds.Space("x"), noise

        def drift(self, x, z):
            return z[0] * x

    with pytest.raises(ValueError, match=r"cannot be cloned.*coordinate of the model"):
        rds.moment_exponent(Modulated().discretize(0.01), 0, 2)


def test_resampling_keeps_each_population_and_kind_and_its_weight():
    generator = np.random.default_rng(0)
    kinds, weights = generator.integers(5, size=1000), generator.exponential(size=(4, 250)) ** 3
    weights /= weights.mean(axis=1, keepdims=True)
    rows, after = resample(weights, kinds, generator.uniform(size=4))
    groups, weights = 5 * (np.arange(1000) // 250) + kinds, weights.ravel()
    assert np.array_equal(groups[rows], groups)
    assert np.allclose(np.bincount(groups, after), np.bincount(groups, weights))
    copies = np.bincount(rows, minlength=1000)
    assert np.all(abs(copies - weights / after) < 1)
    assert np.array_equal(rows == np.arange(1000), copies > 0)
