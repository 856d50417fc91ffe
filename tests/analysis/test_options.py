"""Every average takes the same options, with the same meanings."""

import concurrent.futures
import inspect
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal
from scipy import stats

import rds
from examples import agrees, sde
from rds import errors, models
from rds.estimation.options import Keywords, Options
from rds.work.moves import pieces

OU = models.OrnsteinUhlenbeck()
EDGES, LAGS = np.linspace(-1.5, 1.5, 7), np.array([0, 0.6, 1.2])


def square(x):
    return x[0] ** 2


def positive(x):
    return x[0] > 0


class Clock(rds.ItoSDE):
    """An Ornstein–Uhlenbeck process x, whose square turns an angle and damps y."""

    space = rds.Space("x", rds.Angle("a"), "y")

    def drift(self, x):
        return [-x[0], x[0] ** 2, -(x[0] ** 2) * x[2]]

    def diffusion(self, x):
        return [[1], [0], [0]]


class Ticking(Clock):
    @rds.event
    def tick(self, x):
        return np.sin(x[1]), None


class Case(NamedTuple):
    """``call(system, **options)`` gives the `truth`, or ``truth(result)``, to about `error`."""

    model: object
    call: Callable
    truth: object
    error: float
    short: dict

    def check(self, found, within):
        agrees(found, self.truth(found) if callable(self.truth) else self.truth, within=within)


def case(analysis, model, x0, *arguments, truth, error, short=None, **own):
    def call(system, **options):
        return analysis(system, x0, *arguments, **own | options)

    return Case(model, call, truth, error, short or {"time": 100})


START, POPULATIONS = [1, 0, 0], {"time": 10, "paths": 1024}
ANY_PHASE = rds.Box([1, -np.pi, 0], [1, np.pi, 0])
CASES = {
    "lyapunov_spectrum": case(
        rds.lyapunov_spectrum, models.AdditivePitchfork(), 0, truth=-1.6803949, error=0.03
    ),
    "stationary_mean": case(rds.stationary_mean, OU, 0, square, truth=0.5, error=0.006),
    "stationary_density": case(
        rds.stationary_density,
        *(OU, 0, "x"),
        bins=6,
        limits=(-1.5, 1.5),
        truth=np.diff(stats.norm.cdf(EDGES, scale=0.5**0.5)) / 0.5,
        error=0.006,
    ),
    "power_spectrum": case(
        rds.power_spectrum,
        *(OU, 0, "x"),
        highest=2,
        resolution=0.2,
        truth=lambda found: 1 / (1 + found.x**2),
        error=0.04,
    ),
    "autocorrelation": case(
        rds.autocorrelation, OU, 0, "x", lags=LAGS, truth=np.exp(-LAGS) / 2, error=0.006
    ),
    "event_rate": case(
        rds.event_rate, Ticking(), ANY_PHASE, "tick", truth=1 / 4 / np.pi, error=0.001
    ),
    "rotation_number": case(rds.rotation_number, Clock(), START, "a", truth=0.5, error=0.006),
    # E exp(−p ∫ x² dt) falls at the rate (√(1 + 2p) − 1) / 2, by Cameron and Martin's formula.
    "moment_exponent": case(
        rds.moment_exponent,
        *(Clock(), START, 1.5),
        across=["y"],
        truth=-0.5,
        error=0.004,
        short=POPULATIONS,
    ),
    "escape_rate": case(
        rds.escape_rate, OU, 1, inside=positive, truth=1, error=0.01, short=POPULATIONS
    ),
    # The norm is y's growth, exp ∫ (2 + x²) dt, and E x² = (1 + exp(−2t)) / 2.
    "finite_time_exponents": case(
        rds.finite_time_exponents,
        *(sde(lambda x: [-x[0], (2 + x[0] ** 2) * x[1]], lambda x: [[1], [0]], "xy"), [1, 0]),
        time=2,
        truth=2.5 + (1 - np.exp(-4)) / 8,
        error=0.01,
        short={"paths": 600},
    ),
    # This is Siegert's integral, √π ∫₀¹ exp(u²) erfc(u) du.
    "first_passage": case(
        rds.first_passage,
        *(OU, 1, lambda x: x[0] < 0),
        truth=1.1472371,
        error=0.015,
        short={"paths": 2000},
    ),
}
each_case = pytest.mark.parametrize("name", CASES)


