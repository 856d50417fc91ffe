"""Sound results come in silence, their unsound neighbours do not, and the words are true.

Any warning that a test does not expect is an error.
"""

import functools
import re

import numpy as np
import pytest

import rds
from examples import agrees, sde
from rds import models

UNVISITED = "well that no path has visited"


def noisy_map(step, law=None):
    members = {"space": rds.Space("x"), "noise": law or rds.Uniform(-1, 1)}
    members["step"] = lambda _, x, w: step(x, w)
    return type("Map", (rds.RandomMap,), members)().cocycle()


def logistic(r, size):
    return lambda x, w: (r + size * w) * x * (1 - x)


def wells(kick, law=None):
    """Return a map with wells at ±1, between which steady kicks of 0.077 or more lead."""
    return noisy_map(lambda x, w: x + 0.2 * (x - x**3) + kick(w), law)


@functools.cache
def cycle(period):
    """Return a noisy cycle, and its mean over whole periods by plain NumPy, with the error."""
    step = {2: logistic(3.2, 0.01), 3: logistic(3.835, 0.001)}[period]
    orbit = [np.full(1000, 0.5)]
    for draws in np.random.default_rng(0).uniform(-1, 1, (700, 1000)):
        orbit.append(step(orbit[-1], draws))
    means = np.mean(orbit[-600:], axis=0)
    return noisy_map(step), means.mean(), means.std() / np.sqrt(len(means))


@pytest.mark.parametrize("time", [100, 960, 1000, 1001, 1025, 1152, 10_000])
@pytest.mark.parametrize("period", [2, 3])
def test_the_unfinished_period_of_a_cycle_is_in_the_error(period, time):
    phi, mean, error = cycle(period)
    found = rds.stationary_mean(phi, 0.5, "x", time=time)
    agrees(found, mean, within=6 / time, errors=3, truth_error=error)


def test_a_slow_drift_under_a_cycle_is_still_a_short_transient():
    model = sde(lambda x: [np.cos(x[1]) - x[0] / 100, 1], lambda x: [[0.01], [0]], "xt")
    with pytest.warns(rds.AccuracyWarning, match="transient was too short"):
        rds.stationary_mean(model.discretize(0.1), [50, 0], "x", time=600, whole_error=False)


@pytest.mark.parametrize("period", [2, 3])
def test_a_random_cycle_is_not_metastable(period):
    phi = cycle(period)[0]
    cloud = rds.PullbackAttractor(phi, rds.Box(0.1, 0.9), 100)(phi.base.sample())
    assert cloud.provenance["converged"]
    assert len(np.unique(cloud.points.round(6))) == period


def test_another_phase_of_a_cycle_is_no_well_under_unbounded_noise_either():
    phi = noisy_map(logistic(3.835, 1e-4), rds.Normal())
    orbit = [0.5]
    for _ in range(300):
        orbit.append(logistic(3.835, 0)(orbit[-1], 0))
    for time in (96, 192, 288, 384):
        found = rds.stationary_mean(phi, 0.5, "x", time=time)
        agrees(found, np.mean(orbit[-3:]), within=3e-5, bias=1e-5)


def test_bounded_noise_that_cannot_reach_another_well_is_no_cause_to_warn():
    phi = wells(lambda w: 0.03 * w)
    agrees(rds.stationary_mean(phi, 1, "x"), 1, within=5e-4, bias=1e-3)
    cloud = rds.PullbackAttractor(phi, rds.Box(-2, 2), 100)(phi.base.sample())
    assert cloud.provenance["converged"] and np.ptp(cloud.points) > 1.5


@pytest.mark.parametrize(
    ("kick", "law"),
    [
        (lambda w: 0.08 * w, None),
        (lambda w: 0.001 * w, rds.Normal()),
        (lambda w: 0.001 * np.log(w), rds.Uniform()),
    ],
)
def test_noise_that_can_reach_it_is(kick, law):
    with pytest.warns(rds.AccuracyWarning, match=UNVISITED):
        rds.stationary_mean(wells(kick, law), 1, "x")


def test_bounded_noise_in_continuous_time():
    def mean(size):
        members = {"space": rds.Space("x"), "base": rds.PhaseShift(sigma=1)}
        members["drift"] = lambda _, x, z: x - x**3 + size * np.cos(z)
        phi = type("Forced", (rds.ItoSDE,), members)().discretize(0.05)
        return rds.stationary_mean(phi, 1, "x", time=200)

    agrees(mean(0.1), 1, within=0.002, bias=0.003)
    # A steady force of 0.385 tips the well.
    with pytest.warns(rds.AccuracyWarning, match=UNVISITED):
        mean(0.4)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_search_for_wells_ignores_the_unit_of_length(unit):
    def mean(drift, sigma):
        model = sde(lambda x: unit * drift(x / unit), lambda x: [[sigma * unit]])
        return rds.stationary_mean(model.discretize(0.02), 0, "x", time=300)

    with pytest.warns(rds.AccuracyWarning, match=UNVISITED):
        mean(lambda x: -x * (x - 1) * (x - 2), 0.01)
    # Far starts take long to come back, and are in no well.
    agrees(mean(lambda x: -np.tanh(x), 1), 0, within=0.04 * unit)


