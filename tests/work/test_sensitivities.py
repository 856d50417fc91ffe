"""Derivatives in a parameter, against calculus, closed forms and quadrature."""

import math

import attrs
import numpy as np
import pytest
from scipy import integrate

import rds
from examples import agrees
from rds.models import OrnsteinUhlenbeck


@attrs.frozen
class Number:
    a: float


@attrs.frozen
class Well(rds.ItoSDE):
    a: float = 1.0
    intensity: float = 1.0
    space = rds.Space("x")

    def drift(self, x):
        return [self.a * x[0] - x[0] ** 3]

    def diffusion(self, x):
        return [[math.sqrt(self.intensity)]]


@attrs.frozen
class Tilted(rds.ItoSDE):
    """The stationary law is normal, with the mean `tilt`/`unit` and the variance `intensity`/2."""

    tilt: float = 0.0
    unit: float = 1.0
    intensity: float = 1.0
    space = rds.Space("x")

    def drift(self, x):
        return [self.tilt / self.unit - x[0]]

    def diffusion(self, x):
        return [[math.sqrt(self.intensity)]]


@attrs.frozen
class Lorenz(rds.ItoSDE):
    """Lorenz's equations under weak noise."""

    rho: float = 28.0
    space = rds.Space("x", "y", "z")

    def drift(self, x):
        return [10 * (x[1] - x[0]), x[0] * (self.rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    def diffusion(self, x):
        return [[0.5], [0], [0]]


def slope(function, at, **options):
    return rds.sensitivity(lambda model: function(model.a), Number(at), "a", **options)


def well_exponent(a):
    """Return a − 3 E x² under the density exp(ax² − x⁴/2)."""
    square, mass = (
        integrate.quad(lambda x, p=p: x**p * math.exp(a * x * x - x**4 / 2), 0, 9)[0]
        for p in (2, 0)
    )
    return a - 3 * square / mass


WELL_SLOPE = (well_exponent(1.001) - well_exponent(0.999)) / 0.002


def mean(observable, **options):
    options = {"time": 100} | options
    return lambda model: rds.stationary_mean(model.discretize(0.1), 0, observable, **options)


def height(model, seed=0):
    phi, sizes = model.discretize(0.01), {"time": 50, "transient": 20, "paths": 16}
    return rds.stationary_mean(phi, [1, 1, 20], "z", seed=seed, **sizes)


@pytest.mark.parametrize(
    ("function", "at", "truth"),
    [
        (math.exp, 1, math.e),
        (math.exp, 1e-17, 1),
        (math.log, 1e-3, 1e3),
        (lambda a: math.sin(100 * a), 1000, 100 * math.cos(1e5)),
        (lambda a: abs(a - 1.001), 1, -1),
        (lambda a: math.exp(a) - 1, 1e-14, 1),
        (lambda a: math.exp(math.sqrt(a) ** 2), 0, 1),
        (lambda a: np.exp(np.sqrt(1 - a) ** 2), 1, -1),
    ],
)
def test_plain_numbers(function, at, truth):
    agrees(slope(function, at), truth, within=3e-4 * abs(truth), errors=2)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1, 1e6, 1e12])
@pytest.mark.parametrize("function", [math.exp, math.tanh])
def test_a_parameter_of_0_has_no_unit(function, unit):
    agrees(slope(lambda a: function(a / unit), 0), 1 / unit, within=3e-4 / unit, errors=2)


@pytest.mark.parametrize("function", [math.cos, lambda a: a**3, lambda a: a**1.5, lambda a: 7])
def test_a_derivative_of_0(function):
    agrees(slope(function, 0), 0, within=1e-5, errors=2)


@pytest.mark.parametrize("function", [abs, math.sqrt, lambda a: float(a > 0)])
def test_what_has_no_derivative_is_refused(function):
    with pytest.raises(ValueError, match="not smooth at a=0"):
        slope(function, 0)


def test_the_sides_of_a_kink_and_a_given_spacing():
    agrees(slope(abs, 0, side="below"), -1, within=1e-12)
    wide = slope(math.exp, 0, spacing=0.3)
    assert wide.provenance["spacing"] == 0.3
    assert abs(wide.value - 1) < wide.provenance["difference_error"] <= wide.error < 0.2


def test_an_exponent_from_paired_runs(tmp_path):
    found = rds.sensitivity(
        lambda model: rds.lyapunov_spectrum(model.discretize(0.02), 1, time=200), Well(), "a"
    )
    agrees(found, WELL_SLOPE, within=0.08)
    assert found.name == "∂(λ₁)/∂a"
    rds.save(found, tmp_path / "slope.nc")
    loaded = rds.load(tmp_path / "slope.nc")
    assert (str(loaded), loaded.provenance) == (str(found), found.provenance)


def test_an_analysis_that_is_given_the_model_alone():
    found = rds.sensitivity(lambda model: rds.lyapunov_spectrum(model, 1), Well(), "a")
    agrees(found, WELL_SLOPE, within=0.08)


def test_noise_of_intensity_0_is_at_the_edge():
    found = rds.sensitivity(mean(lambda x: x[0] ** 2), Tilted(intensity=0), "intensity")
    agrees(found, 1 / 2, within=0.03)