@each_case
def test_the_options_are_in_the_signature_and_the_docstring(name):
    analysis, options = getattr(rds, name), attrs.fields_dict(Options)
    assert list(options) == list(Keywords.__annotations__)
    assert list(inspect.signature(analysis).parameters)[-len(options) :] == list(options)
    assert all(f"\n{option} : " in analysis.__doc__ for option in options)
    with pytest.raises(TypeError, match=f"{name}.*tolerence.*tolerance"):
        CASES[name].call(CASES[name].model.discretize(0.1), tolerence=0.1)


@pytest.mark.slow
@each_case
def test_a_model_gets_a_step_that_meets_the_tolerance(name):
    each = CASES[name]
    found = each.call(each.model, tolerance=each.error, method="simulation")
    each.check(found, within=each.error)
    assert "Chosen for tolerance" in str(found)


@pytest.mark.slow
@each_case
def test_a_cocycle_runs_on_until_its_whole_error_meets_rtol(name):
    each = CASES[name]
    phi = each.model.discretize(0.01)
    short = each.call(phi, **each.short)
    rtol = np.max(short.error) / np.max(np.abs(short.value)) / 1.5
    found = each.call(phi, rtol=rtol, **each.short)
    each.check(found, within=1.02 * rtol * np.max(np.abs(found.value)))
    size = "paths" if name in ("first_passage", "finite_time_exponents") else "time"
    assert found.provenance[size] > short.provenance[size]


@pytest.mark.slow
@each_case
def test_extrapolation_removes_most_of_the_bias(name):
    each, options, step = CASES[name], {"time": 2000}, 0.2
    if name in ("moment_exponent", "escape_rate"):
        options, step = {"time": 40, "paths": 2048}, 0.1
    elif name == "first_passage":
        options = {"paths": 100_000}
    elif name == "finite_time_exponents":
        options, step = {"paths": 20_000}, 0.05
    phi = each.model.discretize(0.05 if name == "lyapunov_spectrum" else step, "euler")
    with errors.collected():
        plain = each.call(phi, **options)
    found = each.call(phi, extrapolate=True, **options)
    each.check(found, within=max(0.6 * np.max(plain.error), 2 * each.error))
    assert found.provenance["extrapolated"]


def test_a_map_has_no_step_to_extrapolate():
    with pytest.raises(TypeError, match=r"no step.*no bias"):
        rds.lyapunov_spectrum(models.KickedRotor().cocycle(), [0, 0], extrapolate=True)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "escape_rate")) for name in CASES],
)
def test_workers_and_a_store_change_no_bit_and_the_store_keeps_the_result(
    name, tmp_path, monkeypatch
):
    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    each, blocks = CASES[name], []

    class Counting(concurrent.futures.ThreadPoolExecutor):
        def submit(self, function, job, tasks, threads):
            blocks.extend(task.paths for task in tasks)
            return super().submit(function, job, tasks, threads)

    phi = each.model.discretize(0.05)
    options = each.short | ({"paths": 600} if name == "rotation_number" else {})
    with Counting(3) as pool:
        shared = each.call(phi, executor=pool, store=tmp_path, **options)
    assert len({block.start for block in blocks}) > 1
    plain = each.call(phi, **options)
    for found in shared, each.call(phi, store=tmp_path, **options), rds.load(tmp_path):
        assert type(found) is type(plain)
        for field in "value", "stderr", "error", "provenance":
            assert_equal(getattr(found, field), getattr(plain, field))


# On x > 0 the survivors have E x² = 1 now, and 3/2 along their past.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth", "within"),
    [
        ("stationary_mean", 1, 0.03),
        ("rotation_number", 3 / 2, 0.15),
        ("event_rate", 3 / 4 / np.pi, 0.025),
        # The first odd level of the oscillator gives −3(√(1 + 2p) − 1) / 2.
        ("moment_exponent", -3 / 2, 0.06),
    ],
)
def test_inside_conditions_on_survival(name, truth, within):
    each, options = CASES[name], {"inside": positive, "time": 20, "paths": 2048}
    # At this step few paths leave in one, so no run at a finer one is needed.
    phi = each.model.discretize(0.0025)
    if name == "stationary_mean":
        found = rds.stationary_mean(phi, 1, square, **options)
    else:
        found = each.call(phi, **options)
    agrees(found, truth, within=within)
    rate = found.provenance["escape_rate"], found.provenance["escape_rate_error"]
    agrees(rate, 1, within=0.04)


