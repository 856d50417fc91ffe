"""Noise that vanishes or is steep, at a wall and away from one, and jumps that scale the state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import agrees, has_mean, sde
from rds import Block, Interval

BACKENDS = ["vector", "numba", "python"]


def ends(model, x, paths=20_000, time=1, dt=0.01, **options):
    phi = model.discretize(dt, **options)
    return phi(time, phi.base.samples(paths), x)


def test_a_root_under_two_noises_has_its_variance_from_next_to_zero():
    model = sde(lambda x: 5 - x, lambda x: [[5**0.5, -np.sqrt(np.maximum(x[0], 0))]])
    for start in 1e-12, 1e-6:
        x = ends(model, start)[:, 0]
        # Without the max, the variance would be the mean, as for Poisson's law.
        assert_allclose([x.mean(), x.var()], 5 * -np.expm1(-1), rtol=0.03)


@pytest.mark.parametrize(
    ("kind", "scheme"),
    [(rds.ItoSDE, "heun"), (rds.ItoSDE, "milstein"), (rds.StratonovichSDE, "euler")],
)
@pytest.mark.parametrize("root", [lambda x: abs(x) ** 0.25, np.cbrt, lambda x: (x * x) ** 0.2])
def test_an_infinite_slope_of_the_noise_throws_no_state_away(kind, scheme, root):
    model = sde(lambda x: 5 - x, lambda x: [1 + root(x)], kind=kind)
    found = ends(model, 1e-12, 2000, 0.5, scheme=scheme)
    # The noise is the same at every step, and Euler's and Heun's schemes need no slope.
    fine = ends(model, 1e-12, 2000, 0.5, 0.001, scheme="euler" if kind is rds.ItoSDE else "heun")
    assert_allclose([found.mean(), found.std()], [fine.mean(), fine.std()], rtol=0.02)


@pytest.mark.parametrize("scheme", ["heun", "euler", "implicit"])
def test_a_wall_at_which_the_noise_vanishes_does_not_push(scheme):
    model = sde(lambda x: 0.01 - x, lambda x: [np.sqrt(2 * x)], [Interval("m", low=0)])
    m = ends(model, 0.01, 100_000, time=2, scheme=scheme)[:, 0]
    has_mean(m, 0.01, within=0.0008)
    has_mean(m * m, 0.01**2 + 0.01 * -np.expm1(-4), within=0.0012)
    assert m.min() >= 0 and m.std() < 0.12


def test_a_stratonovich_root_has_its_ito_drift_at_the_wall():
    space, kind = [Interval("m", low=0)], rds.StratonovichSDE
    model = sde(lambda x: -0.23 - x, lambda x: [np.sqrt(x)], space, kind=kind)
    has_mean(ends(model, 0.02, 50_000, time=2)[:, 0], 0.02, within=0.0012)


def test_a_root_of_a_sum_vanishes_in_the_corner():
    def noise(x):
        return [[np.sqrt(x[0] + x[1])], [0]]

    model = sde(lambda x: [0, 0], noise, [Interval("a", low=0), Interval("b", low=0)])
    has_mean(ends(model, [0.01, 0], 50_000)[:, 0], 0.01, within=0.0012)


def test_a_wall_under_a_root_attracts_infinitely_fast():
    model = sde(lambda x: 0.5 * x, lambda x: [np.sqrt(x)], [Interval("n", low=0)])
    found = rds.lyapunov_spectrum(model.discretize(0.01), 0, time=1, paths=2, whole_error=False)
    assert found.value[0] == -np.inf


@pytest.mark.slow
def test_gene_frequencies_keep_their_mean_between_two_roots():
    genes = [Block("p", 20, low=0, high=1)]
    model = sde(lambda p: 0.02 - 0.1 * p, lambda p: rds.diagonal(np.sqrt(p * (1 - p))), genes)
    p = ends(model, np.full(20, 0.2), 1000, time=5, backend="numba").ravel()
    has_mean(p, 0.2, within=0.006)
    has_mean(p * p, 0.04 + 0.16 * -np.expm1(-6) / 1.2, within=0.006)


def test_a_root_of_two_coordinates_vanishes_at_the_wall_of_each():
    def noise(x):
        return [[-np.sqrt(x[0] * x[1])], [np.sqrt(x[0] * x[1])]]

    model = sde(lambda x: [0, 0], noise, [Interval("s", low=0), Interval("i", low=0)])
    has_mean(ends(model, [1, 0.01], 50_000)[:, 1], 0.01, within=0.0008)


@pytest.mark.parametrize("index", [0.3, 0.9, 1.2])
def test_a_population_dies_out_as_fellers_condition_says(index):
    space = [Interval("n", 0, 1, "absorb")]
    n = ends(sde(lambda x: [index / 2], lambda x: [np.sqrt(x)], space), 0.3, time=10)[:, 0]
    if index < 1:
        has_mean(n == 0, 1 - 0.3 ** (1 - index), within=0.008)
    else:
        assert n.min() > 0


def test_visits_to_a_root_that_reflects_are_refused_where_steps_would_miss_them():
    model = sde(lambda x: [0.35], lambda x: [np.sqrt(x)], [Interval("n", low=0)])
    sides = [lambda x: x[0] <= 0, lambda x: x[0] > 1]
    with pytest.raises(ValueError, match="boundary='absorb'"):
        rds.first_passage(model.discretize(0.01), 0.3, sides, paths=500)


def test_a_coarse_step_kills_no_population_whose_noise_is_in_proportion():
    model = sde(lambda x: x * (1 - x), lambda x: [x], [Interval("n", low=0, boundary="absorb")])
    assert ends(model, 1, 2000, time=50, dt=0.1).min() > 0


def test_a_strong_drift_holds_paths_in_a_layer_that_is_thinner_than_a_step():
    model = sde(lambda x: [-30], lambda x: [[0.5]], [Interval("x", low=0)])
    found = rds.stationary_mean(model.discretize(0.01), 0, "x", time=100)
    agrees(found, 0.25 / 60, within=1e-5, errors=3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_back_ends_agree_at_a_root(backend):
    model = sde(lambda x: 0.2 - x, lambda x: [np.sqrt(x)], [Interval("x", 0, 2, "absorb")])
    found = ends(model, 0.1, 20, time=0.5, backend=backend)
    assert_allclose(found, ends(model, 0.1, 20, time=0.5), rtol=1e-5)
    assert 0 < np.count_nonzero(found) < 20


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.parametrize(("boundary", "sign"), [("reflect", 1), ("absorb", 1), ("reflect", -1)])
def test_an_invader_on_its_wall_has_its_growth_rate(backend, boundary, sign):
    def drift(x):
        u, v = x[0], sign * x[1]
        return [u * (1 - u - v / 2), x[1] * (0.8 - v - 0.6 * u)]

    wall = Interval("v", boundary=boundary, **{"low" if sign > 0 else "high": 0})
    model = sde(drift, lambda x: np.diag([0.5, 0.4] * x), ["u", wall])
    if backend == "vector":
        agrees(
            rds.lyapunov_spectrum(model.discretize(0.01), [1, 0], across=["v"]),
            0.195,
            within=0.004,
            errors=3,
        )
    free, phi = (
        sde(drift, lambda x: np.diag([0.5, 0.4] * x), "uv"),
        model.discretize(0.01, backend=backend),
    )
    omega = phi.base.sample()
    for vector in [0, 1], [0, -1]:
        expected = free.discretize(0.01).tangent(0.5, omega, [1, 0], vector)
        assert_allclose(phi.tangent(0.5, omega, [1, 0], vector)[1], expected[1], rtol=0.005)


def test_a_coordinate_without_noise_leaves_its_wall_with_its_tangents():
    def model(space):
        return sde(lambda x: [-x[0], x[0] + x[1]], lambda x: [[0.1], [0]], space).discretize(0.01)

    phi, free = model(["a", Interval("b", low=0)]), model("ab")
    omega = phi.base.sample()
    assert_allclose(phi.jacobian(0.2, omega, [1, 0]), free.jacobian(0.2, omega, [1, 0]))


def test_a_map_has_its_growth_rate_on_a_wall():
    class Ricker(rds.RandomMap):
        space = rds.Space(Interval("n", low=0, boundary="absorb"))

        def step(self, x):
            return x * np.exp(0.3 - x)

    phi = Ricker().cocycle()
    assert_allclose(phi.tangent(10, phi.base.sample(), [0], [-1]), [-np.exp(3)])


def test_catastrophes_of_random_sizes_never_add_up_to_extinction():
    space, base = (
        [Interval("x", low=0, boundary="absorb")],
        rds.PoissonShift(1, rds.Uniform(0, 0.9)),
    )
    model = sde(lambda x: 2 * x * (1 - x), lambda x: [-x], space, base=base)
    assert ends(model, 1, 500, time=200).min() > 0


@pytest.mark.parametrize(("dim", "backend"), [(1, "vector"), (1, "python"), (600, None)])
def test_each_jump_of_a_step_acts_on_what_the_one_before_left(dim, backend):
    base = rds.WienerShift(0) * rds.PoissonShift(30, rds.Uniform(0.1, 0.9), dim=dim)
    model = sde(lambda x: 0 * x, lambda x: rds.diagonal(-x), [Block("x", dim)], base=base)
    phi = model.discretize(0.1, backend=backend)
    omega = phi.base.sample(1)
    # So fine a grid has no two jumps in one cell, but in a few of the processes.
    exact = np.prod(1 - np.diff(omega(np.linspace(0, 0.2, 4001)), axis=0), axis=0)
    assert np.mean(np.isclose(phi(0.2, omega, np.ones(dim)), exact, rtol=1e-9, atol=0)) > 0.98


def test_many_columns_that_move_one_coordinate_take_turns():
    base = rds.PoissonShift(3, 0.5, dim=6) * rds.PoissonShift(5, 0.5, dim=6)
    phi = sde(lambda x: [0], lambda x: [[-x[0]] * 12], base=base).discretize(0.1)
    omega = phi.base.samples(20)
    assert_allclose(phi(1, omega, 1)[:, 0], 0.5 ** (2 * omega(1.0).sum(axis=1)))


def test_a_step_with_more_jumps_than_fit_is_refused():
    model = sde(lambda x: [0], lambda x: [-x], base=rds.PoissonShift(100, 0.01))
    with pytest.raises(ValueError, match="discretize with this step"):
        model.discretize(0.001).with_step(1)
    with pytest.raises(ValueError, match=r"step of at most 1\.3"):
        model.discretize(10)
