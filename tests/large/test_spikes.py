"""Resets in networks, whose work a kernel does only for the cells that are near firing."""

import attrs
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import rds

CELLS = 35
GENERATOR = np.random.default_rng(0)
DENSE = GENERATOR.uniform(-0.05, 0.02, (CELLS, CELLS))
SPARSE = scipy.sparse.csr_array(DENSE * (GENERATOR.random(DENSE.shape) < 0.2))


@attrs.frozen(eq=False)
class Pulses(rds.ItoSDE):
    """Cells whose spikes move the others at once."""

    weights: object
    space = rds.Space(rds.Block("v", CELLS))

    def drift(self, v):
        return 1.5 - v

    def diffusion(self, v):
        return rds.diagonal(0.3 * np.ones_like(v))

    @rds.event
    def spikes(self, v):
        return v - 1, lambda fired: np.where(fired, 0, v + self.weights @ fired)


@attrs.frozen(eq=False)
class Currents(rds.ItoSDE):
    """Cells whose spikes start a synaptic current."""

    weights: object
    space = rds.Space(rds.Block("v", CELLS), rds.Block("current", CELLS))

    def drift(self, x):
        v, current = np.split(x, 2)
        return np.concatenate([1.5 - v + 5 * self.weights @ current, -5 * current])

    def diffusion(self, x):
        return rds.diagonal(np.repeat([0, 0.5], CELLS))

    @rds.event
    def spikes(self, x):
        v, current = np.split(x, 2)
        return v - 1, lambda fired: np.concatenate([np.where(fired, 0, v), current + fired])


def start(model):
    return np.resize(np.linspace(0, 0.99, CELLS), model.space.dim)


@pytest.mark.parametrize("model", [Pulses(DENSE), Currents(SPARSE)])
@pytest.mark.slow
def test_a_path_has_the_same_bits_in_any_batch(model):
    phi, x = model.discretize(0.01, backend="numba"), start(model)
    omega = phi.base.samples(19)
    together = phi(2, omega, x)
    assert_array_equal(together[[0, 18]], [phi(2, omega[path], x) for path in (0, 18)])
    assert together[:, :CELLS].max() < 1


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.slow
def test_the_other_back_ends_agree(backend):
    cocycles = [Currents(SPARSE).discretize(0.01, backend=each) for each in ("numba", backend)]
    assert_allclose(*(phi(1, phi.base.sample(), start(phi)) for phi in cocycles), atol=1e-9)


@pytest.mark.slow
def test_the_derivative_is_that_of_the_states():
    phi, step = Currents(SPARSE).discretize(0.01, backend="numba"), 1e-7
    omega, x = phi.base.sample(), start(phi)
    v = np.cos(np.arange(len(x)))
    quotient = (phi(1, omega, x + step * v) - phi(1, omega, x - step * v)) / (2 * step)
    assert_allclose(phi.tangent(1, omega, x, v), quotient, atol=1e-5)


@pytest.mark.slow
def test_one_cell_that_chatters_ends_the_run():
    class Stuck(Pulses):
        diffusion = rds.ItoSDE.diffusion

        @rds.event
        def spikes(self, v):
            return v - 1, lambda fired: np.where(fired, self.weights, v)

    rests = np.where(np.arange(CELLS) == 9, 1 - 1e-9, 0)
    phi = Stuck(rests).discretize(0.01, backend="numba")
    with pytest.raises(rds.DivergenceError, match="event 'spikes' chatters"):
        phi(5, phi.base.sample(), np.zeros(CELLS))