def test_inside_conditions_a_passage_on_not_leaving_first():
    walk = sde(lambda x: [0], lambda x: [[1]]).discretize(0.002)
    found = rds.first_passage(walk, 0.25, lambda x: x[0] > 1, inside=positive, paths=8000)
    agrees(found, (1 - 0.25**2) / 3, within=0.01)
    assert len(found.samples) + found.provenance["left"] == 8000
    assert found.probabilities[0] == 1
    with pytest.raises(ValueError, match="none to condition on"):
        rds.first_passage(walk, -1, lambda x: x[0] > 1, inside=positive, paths=100)


def test_inside_conditions_finite_time_exponents_on_survival():
    # The exponent is 2 + the mean of W over the time, whose law comes from the method of images.
    t, x = np.arange(0.5, 400)[:, None] / 400, np.arange(0.5, 1200) / 200
    arrives = stats.norm.pdf(x, 0.5, t**0.5) - stats.norm.pdf(x, -0.5, t**0.5)
    law = arrives * (2 * stats.norm.cdf(x, scale=(1 - t) ** 0.5) - 1)
    model = sde(lambda x: [0, (2 + x[0]) * x[1]], lambda x: [[1], [0]], "xy")
    options = {"time": 1, "inside": positive, "paths": 20_000}
    found = rds.finite_time_exponents(model.discretize(0.005), [0.5, 0], **options)
    agrees(found, 2 + np.sum(x * law) / np.sum(law), within=0.02)
    assert len(found.samples) + found.provenance["left"] == 20_000
    with pytest.raises(ValueError, match="none to condition on"):
        rds.finite_time_exponents(model.discretize(0.1), [-1, 0], **options)


def test_starts_from_a_box_have_a_sampling_error_under_one_sample():
    # One step of x ↦ x² / 2 has the exponent ln x, whose mean over (0, 1) is −1.
    phi = sde(lambda x: x**2 / 2 - x, lambda x: [[0]]).discretize(1, "euler")
    options = {"time": 1, "omega": phi.base.sample(0), "whole_error": False}
    agrees(rds.finite_time_exponents(phi, rds.Box(0, 1), **options), -1, within=0.04)


def test_finite_time_exponents_keep_to_their_transient():
    # For x′ = x − x³ the derivative of the flow is the ratio of the velocities.
    model = models.AdditivePitchfork(sigma=0)
    x = (1 - 0.75 * np.exp(-2 * np.array([0.127, 0.627]))) ** -0.5
    exact = 2 * np.diff(np.log(x**3 - x)).item()
    for phi in model.flow(), model.discretize(0.001):
        found = rds.finite_time_exponents(phi, 2, time=0.5, transient=0.127, paths=2)
        agrees(found, exact, within=1e-4)


def test_under_one_sample_the_spread_of_the_starts_does_not_hide_the_steps_error():
    model, x = models.AdditivePitchfork(), np.linspace(-1, 1, 9)[:, None]
    for seed in range(4):
        options = {"time": 1, "omega": model.discretize(0.1).base.sample(seed)}
        coarse, fine = (
            rds.finite_time_exponents(model.discretize(step), x, **options) for step in (0.01, 1e-4)
        )
        agrees(coarse, fine.value, within=0.03)


def test_few_samples_widen_the_error_and_meet_no_tolerance():
    phi = models.GeometricBrownianMotion(0.2, 1).flow(0.01)
    runs = [rds.finite_time_exponents(phi, 1, time=1, paths=3, seed=seed) for seed in range(60)]
    assert np.mean([abs(run.value - 0.2) < 2 * run.error for run in runs]) > 0.9
    assert np.median([run.error for run in runs]) < 1.5
    found = rds.finite_time_exponents(phi, 1, time=1, paths=2, tolerance=100)
    assert len(found.samples) >= 16


def test_growth_rates_at_an_absorbing_wall_point_to_inside():
    wall = rds.Interval("x", low=0, boundary="absorb")
    phi = sde(lambda x: -x, lambda x: [[1]], [wall]).discretize(0.01)
    with pytest.raises(ValueError, match=r"absorbing wall.*`inside`"):
        rds.finite_time_exponents(phi, 0.5, time=1)
    agrees(rds.finite_time_exponents(phi, 0.5, time=1, inside=positive), -1, within=0.001)


