"""Answers on a grid, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import rds
from examples import sde
from rds.analysis.generator import answers
from rds.models import AdditivePitchfork, GeometricBrownianMotion, OrnsteinUhlenbeck

GRID = {"method": "grid"}


def holds(found, truth, rtol):
    """Check that the truth is within two errors, and that those are as small as promised."""
    assert found.provenance["method"] == "grid"
    assert np.all(abs(found.value - truth) <= 2 * found.error + 1e-11 * np.abs(truth))
    assert np.all(found.error <= rtol * np.max(np.abs(truth)))


def quad(f, low, high, **options):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-12, limit=200, **options)[0]


def gibbs_mean(f, log_density, low=-6, high=6, **options):
    weights = (
        quad(lambda x, g=g: g(x) * np.exp(log_density(x)), low, high, **options)
        for g in (f, np.ones_like)
    )
    return next(weights) / next(weights)


def well(x):
    return x**2 / 2 - x**4 / 4


def duffing(damping, sigma):
    return sde(lambda x: [x[1], x[0] - x[0] ** 3 - damping * x[1]], lambda x: [[0], [sigma]], "qp")


def linear(a, *columns):
    a, columns = np.array(a, float), np.array(columns, float)
    return sde(lambda x: a @ x, lambda x: np.array([b @ x for b in columns]).T, "xyz"[: len(a)])


def switched(drift, rates, space="x"):
    members = {
        "space": rds.Space(*space),
        "base": rds.MarkovShift(rates),
        "drift": lambda _, x, z: drift(x, z[0]),
        "diffusion": lambda _, x, z: [],
    }
    return type("Switched", (rds.ItoSDE,), members)()


def square(x):
    return x[0] ** 2


@pytest.mark.parametrize(
    ("length", "clock", "offset"), [(1, 1, 0), (1e-6, 1e5, 0), (1e5, 1e-6, 40)]
)
def test_the_double_well_in_any_units(length, clock, offset):
    def natural(x):
        return x[0] / length - offset

    model = sde(
        lambda x: [length / clock * (natural(x) - natural(x) ** 3)],
        lambda x: [0.5 * length / clock**0.5],
    )
    x0, mean = length * (offset - 1), gibbs_mean(np.square, lambda x: 8 * well(x))
    holds(rds.stationary_mean(model, x0, lambda x: natural(x) ** 2, **GRID), mean, 1e-8)
    holds(rds.lyapunov_spectrum(model, x0, **GRID), (1 - 3 * mean) / clock, 1e-8)


@pytest.mark.parametrize("sigma", [0.5, 0.135])
def test_a_mean_exit_time_keeps_its_digits_however_long_it_is(sigma):
    beta = 2 / sigma**2

    def slope(y):
        return beta * quad(lambda z: np.exp(beta * (well(z) - well(y))), -3, y)

    found = rds.mean_exit_time(AdditivePitchfork(sigma=sigma), -1, lambda x: x[0] > 0, **GRID)
    holds(found, quad(slope, -1, 0), 1e-8)
    assert sigma == 0.5 or found.value > 1e12


def test_tiny_chances_keep_their_digits():
    model, top = sde(lambda x: [-1], lambda x: [1]), lambda x: x[0] > 14
    before = rds.exit_probability(model, 0, top, before=lambda x: x[0] < -1, **GRID)
    holds(before, np.expm1(2) / np.expm1(30), 1e-8)
    within = stats.norm.sf(24 / 10**0.5) + np.exp(-28) * stats.norm.sf(4 / 10**0.5)
    holds(rds.exit_probability(model, 0, top, within=10, rtol=1e-6, **GRID), within, 1e-6)
    tail = rds.stationary_mean(OrnsteinUhlenbeck(), 0, lambda x: x[0] > 5, **GRID)
    holds(tail, special.erfc(5) / 2, 1e-8)


def test_the_two_calculi_differ_as_they_should():
    # The densities are (1 + x²)⁻³ and (1 + x²)^(−5/2), whose tails are heavy.
    for kind, power in (rds.ItoSDE, 3), (rds.StratonovichSDE, 2.5):
        model = sde(lambda x: -2 * x, lambda x: [np.sqrt(1 + x[0] ** 2)], kind=kind)
        holds(rds.stationary_mean(model, 0, square, rtol=1e-6, **GRID), 1 / (2 * power - 3), 1e-6)


def test_a_jump_of_the_drift():
    model = sde(lambda x: -np.sign(x), lambda x: [1])
    holds(rds.stationary_mean(model, 0.1, lambda x: abs(x[0]), **GRID), 0.5, 1e-8)
    holds(rds.lyapunov_spectrum(model, 0.1, **GRID), -2, 1e-8)


def test_walls():
    corridor = [rds.Interval("x", low=0, high=1, boundary="reflect")]
    model = sde(lambda x: [1], lambda x: [1], corridor)
    holds(rds.stationary_mean(model, 0.5, "x", **GRID), 1 / (1 - np.exp(-2)) - 0.5, 1e-8)
    top = rds.mean_exit_time(model, 0, lambda x: x[0] >= 1, **GRID)
    holds(top, 1 - (1 - np.exp(-2)) / 2, 1e-8)
    half = [rds.Interval("x", low=0, boundary="reflect")]
    gamma = sde(lambda x: 2 - x, lambda x: np.sqrt(x), half)
    holds(rds.stationary_mean(gamma, 1, square, **GRID), 5, 1e-8)


def test_an_angle():
    model = sde(lambda x: -np.sin(x), lambda x: [1], [rds.Angle("a")])
    mean = special.i1(2) / special.i0(2)
    holds(rds.stationary_mean(model, 0, lambda x: np.cos(x[0]), **GRID), mean, 1e-8)
    holds(rds.lyapunov_spectrum(model, 0, **GRID), -mean, 1e-8)


def test_a_markov_chain_counts_as_no_coordinate():
    model = switched(lambda x, z: [2 * z - 1 - x[0]], [[-2, 2], [2, -2]])
    holds(rds.stationary_mean(model, 0, square, **GRID), 1 / 5, 1e-8)


def test_the_rate_of_a_reset_is_siegerts():
    spike = rds.event(lambda _, x: (x[0] - 1, [0]))
    model = sde(lambda x: 0.8 - x, lambda x: [0.4], spike=spike)
    time = np.pi**0.5 * quad(lambda u: special.erfcx(-u), -2, 0.5)
    holds(rds.event_rate(model, 0, "spike", **GRID), 1 / time, 1e-8)


def test_survivors_in_an_interval():
    model, options = sde(lambda x: [0], lambda x: [1]), {"inside": lambda x: abs(x[0]) < 1, **GRID}
    holds(rds.escape_rate(model, 0, **options), np.pi**2 / 8, 1e-8)
    holds(rds.stationary_mean(model, 0, square, **options), 1 - 8 / np.pi**2, 1e-8)


def test_a_density_is_the_mass_of_each_cell():
    found = rds.stationary_density(OrnsteinUhlenbeck(), 0, "x", **GRID)
    (edges,) = found.edges
    holds(found, np.diff(special.erf(edges)) / 2 / np.diff(edges), 1e-8)


def test_degenerate_noise_in_a_plane():
    found = rds.stationary_mean(duffing(0.5, 0.5), [1, 0], [square, lambda x: x[1] ** 2], **GRID)
    holds(found[0], gibbs_mean(np.square, lambda q: 4 * well(q)), 1e-5)
    holds(found[1], 0.25, 1e-5)


def test_correlated_noise_in_a_plane_of_unlike_units():
    a, g = np.array([[-1, 2], [-1, -0.5]]), np.array([[1, 0.3], [0.8, -0.4]])
    units = np.array([1e-4, 1e3])
    model = sde(lambda x: units * (a @ (x / units)), lambda x: units[:, None] * g, "xy")
    covariance = linalg.solve_continuous_lyapunov(a, -g @ g.T)[0, 1] * units.prod()
    holds(rds.stationary_mean(model, [0, 0], lambda x: x[0] * x[1], **GRID), covariance, 1e-5)


def test_curved_targets():
    model = sde(lambda x: [0, 0], lambda x: np.eye(2), "xy")
    outer, inner = (lambda x: x @ x > 1), (lambda x: x @ x < 0.04)
    holds(rds.mean_exit_time(model, [0.3, 0.4], outer, **GRID), 0.375, 1e-5)
    chance = rds.exit_probability(model, [0.3, 0.4], inner, before=outer, **GRID)
    holds(chance, np.log(0.5) / np.log(0.2), 1e-5)


def test_a_committor_over_a_box_is_saved_and_drawn(tmp_path):
    model = sde(lambda x: -x, lambda x: np.eye(2), "xy")
    right, left = (lambda x: x[0] > 1), (lambda x: x[0] < -1)
    box = rds.Box([-1, -1], [1, 1])
    found = rds.exit_probability(model, box, right, before=left, resolution=6, **GRID)
    along = (1 + special.erfi(found.centres[0]) / special.erfi(1)) / 2
    holds(found, np.outer(along, np.ones(6)), 1e-3)
    rds.save(found, tmp_path / "map.nc")
    again = rds.load(tmp_path / "map.nc")
    np.testing.assert_array_equal(again.plot().collections[0].get_array(), found.value.T)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_second_moment_of_a_linear_system(dim):
    a, *columns = 0.6 * np.random.default_rng(0).normal(size=(3, dim, dim))
    moments = (
        np.kron(a, np.eye(dim)) + np.kron(np.eye(dim), a) + sum(np.kron(b, b) for b in columns)
    )
    found = rds.moment_exponent(linear(a, *columns), np.zeros(dim), 2, **GRID)
    holds(found, np.linalg.eigvals(moments).real.max(), 1e-8 if dim == 2 else 1e-5)


def test_the_linearisation_at_a_fixed_point():
    # For a shear that is turned by noise, the direction's density is known by quadrature.
    model = sde(
        lambda x: [x[0] - x[0] ** 3, -np.sin(x[1])],
        lambda x: [[-x[1]], [x[0]]],
        "xy",
        rds.StratonovichSDE,
    )
    top = special.i1(1) / special.i0(1)
    holds(rds.lyapunov_spectrum(model, [0, 0], **GRID), [top, -top], 1e-7)


def test_the_rate_function_of_geometric_brownian_motion():
    model = GeometricBrownianMotion(a=-1, sigma=0.5)
    rate = rds.moment_exponent(model, 0, np.linspace(-2, 3, 6), **GRID).rate_function()
    np.testing.assert_allclose(rate.value, 2 * (rate.x + 1) ** 2, atol=1e-9)
    assert rate.error.max() < 1e-9 < np.ptp(rate.x)
    with pytest.raises(ValueError, match="4 orders or more"):
        rds.moment_exponent(model, 0, [1, 2], **GRID).rate_function()


def test_by_default_the_grid_finds_the_well_that_no_path_visits():
    model = sde(lambda x: x - x**3 + 0.01, lambda x: [0.15])
    found = rds.stationary_mean(model, -1, "x")
    mean = gibbs_mean(lambda x: x, lambda x: (well(x) + 0.01 * x) * 2 / 0.15**2, -2, 2, points=[0])
    holds(found, mean, 1e-8)
    assert not found.provenance["checked"]
    assert "Solved on a grid" in repr(found)


@pytest.mark.parametrize("clock", [1e-6, 1e6])
def test_the_check_and_the_cloud_follow_the_unit_of_time(clock):
    model = sde(lambda x: -x / clock, lambda x: np.eye(2) / clock**0.5, "xy")
    holds(found := rds.stationary_mean(model, [0, 0], square), 0.5, 1e-5)
    assert found.provenance["checked"]


def test_by_default_a_short_simulation_checks_the_grid():
    found = rds.lyapunov_spectrum(AdditivePitchfork(sigma=1), 0, tolerance=1e-3)
    assert found.provenance["method"] == "grid"
    assert found.provenance["checked"]
    phi = AdditivePitchfork(sigma=1).discretize(
        found.provenance["step"], found.provenance["scheme"]
    )
    again = rds.lyapunov_spectrum(phi, 0)
    assert abs(again.value - found.value) < 3 * again.error < 0.1
    assert len(found.running) == len(found.times) > 1


def test_a_check_that_cannot_run_still_leaves_its_step():
    found = rds.stationary_mean(AdditivePitchfork(sigma=1), 1e4, square)
    holds(found, gibbs_mean(np.square, lambda x: 2 * well(x)), 1e-8)
    assert not found.provenance["checked"]
    assert 0 < found.provenance["step"] < 1


def test_a_grid_that_the_simulation_contradicts_is_not_used(monkeypatch):
    estimate = answers.estimate
    monkeypatch.setattr(answers, "estimate", lambda n, value, *rest: estimate(n, 2 * value, *rest))
    found = rds.stationary_mean(OrnsteinUhlenbeck(), 0, square)
    assert found.provenance["method"] == "simulation"
    assert abs(found.value - 0.5) < 3 * found.error < 0.02


def test_a_scheme_that_is_written_by_hand_gets_the_grid_only_on_request():
    class Capped(rds.Scheme):
        name, orders = "capped", {"additive": 0.5}

        def step(self, sde, x, h):
            return np.minimum(x + h.dt * sde.drift(x, h.t) + h.dW, 2)

    model = sde(lambda x: -x, lambda x: [1], default_scheme=Capped())
    assert rds.stationary_mean(model, 0, square).provenance["method"] == "simulation"
    holds(rds.stationary_mean(model, 0, square, **GRID), 0.5, 1e-8)


@pytest.mark.parametrize("options", [{"method": "simulation"}, {"time": 50}, {"paths": 64}])
def test_a_simulation_is_made_if_it_is_asked_for(options):
    found = rds.stationary_mean(OrnsteinUhlenbeck(), 0, square, **options)
    assert "unknowns" not in found.provenance
    assert abs(found.value - 0.5) < 3 * found.error < 0.15


def test_an_exit_of_three_coordinates_is_simulated():
    model, outside = sde(lambda x: 0 * x, lambda x: np.eye(3), "xyz"), lambda x: x @ x > 1
    time = rds.mean_exit_time(model, [0, 0, 0], outside, rtol=0.02)
    assert abs(time.value - 1 / 3) < 3 * time.error < 0.03
    chance = rds.exit_probability(model, [0, 0, 0], lambda x: x[0] > 1, within=1, rtol=0.02)
    assert abs(chance.value - special.erfc(0.5**0.5)) < 3 * chance.error < 0.03


def test_survivors_against_a_strong_drift():
    model = sde(lambda x: [-1], lambda x: [0.125])
    found = rds.escape_rate(model, 0.5, inside=lambda x: 0 < x[0] < 1, **GRID)
    holds(found, 32 + np.pi**2 / 128, 1e-8)


def test_an_observable_that_starts_beyond_the_first_box():
    found = rds.stationary_mean(OrnsteinUhlenbeck(), 0, lambda x: x[0] > 7, **GRID)
    holds(found, special.erfc(7) / 2, 1e-8)
    with pytest.raises(ValueError, match="0 as far as"):
        rds.stationary_mean(OrnsteinUhlenbeck(), 0, lambda x: 0 * x[0], **GRID)


THIN = {
    "a point": lambda x: x[0] == 0.25,
    "a sliver": lambda x: abs(x[0] - 0.25) < 1e-13,
    "a square": lambda x: (x[0] - 0.25) ** 2 < 1e-26,
}


@pytest.mark.parametrize("target", THIN)
def test_a_thin_target_is_not_passed_over(target):
    model = sde(lambda x: [0], lambda x: [1])
    time = rds.mean_exit_time(model, 1, [THIN[target], lambda x: x[0] > 2], **GRID)
    holds(time, 0.75, 1e-8)


def test_the_top_of_an_angle_is_a_target_and_a_thin_slanted_one_is_refused():
    ring = sde(lambda x: [0], lambda x: [1], [rds.Angle("a")])
    holds(rds.mean_exit_time(ring, 0, lambda x: abs(x[0]) >= np.pi, **GRID), np.pi**2, 1e-8)
    plane = sde(lambda x: -x, lambda x: np.eye(2), "xy")
    with pytest.raises(ValueError, match="too thin"):
        rds.mean_exit_time(plane, [1, 0], lambda x: x[0] == 3 * x[1] or x[0] > 2, **GRID)


@pytest.mark.parametrize(("centre", "width", "depth"), [(20, 0.5, 210), (3, 0.001, 12)])
def test_a_far_or_narrow_well_is_found(centre, width, depth):
    def dip(x):
        return depth * np.exp(-(((x - centre) / width) ** 2) / 2)

    model = sde(lambda x: -x - dip(x) * (x - centre) / width**2, lambda x: [2**0.5])
    points = [0, *centre + width * np.array([-8, -1, 1, 8])]
    mean = gibbs_mean(lambda x: x, lambda x: dip(x) - x**2 / 2, -9, 30, points=points)
    holds(rds.stationary_mean(model, 0, "x", **GRID), mean, 1e-8)


def test_a_steep_layer_is_resolved():
    width = 1e-6
    relay = sde(lambda x: -np.tanh((x - 0.37) / width), lambda x: [1])
    holds(rds.lyapunov_spectrum(relay, 0.1, **GRID), -2 / (1 + 2 * width), 1e-8)
    bump = rds.stationary_mean(
        OrnsteinUhlenbeck(), 0, lambda x: np.exp(-(((x[0] - 0.73) / 1e-4) ** 2)), **GRID
    )
    holds(bump, 1e-4 * np.exp(-(0.73**2) / (1 + 1e-8)) / (1 + 1e-8) ** 0.5, 1e-8)


@pytest.mark.slow
def test_a_part_that_paths_cannot_reach_never_answers():
    model = sde(lambda x: [0, 0], lambda x: np.eye(2), "xy")

    def rate(gap):
        def inside(x):
            return x @ x < 1 or (x[0] - 2.5 - gap) ** 2 + x[1] ** 2 < 2.25

        return rds.escape_rate(model, [0, 0], inside=inside, rtol=1e-3, **GRID)

    holds(rate(1), special.jn_zeros(0, 1)[0] ** 2 / 2, 1e-3)
    with pytest.raises(ValueError, match="too close together"):
        rate(0.05)


def test_the_error_allows_for_a_singular_wall():
    half = [rds.Interval("x", low=0, boundary="reflect")]
    model = sde(lambda x: 0.3 - x, lambda x: np.sqrt(2 * x), half)
    found = rds.stationary_mean(model, 1, lambda x: np.log(x[0]), rtol=1e-6, **GRID)
    holds(found, special.digamma(0.3), 1e-6)


def test_a_reset_to_a_far_place():
    spike = rds.event(lambda _, x: (x[0] - 1, [-1000]))
    holds(
        rds.event_rate(sde(lambda x: [2], lambda x: [1], spike=spike), 0, "spike", **GRID),
        2 / 1001,
        1e-8,
    )


MISFITS = {
    "noise jumps": (sde(lambda x: -x, lambda x: 2 + np.sign(x), kind=rds.StratonovichSDE), 1),
    "3 coordinates": (sde(lambda x: -x, lambda x: np.eye(3), "xyz"), [0, 0, 0]),
    "no noise": (sde(lambda x: -x), 0),
    "Wiener": (sde(lambda x: -x, lambda x: [1], base=rds.StableShift(1.5)), 0),
    "no stationary density": (sde(lambda x: [0], lambda x: [1]), 0),
    "no stationary density,": (sde(lambda x: x, lambda x: np.eye(2), "xy"), [0, 0]),
    "on a curve": (sde(lambda x: -x, lambda x: [[1], [1]], "xy"), [0, 1]),
    "on a point": (sde(lambda x: x - x**3, lambda x: x), 0),
}


@pytest.mark.parametrize("reason", MISFITS)
def test_a_model_that_does_not_fit_is_refused(reason):
    with pytest.raises(ValueError, match=reason):
        rds.stationary_mean(*MISFITS[reason], square, **GRID)


def test_an_infinite_answer_is_refused():
    with pytest.raises(ValueError, match="infinite"):
        rds.mean_exit_time(sde(lambda x: [0], lambda x: [1]), 0, lambda x: x[0] > 1, **GRID)
    with pytest.raises(ValueError, match="infinite"):
        rds.stationary_mean(sde(lambda x: [0], lambda x: np.sqrt(1 + x**2)), 0, square, **GRID)


def test_a_call_that_does_not_suit_a_grid_is_refused():
    model = OrnsteinUhlenbeck()
    with pytest.raises(TypeError, match="Pass the model"):
        rds.stationary_mean(model.discretize(0.1), 0, "x", **GRID)
    with pytest.raises(ValueError, match="Leave out `time`"):
        rds.stationary_mean(model, 0, "x", time=10, **GRID)
    with pytest.raises(ValueError, match="mean_exit_time"):
        rds.first_passage(model, 0, lambda x: x[0] > 1, **GRID)
    with pytest.raises(ValueError, match="grid"):
        rds.stationary_mean(model, 0, "x", method="gird")
