"""Walls inside the step."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rds
from examples import agrees, has_mean

BACKENDS = ["vector", "numba", "python"]


@attrs.frozen
class Walled(rds.ItoSDE):
    space: rds.Space
    pull: float = 0.0
    rate: float = 0.0

    def drift(self, x):
        return self.pull - self.rate * x

    def diffusion(self, x):
        return [[1]]


class Feller(rds.ItoSDE):
    space = rds.Space(rds.Interval("n", low=0, boundary="absorb"), "clock")

    def drift(self, x):
        return [0.5 * x[0], 1 + 0 * np.sqrt(x[0])]

    def diffusion(self, x):
        return [[np.sqrt(x[0])], [0]]


def line(*walls, **more):
    return rds.Space(rds.Interval("x", *walls, **more))


def test_a_reflected_process_has_its_mean_at_a_coarse_step():
    phi = Walled(line(0), 0.5, 1).discretize(0.02)
    agrees(
        rds.stationary_mean(phi, 0, "x", time=1000, paths=256, whole_error=False),
        0.788978,
        within=0.003,
        by="stderr",
    )


def test_two_reflecting_walls_keep_a_uniform_density_right_up_to_them():
    phi = Walled(line(-1, 2)).discretize(0.04)
    x = phi(8, phi.base.samples(50_000), 0.5)[:, 0]
    assert x.min() >= -1 and x.max() <= 2
    assert stats.chisquare(np.histogram(x, 60, (-1, 2))[0]).pvalue > 1e-3


def test_reflected_paths_keep_their_order_and_coalesce():
    phi = Walled(line(0), 0.5, 1).discretize(0.01)
    orbit = phi.orbit(np.arange(21), phi.base.sample(), [[0], [0.3], [1]]).values[:, :, 0]
    assert (np.diff(orbit, axis=1) >= 0).all()
    assert len(set(orbit[-1])) == 1


def test_absorbing_walls_split_the_paths_as_the_scale_function_says():
    phi = Walled(line(-1, 1, "absorb"), 0.5).discretize(0.02)
    x = phi(12, phi.base.samples(100_000), 0)[:, 0]
    assert set(x) == {-1, 1}
    has_mean(x == 1, 0.731059, within=0.004)


@pytest.mark.parametrize("scheme", ["heun", "euler", "milstein", "implicit"])
def test_a_root_needs_no_guard_and_the_other_coordinates_go_on(scheme):
    phi = Feller().discretize(0.002, scheme)
    n, clock = phi(2, phi.base.samples(5000), [0.5, 0]).T
    assert n.min() == 0
    assert_allclose(clock, 2)
    has_mean(n == 0, np.exp(-0.5 / -np.expm1(-1)), within=0.02)


@pytest.mark.slow
def test_jumps_stop_at_a_wall():
    class Drained(rds.ItoSDE):
        space, base = line(0), rds.PoissonShift(2, size=-1)

        def drift(self, x):
            return [1]

        def diffusion(self, x):
            return [[1]]

    phi = Drained().discretize(0.01)
    omega, x = phi.base.sample(3), 0.0
    for jump in np.diff(omega(np.arange(501) / 100)[:, 0]):
        x = max(x + jump, 0) + 0.01
    assert_allclose(phi(5, omega, 0), x)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.slow
def test_a_map_is_mirrored(backend):
    class Leap(rds.RandomMap):
        space = rds.Space(rds.Interval("x", 0, 1), rds.Interval("y", 0, 1, ("reflect", "absorb")))

        def step(self, x):
            return x + np.array([-2.7, -0.9])

    phi = Leap().cocycle(backend=backend)
    assert_allclose(phi(1, phi.base.sample(), [[0.5, 0.5], [0, 1]]), [[0.2, 0.4], [0.7, 1]])


def test_a_random_ode_sticks_to_a_wall_until_it_is_pulled_away():
    class Pushed(rds.RandomODE):
        space = line(0)

        def field(self, x, z, t):
            return [t - 1 + 0 * np.sqrt(x[0])]

    phi = Pushed().flow(0.01)
    assert_allclose(phi.orbit([0.9, 3], phi.base.sample(), 0.1).values[:, 0], [0, 2], atol=1e-12)


@pytest.mark.slow
def test_the_back_ends_agree_and_the_laws_hold():
    ends = []
    for backend in BACKENDS:
        phi = Walled(line(0, 1, ("reflect", "absorb")), -1).discretize(0.01, backend=backend)
        ends.append(phi(0.5, phi.base.samples(12), 0.3))
    assert_allclose(ends[1:], [ends[0]] * 2, rtol=1e-9)
    assert 1 in ends[0] and len(np.unique(ends[0])) > 3