def test_finite_time_exponents_know_the_bias_of_their_step():
    phi = OU.discretize(0.1, "euler")
    found = rds.finite_time_exponents(phi, 0, time=1.1, transient=0.3, paths=8)
    assert found.value == pytest.approx(10 * np.log(0.9))
    assert found.error == pytest.approx(abs(found.value + 1), rel=0.15)
    with pytest.raises(TypeError, match="needs the `time`"):
        rds.finite_time_exponents(phi, 0)


@pytest.mark.parametrize("name", ["power_spectrum", "autocorrelation"])
def test_survivors_have_no_spectrum(name):
    with pytest.raises(ValueError, match="needs a stationary process"):
        CASES[name].call(OU.discretize(0.05), inside=positive)


def test_a_passage_may_start_from_settled_states():
    # Half of the stationary law is in the target at once.
    found = rds.first_passage(OU.discretize(0.02), 3, lambda x: x[0] < 0, transient=10, paths=4000)
    agrees((np.mean(found.samples == 0), 0.5 / 4000**0.5), 0.5, within=0.01)
    agrees(found, np.log(2) / 2, within=0.025)


#: Its two noises add up to those of the Ornstein–Uhlenbeck process.
TWO_NOISES = sde(lambda x: -x, lambda x: [[0.8, 0.6]]).discretize(0.02)


@pytest.mark.parametrize(
    "name", ["stationary_mean", "stationary_density", "autocorrelation", "power_spectrum"]
)
@pytest.mark.parametrize("frozen", ["one component", "all"])
def test_under_a_frozen_input_the_error_allows_for_the_input(name, frozen):
    base = TWO_NOISES.base
    omega = base.sample(5) if frozen == "all" else base.samples(64, 5, shared=[0])
    each = CASES[name]
    found, free = (each.call(TWO_NOISES, time=600, **noise) for noise in ({"omega": omega}, {}))
    each.check(found, within=16 * np.max(free.error))
    assert np.max(found.stderr) > 3 * np.max(free.stderr)


def test_a_frozen_input_is_the_one_that_was_given():
    omega = TWO_NOISES.base.samples(8, 5, shared=[0])
    found = rds.stationary_mean(TWO_NOISES, 0, "x", omega=omega, time=64, transient=0)
    orbit = TWO_NOISES.orbit(0.02 * np.arange(1, 3201), omega, [0])
    assert found.value == pytest.approx(orbit.mean().item(), abs=1e-12)
    assert found.provenance["paths"] == 8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lyapunov_spectrum", "event_rate", "rotation_number"])
def test_rates_and_exponents_under_one_sample(name):
    each = CASES[name]
    phi = each.model.discretize(0.01)
    each.check(each.call(phi, omega=phi.base.sample(2), time=6400), within=4 * each.error)


def test_populations_need_noise_of_their_own():
    with pytest.raises(ValueError, match="never parts"):
        rds.escape_rate(TWO_NOISES, rds.Box(1, 2), inside=positive, omega=TWO_NOISES.base.sample())
    omega = TWO_NOISES.base.samples(1024, shared=[1])
    found = rds.escape_rate(TWO_NOISES, 1, inside=positive, omega=omega, time=40, whole_error=False)
    # The mean of ln Z over the input is below the logarithm of its mean.
    assert 1 - 2 * found.error < found.value < 2
    assert found.error < 0.4


@pytest.mark.parametrize(
    "name", ["stationary_mean", "stationary_density", "autocorrelation", "power_spectrum"]
)
def test_several_observables_share_one_run(name):
    phi, analysis = Clock().discretize(0.05), getattr(rds, name)
    own = {
        "autocorrelation": {"lags": [0, 0.05, 1]},
        "power_spectrum": {"resolution": 0.5, "highest": 15},
    }
    options = {"time": 100, "whole_error": False, **own.get(name, {})}
    observables = {"position": "x", "energy": square}
    together = analysis(phi, START, observables, **options)
    assert list(together) == list(observables)
    for key, observable in observables.items():
        alone = analysis(phi, START, observable, **options)
        assert together[key].value == pytest.approx(alone.value, rel=1e-9)
        assert together[key].error == pytest.approx(alone.error, rel=1e-9)


