"""Sums and multiples of estimates, against closed forms and the scatter between seeds."""

import functools
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

import rds
from examples import agrees
from rds.models import GeometricBrownianMotion, OrnsteinUhlenbeck, ShearedCycle

pytestmark = pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
BASE = OrnsteinUhlenbeck().discretize(0.1).base


def square(x):
    return x[0] ** 2


def variance(a=1.0, step=0.1, scheme=None, **options):
    """The truth is 1/(2a)."""
    phi = OrnsteinUhlenbeck(a=a).discretize(step, scheme)
    return rds.stationary_mean(phi, 0, square, **{"time": 100} | options)


@functools.cache
def usual():
    return variance()


def test_a_difference_on_the_same_noise_is_far_sharper_than_its_terms():
    change = variance(1.01) - usual()
    agrees(change, 1 / 2.02 - 1 / 2, within=usual().error / 40)
    assert change.name == "mean of square − mean of square"


def test_multiples_and_shifts():
    a = usual()
    for found, factor, shift in [
        (-a, -1, 0),
        (3 * a, 3, 0),
        (np.float64(3) * a, 3, 0),
        (a * np.int64(-2), -2, 0),
        (a / 4, 1 / 4, 0),
        (a + a, 2, 0),
        (sum([a, a, a]), 3, 0),
        (1 - a, -1, 1),
        (np.float64(1) - a, -1, 1),
        (a + 2, 1, 2),
    ]:
        assert found.value == pytest.approx(factor * a.value + shift)
        for field in "stderr", "error", "time_error", "step_error":
            assert getattr(found, field) == pytest.approx(abs(factor) * getattr(a, field))


def test_numpy_still_reads_the_bare_value():
    a = rds.Estimate(2.0, 0.1)
    assert (np.arange(3) * a).tolist() == (a * np.arange(3)).tolist() == [0, 2, 4]
    assert (np.exp(a), np.float64(1) / a) == (math.exp(2), 0.5)


def test_what_has_no_linear_error_is_refused():
    a = rds.Estimate(2.0, 0.1)
    for wrong in (lambda: a * a, lambda: 1 / a, lambda: a + "1"):
        with pytest.raises(TypeError):
            wrong()
    with pytest.raises(ValueError, match="finite"):
        a * math.nan


def test_an_estimate_less_itself_is_exactly_0(tmp_path):
    a, b, typed = usual(), variance(2, seed=1), rds.Estimate(1.0, 0.1, error=0.2)
    rds.save(a, tmp_path / "a.nc")
    for zero in (a - a, typed - typed, (a + b) - b - a, rds.load(tmp_path / "a.nc") - a):
        assert (zero.stderr, zero.error) == (0, 0)
        assert zero.value == pytest.approx(0, abs=1e-15)


def test_other_seeds_and_typed_numbers_are_independent():
    a, b = usual(), variance(seed=1)
    for found in (a - b, a + b):
        assert found.stderr == pytest.approx(math.hypot(a.stderr, b.stderr))
        assert found.error == pytest.approx(math.hypot(a.error, b.error), rel=0.3)
    assert (rds.Estimate(1, 0.3) - rds.Estimate(1, 0.3)).error == pytest.approx(0.3 * 2**0.5)


def test_more_seeds_do_not_lower_a_bias_that_they_share():
    runs = [variance(step=0.2, scheme="euler", seed=seed) for seed in range(8)]
    mean = sum(runs) / 8
    # Euler's scheme has the variance 1/(2 − step).
    assert mean.step_error == pytest.approx(1 / 1.8 - 1 / 2, rel=0.4)
    assert (sum(runs[:4]) - sum(runs[4:])).step_error / 4 < mean.step_error / 3


def test_biases_at_other_steps_are_not_taken_to_cancel():
    fine, coarse = (variance(step=step, scheme="euler") for step in (0.1, 0.2))
    assert (2 * fine - coarse).step_error == pytest.approx(2 * fine.step_error + coarse.step_error)