def test_the_warning_of_a_correlation_calls_no_distance_a_variance():
    phi = sde(lambda x: x - x**3, lambda x: [[0.01]]).discretize(0.05)
    with pytest.warns(rds.AccuracyWarning, match=UNVISITED) as caught:
        found = rds.autocorrelation(phi, 1, "x", lags=[0], time=200, paths=16)
    agrees(found, 2.5e-5, within=3e-6)
    message = str(caught[0].message)
    assert re.search(r"mean square about the run's mean is 4 .* its error hold", message)


@pytest.mark.parametrize("time", [120, 170, 395])
def test_one_periodic_orbit_has_no_heavy_tail(time):
    cell = models.IntegrateAndFire(drive=1.2, sigma=0).discretize(0.01, "heun")
    agrees(rds.lyapunov_spectrum(cell, 0, paths=1, time=time), 0, within=6 / time)


def test_an_unstable_run_at_twice_the_step_does_not_make_the_error():
    pendulum = sde(lambda x: -190 * np.sin(x), lambda x: [[1]], [rds.Angle("x")])
    phi = pendulum.discretize(0.01, "heun")
    for seed in range(6):
        found = rds.stationary_mean(phi, 0, lambda x: x[0] ** 2, time=20, paths=8, seed=seed)
        agrees(found, 1 / 380, within=0.004, errors=2)


@pytest.mark.slow
def test_the_advice_for_a_moment_under_a_phase_works():
    members = {"space": rds.Space("x"), "base": rds.PhaseShift(sigma=1)}
    members["drift"] = lambda _, x, z: (np.cos(z) - 0.5) * x
    with pytest.raises(ValueError, match="name them in `across`"):
        rds.moment_exponent(type("Forced", (rds.ItoSDE,), members)().discretize(0.05), 0, 1)
    space = ["x", rds.Angle("z")]
    model = sde(lambda x: [(np.cos(x[1]) - 0.5) * x[0], 1], lambda x: [[0], [1]], space)
    found = rds.moment_exponent(model.discretize(0.05), [0, 0], 1, across="x", time=20, paths=400)
    # The top eigenvalue of ½∂² + ∂ + cos z − ½, in Fourier modes.
    k = np.arange(-8, 9)
    generator = np.diag(1j * k - k**2 / 2 - 0.5) + (np.eye(17, k=1) + np.eye(17, k=-1)) / 2
    agrees(found, np.linalg.eigvals(generator).real.max(), within=0.04)


def test_a_printed_error_says_what_it_holds():
    def printed(error):
        return str(rds.Estimate(1, 0.01, error=error, time_error=0.0, step_error=0.001))

    assert printed(0.0101).endswith("(mostly sampling)")
    assert printed(0.03).endswith("(sampling 0.01)")
    field = sde(lambda u: np.roll(u, 1) - 2 * u, space=[rds.Block("u", 4)]).discretize(0.1)
    found = rds.stationary_mean(field, np.zeros(4), "u[0]", time=10, paths=2)
    assert str(found).endswith("If u is a field, the error leaves out that of its grid.")


def five_cells(pulse, refractory=0.0, sigma=0.0):
    """Return the rate of five cells, each with a clock that counts down from its last spike."""

    def spikes(_, x):
        v, clock = x[:5], x[5:]
        awake = clock <= 0 if refractory else 1
        return v - 1, lambda fired: np.concatenate(
            [
                np.where(fired, 0, v + awake * pulse * np.sum(fired)),
                np.where(fired, refractory, clock),
            ]
        )

    model = sde(
        lambda x: np.concatenate([1.3 - x[:5], -np.ones(5)]),
        (lambda x: sigma * np.eye(10, 5)) if sigma else lambda x: [],
        [rds.Block("v", 5), rds.Block("clock", 5)],
        spikes=rds.event(spikes),
    )
    start = np.append(np.linspace(0, 0.8, 5), np.zeros(5))
    return rds.event_rate(model.discretize(0.01), start, "spikes", time=200, paths=16)


def test_a_cascade_whose_order_decides_the_rate_is_refused():
    with pytest.raises(ValueError, match=r"80% of the firings .* refractory"):
        five_cells(0.1)
    # The remedy gives the cascade at once: all fire together, at the rate of a lone cell.
    agrees(five_cells(0.1, refractory=0.1), 1 / np.log(1.3 / 0.3), within=0.02, errors=2)


@pytest.mark.slow
def test_weak_pulses_that_seldom_set_a_cell_off_are_not():
    agrees(five_cells(0.005, sigma=0.1), 0.7, within=0.01, bias=0.02)