def test_a_list_gives_a_list_and_a_tolerance_holds_for_each(tmp_path):
    moments = ["x", square, lambda x: x[0] ** 4]
    found = rds.stationary_mean(
        OU.discretize(0.02), 0, moments, time=50, tolerance=0.015, store=tmp_path
    )
    for each, truth in zip(found, [0, 0.5, 0.75], strict=True):
        agrees(each, truth, within=0.015)
    assert_array_equal([each.value for each in rds.load(tmp_path)], [each.value for each in found])
    pair = rds.stationary_mean(OU.discretize(0.02), 0, lambda x: [x[0], x[0] ** 2], time=50)
    assert [each.name for each in pair] == ["mean of f1", "mean of f2"]
    with pytest.raises(ValueError, match="entry of its own"):
        rds.stationary_mean(OU.discretize(0.02), 0, ["x", lambda x: [1, x[0]]], time=1)


def test_a_step_that_misses_the_tolerance_is_named():
    with pytest.warns(
        rds.AccuracyWarning, match=r"tolerance=0.002 is out of reach.*a step of 0.00"
    ):
        found = rds.stationary_mean(OU.discretize(0.2, "euler"), 0, square, tolerance=0.002)
    assert found.stderr <= 0.002
    agrees(found, 0.5, within=0.07)


def test_no_share_of_zero_can_be_met():
    with pytest.warns(rds.AccuracyWarning, match="may be 0"):
        found = rds.stationary_mean(OU.discretize(0.05), 0, "x", time=10, rtol=1e-3)
    assert found.provenance["time"] < 1000


def test_an_exponent_of_zero_takes_the_size_of_its_neighbour():
    found = rds.lyapunov_spectrum(
        models.ShearedCycle(b=0).discretize(0.01), [0, 0], time=50, rtol=0.01
    )
    agrees(found, [0, -1], within=0.01)


def test_a_goal_that_the_step_rules_out_is_given_up_soon():
    with pytest.warns(rds.AccuracyWarning, match="out of reach"):
        found = rds.stationary_mean(OU.discretize(0.5, "euler"), 0, square, time=100, rtol=5e-4)
    assert found.provenance["time"] == 100


def test_an_unknown_error_meets_no_tolerance():
    found = rds.first_passage(OU.discretize(0.05), 1, lambda x: x[0] < 0, paths=1, tolerance=0.3)
    agrees(found, CASES["first_passage"].truth, within=0.3)