@pytest.mark.parametrize("options", [{}, {"paths": 3}, {"omega": BASE.sample(4)}])
def test_the_observables_of_one_run_pair_as_their_difference_does(options):
    observables = [square, lambda x: abs(x[0]), lambda x: x[0] ** 2 - abs(x[0])]
    phi = OrnsteinUhlenbeck().discretize(0.1)
    first, second, direct = rds.stationary_mean(phi, 0, observables, time=200, **options)
    assert (first - second).stderr == pytest.approx(direct.stderr)


def test_the_exponents_of_a_spectrum():
    spectrum = rds.lyapunov_spectrum(ShearedCycle().discretize(0.02), [0, 0], time=50)
    top, second = spectrum
    assert (second.value, second.error) == (spectrum.value[1], spectrum.error[1])
    assert (top.name, spectrum[-1].name) == ("λ₁", "λ₂")
    # Their sum is the divergence, which is constant.
    agrees(top + second, -1, within=top.error / 50)
    assert (spectrum[0] - spectrum[0]).error == 0
    with pytest.raises(TypeError, match=r"spectrum\[0\]"):
        spectrum - spectrum
    with pytest.raises(IndexError, match="counted from 0"):
        spectrum[2]


def test_finite_time_exponents_pair_with_any_number_of_paths():
    def growth(sigma, paths):
        phi = GeometricBrownianMotion(a=0, sigma=sigma).discretize(0.05)
        return rds.finite_time_exponents(phi, 1, time=1, paths=paths)

    # Each path gives σW(1).
    assert (growth(1.1, 1000) - growth(1, 1000)).stderr == pytest.approx(0.1 / 1000**0.5, rel=0.15)
    expected = math.sqrt(1 / 500 - 1 / 1000)
    assert (growth(1, 500) - growth(1, 1000)).stderr == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"paths": 4}, {"paths": 5}),
        ({"paths": 4}, {"paths": 4, "time": 110}),
        ({"paths": 4}, {"paths": 16}),
        ({"omega": BASE.samples(40)[:32]}, {"omega": BASE.samples(40)[8:]}),
        ({"omega": BASE.sample(0)}, {"omega": BASE.shift(10, BASE.sample(0))}),
    ],
)
def test_shared_noise_that_cannot_be_paired_counts_in_full(first, second):
    a, b = variance(**first), variance(**second)
    for found in (a + b, a - b):
        assert found.stderr == pytest.approx(a.stderr + b.stderr)


def test_a_seed_makes_no_run_without_noise_independent():
    class Logistic(rds.RandomMap):
        space = rds.Space("x")

        def step(self, x, u):
            return [3.9 * x[0] * (1 - x[0])]

    a, b = (rds.stationary_mean(Logistic().cocycle(), 0.3, "x", seed=seed) for seed in (1, 2))
    assert a.value == b.value
    assert (a + b).stderr == pytest.approx(2 * a.stderr)


def test_the_pairing_survives_files_and_pickles(tmp_path):
    a, b, c = usual(), variance(1.01), variance(0.99)
    expected = (b - a) - (a - c)
    for name, result in {"c": c, "change": b - a}.items():
        rds.save(result, tmp_path / name)
    loaded = rds.load(tmp_path / "change") - (a - rds.load(tmp_path / "c"))
    pickled = pickle.loads(pickle.dumps(b - a)) - (a - pickle.loads(pickle.dumps(c)))
    for found in (loaded, pickled):
        assert (found.value, found.error) == pytest.approx((expected.value, expected.error))
    agrees(expected, 1 / 2.02 + 1 / 1.98 - 1, within=1e-5)


@pytest.mark.parametrize("version", ["1", "2"])
def test_estimates_in_old_files_share_their_seed(version):
    folder = Path(__file__).parents[1] / "formats" / version
    first, second = rds.load(folder / "Spectrum.nc")
    assert (first + second).stderr == pytest.approx(first.stderr + second.stderr)
    assert math.isnan((first + second).error) == (version == "1")