def test_a_share_of_the_time_needs_a_spacing_that_moves_it():
    found = rds.sensitivity(mean(lambda x: x[0] > 0), Tilted(unit=1e6), "tilt")
    agrees(found, 1e-6 / math.sqrt(math.pi), within=4e-8)


def test_under_chaos_the_difference_is_wide():
    found = rds.sensitivity(height, Lorenz(), "rho")
    # The mean of z is known to follow ρ with a slope of about 1.
    agrees(found, 1, within=0.08, truth_error=0.02)
    assert found.provenance["spacing"] > 1


def test_independent_noise_on_a_curve_that_saturates():
    random = np.random.default_rng(0)

    def noisy(a):
        return rds.Estimate(math.tanh(300 * a) + random.normal(0, 0.01), 0.01)

    found = [slope(noisy, 0) for _ in range(40)]
    assert np.mean([abs(each.value - 300) < 2 * each.error for each in found]) >= 0.9
    assert np.median([each.error for each in found]) < 40


def test_a_keyword_of_the_analysis():
    def power(model, p):
        return model.a**p

    agrees(rds.sensitivity(power, Number(2), "p", at=3), 8 * math.log(2), within=1e-3)
    with pytest.raises(ValueError, match="at=1"):
        rds.sensitivity(power, Number(2), "p")


def test_a_warning_is_passed_on_once():
    def doubtful(a):
        rds.AccuracyWarning.issue("The paths have not mixed.")
        return a

    with pytest.warns(rds.AccuracyWarning, match="not mixed") as caught:
        slope(doubtful, 1)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("model", "name", "options", "message"),
    [
        (OrnsteinUhlenbeck(), "sigm", {}, "Did you mean 'sigma'"),
        (Number(math.nan), "a", {}, "a must be finite"),
        (Number(1), "a", {"at": math.nan}, "a must be finite"),
        (Number([1, 2]), "a", {}, "a must be a real number"),
        (Number(1), ["a"], {}, "one name"),
        (Number(1), "a", {"spacing": 0}, "spacing must be positive"),
        (Number(1), "a", {"side": "left"}, "Unknown side"),
    ],
)
def test_bad_input_is_refused_before_any_work(model, name, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rds.sensitivity(lambda model: pytest.fail("It ran."), model, name, **options)


def test_bad_results_are_refused():
    with pytest.raises(ValueError, match="The result at a=1 must be finite"):
        slope(lambda a: math.nan, 1)
    with pytest.raises(TypeError, match="one number"):
        slope(lambda a: [a, a], 1)
    with pytest.raises(ValueError, match="neither side of it: math domain"):
        slope(lambda a: math.sqrt(-abs(a - 1)), 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
@pytest.mark.parametrize(
    ("analysis", "model", "name", "truth"),
    [
        (lambda m, s: mean(lambda x: x[0] ** 2, seed=s)(m), OrnsteinUhlenbeck(), "a", -1 / 2),
        (
            lambda m, s: mean(lambda x: x[0] > 0, seed=s, paths=4)(m),
            Tilted(),
            "tilt",
            math.pi**-0.5,
        ),
        (height, Lorenz(), "rho", 1),
    ],
)
def test_two_errors_hold_the_truth(analysis, model, name, truth):
    found = [rds.sensitivity(lambda m, s=s: analysis(m, s), model, name) for s in range(30)]
    scores = np.array([(each.value - truth) / each.error for each in found])
    assert np.mean(np.abs(scores) < 2) >= 0.86
    assert np.sqrt(np.mean(scores**2)) > 0.4


def test_a_point_of_a_curve():
    def square(model, times):
        return rds.ensemble(model.discretize(0.05), 0, times, lambda x: x[0] ** 2, paths=2000)

    # The mean square is σ²(1 − exp(−2t))/2.
    for analysis in (lambda m: square(m, [1]), lambda m: square(m, [0.5, 1])[-1]):
        agrees(
            rds.sensitivity(analysis, OrnsteinUhlenbeck(), "sigma"), -math.expm1(-2), within=0.04
        )
    with pytest.raises(TypeError, match=r"curve\[-1\]"):
        rds.sensitivity(lambda m: square(m, [0.5, 1]), OrnsteinUhlenbeck(), "sigma")


def test_noise_that_looks_like_a_jump_does_not_keep_the_spacing_narrow():
    random = np.random.default_rng(0)
    found = [slope(lambda a: rds.Estimate(a + random.normal(0, 0.03), 0.03), 1) for _ in range(40)]
    assert np.mean([abs(each.value - 1) < 2 * each.error for each in found]) >= 0.9
    assert np.mean([each.error < 0.1 for each in found]) >= 0.85


def test_a_run_that_is_far_off_by_chance_is_no_peak_but_a_clear_jump_is_refused():
    # The spacing stays narrow, so the error is wide.
    agrees(slope(lambda a: rds.Estimate(a + 0.12 * (a == 1), 0.03), 1), 1, within=10)
    with pytest.raises(ValueError, match="not smooth"):
        slope(lambda a: rds.Estimate(a + (a > 1), 0.03), 1)