@pytest.mark.slow
def test_a_pilot_run_shares_no_checkpoints_with_the_long_one(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    options = {"rtol": 0.05, "paths": 256, "seed": 5}
    stored = rds.power_spectrum(OU, 0, "x", store=tmp_path, **options)
    assert_array_equal(stored.value, rds.power_spectrum(OU, 0, "x", **options).value)


def test_near_powers_share_no_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    phi, options = OU.discretize(0.1), {"time": 4, "paths": 16, "whole_error": False}
    first, second = rds.moment_exponent(phi, 0, [1, 1.000004], store=tmp_path, **options).value
    assert second / first == pytest.approx(1.000004, abs=1e-9)


def test_a_store_extends_its_longest_run_and_not_a_models(tmp_path):
    def mean(system, **options):
        return rds.stationary_mean(system, 0, square, store=tmp_path, trust_store=True, **options)

    mean(OU, tolerance=0.05, method="simulation")
    found = [mean(OU.discretize(0.05), time=time, whole_error=False) for time in (300, 10, 500)]
    assert [each.provenance["transient"] for each in found] == [30, 1, 30]


def test_populations_take_any_number_of_starts():
    starts = np.linspace(0.5, 1.5, 1030)[:, None]
    found = rds.escape_rate(
        OU.discretize(0.05), starts, inside=positive, time=10, whole_error=False
    )
    assert found.provenance["paths"] == 1024
    with pytest.raises(ValueError, match="never parts"):
        rds.escape_rate(
            OU.discretize(0.05), 1, inside=positive, omega=OU.discretize(1).base.sample()
        )


def test_a_time_that_is_short_for_its_windows_gives_a_correlation():
    spiral = sde(lambda x: [x[1] - x[0] / 2, -x[0] - x[1] / 2], lambda x: np.eye(2) / 2, "xy")
    with errors.collected():
        found = rds.autocorrelation(spiral.discretize(0.05), [0.1, 0.1], "x", time=20, paths=32)
    agrees(found, np.exp(-found.x / 2) * np.cos(found.x) / 4, within=0.05)


def test_samples_that_share_all_their_noise_are_one():
    phi = OU.discretize(0.05)
    with pytest.raises(ValueError, match="never parts"):
        rds.escape_rate(phi, 0, inside=lambda x: x[0] < 2, omega=phi.base.samples(256, shared=[0]))


@pytest.mark.slow
def test_a_slow_frozen_input_widens_the_error():
    class Driven(rds.ItoSDE):
        space, base = rds.Space("x"), rds.WienerShift() * rds.OUShift(0.005)

        def drift(self, x, z):
            return 0.1 * z - x

        def diffusion(self, x):
            return [[1]]

    phi = Driven().discretize(0.25)
    with errors.collected():
        runs = [
            rds.stationary_mean(phi, 0, "x", omega=phi.base.samples(4, seed, shared=[1]))
            for seed in range(60)
        ]
    # The mean of 0.1 z over a time of 1,000 has the standard deviation 0.57.
    assert np.mean([abs(run.value) < 2 * run.error for run in runs]) > 0.88
    assert np.median([run.error for run in runs]) < 1


@pytest.mark.slow
def test_a_short_stored_run_does_not_spoil_a_long_one(tmp_path):
    phi, slow = OU.discretize(0.05), models.OrnsteinUhlenbeck(a=0.1).discretize(0.05)
    with errors.collected():
        rds.power_spectrum(phi, 0, "x", time=40, store=tmp_path / "spectrum")
        rds.stationary_mean(slow, 1000, square, time=100, store=tmp_path / "mean")
    longer = rds.power_spectrum(phi, 0, "x", time=1000, store=tmp_path / "spectrum")
    assert_array_equal(longer.value, rds.power_spectrum(phi, 0, "x", time=1000).value)
    found = rds.stationary_mean(slow, 1000, square, tolerance=0.1, store=tmp_path / "mean")
    agrees(found, 5, within=0.1)


def test_trust_does_not_mix_up_observables(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    phi, options = OU.discretize(0.05), {"time": 10, "whole_error": False}
    for given in (
        {"a": square, "b": "x"},
        {"b": "x", "a": square},
        {"a": square, "b": "x", "c": "x"},
    ):
        found = rds.stationary_mean(phi, 0, given, store=tmp_path, trust_store=True, **options)
        alone = rds.stationary_mean(phi, 0, square, **options)
        assert found["a"].value == pytest.approx(alone.value, rel=1e-12)


@pytest.mark.slow
def test_on_a_grid_with_one_target_the_tolerance_is_for_the_mean_time():
    walk = sde(lambda x: [0], lambda x: [[1]]).discretize(0.002)
    found = rds.first_passage(
        walk, rds.Box(-1, 1), lambda x: abs(x[0]) > 1, resolution=3, rtol=0.02
    )
    agrees((found.mean_time, found.mean_time_error), 1 - found.centres[0] ** 2, within=0.021)


@pytest.mark.parametrize("lags", [[0, 0.15, 1], [0, 1 / 3, 2 / 3]])
@pytest.mark.slow
def test_a_models_step_fits_the_lags(lags):
    found = rds.autocorrelation(OU, 0, "x", lags=lags, tolerance=0.02)
    agrees(found, np.exp(-np.array(lags)) / 2, within=0.02)


def test_exits_are_no_heavy_weights_of_a_moment():
    model = sde(lambda x: [-x[0], 1], lambda x: [[1], [0]], ["x", rds.Angle("a")])
    options = {"inside": lambda x: abs(x[0]) < 1.5, "time": 20, "paths": 512, "whole_error": False}
    agrees(
        rds.moment_exponent(model.discretize(0.05), [0, 0], 2, transient=20, **options),
        0,
        within=0.03,
    )


def test_a_sweep_keeps_the_errors_of_a_list():
    def means(model):
        return rds.stationary_mean(model.discretize(0.05), 0, [square, "x"], time=20)

    study = rds.sweep(means, OU, {"a": [1]})
    assert study["value1_error"].item() == means(OU)[1].error