def test_doubts_and_unmeasured_parts_are_passed_on():
    doubted = rds.Estimate(1, 0.1, provenance={"doubts": ["heavy tails"]})
    found = variance(whole_error=False) - doubted
    assert "sampling only" in str(found)
    assert "In doubt: heavy tails" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {}),
        ({"paths": 2}, {"paths": 2}),
        ({"paths": 32}, {"paths": 48}),
        ({"time": 70}, {"step": 0.05}),
        ({"scheme": "euler"}, {"scheme": "euler"}),
        ({"time": None, "rtol": 0.01}, {"time": None, "rtol": 0.003}),
    ],
)
def test_two_errors_hold_the_truth(first, second):
    pairs = [(variance(seed=s, **first), variance(1.02, seed=s, **second)) for s in range(60)]
    for sign in (1, -1):
        found = [a + sign * b for a, b in pairs]
        scores = np.array([(f.value - 1 / 2 - sign / 2.04) / f.error for f in found])
        assert np.mean(np.abs(scores) < 2) >= 0.88
        assert np.sqrt(np.mean(scores**2)) > 0.4


def squares(phi):
    return rds.ensemble(phi, 0, [0.5, 1], lambda x: x[0] ** 2, paths=1000)


@pytest.mark.parametrize(
    ("curve", "truth"),
    [
        (squares, -math.expm1(-2) / 2),
        (lambda phi: rds.autocorrelation(phi, 0, "x", lags=[0, 1], time=100), math.exp(-1) / 2),
    ],
)
def test_points_of_curves_on_the_same_paths(curve, truth):
    first, second = (curve(OrnsteinUhlenbeck(sigma=s).discretize(0.05))[-1] for s in (1, 1.01))
    agrees(second - first, 0.0201 * truth, within=first.error / 30)


def test_a_share_of_an_ensemble_may_change_where_no_path_did():
    def share(sigma):
        phi = OrnsteinUhlenbeck(sigma=sigma).discretize(0.05)
        return rds.ensemble(phi, 0, [1], lambda x: x[0] > 1, paths=1000)[0]

    def truth(sigma):
        return math.erfc(1 / sigma / math.sqrt(-math.expm1(-2))) / 2

    change = share(1 + 1e-6) - share(1)
    assert change.value == 0
    agrees(change, truth(1 + 1e-6) - truth(1), within=0.005, errors=1)


def test_shares_that_are_equal_by_chance_are_not_one():
    phi, starts = OrnsteinUhlenbeck().discretize(0.05), np.repeat([[-9.0], [9.0]], 32, axis=0)
    above, below = (
        rds.ensemble(phi, starts, [0.05], lambda x, sign=sign: sign * x[0] > 0)[0]
        for sign in (1, -1)
    )
    assert (above.value, above.stderr) == (below.value, below.stderr)
    assert (above - below).stderr == pytest.approx(2 * above.stderr)


def test_survival_on_the_same_paths(tmp_path):
    def survival(level):
        phi = rds.models.GeometricBrownianMotion(0, 1).discretize(0.02)
        return rds.first_passage(phi, 1, lambda x: x[0] > level, time=1, paths=4000).survival([1])

    # By reflection, Brownian motion has stayed below b with the chance erf(b/√2).
    first, second = survival(math.exp(1)), survival(math.exp(1.01))
    truth = math.erf(1.01 / math.sqrt(2)) - math.erf(1 / math.sqrt(2))
    agrees(second[0] - first[0], truth, within=first.error[0])
    assert (second[0] - first[0]).stderr < first.stderr[0] / 4
    with pytest.raises(IndexError, match="no point 1 among 1"):
        first[1]
    rds.save(first, tmp_path / "survival.nc")
    assert str(second[0] - rds.load(tmp_path / "survival.nc")[0]) == str(second[0] - first[0])
