"""No default has a unit: the step and the time follow the system."""

import numpy as np
import pytest

import rds
from examples import agrees, sde, well_eigenproblem

pytestmark = pytest.mark.usefixtures("simulated")

#: dX = (X − X³) dt + dW has this exponent, and this mean of X², by quadrature.
EXPONENT, MEAN_SQUARE = -1.6803949087, 0.89346497
BROWNIAN = sde(lambda x: 0 * x, lambda x: [[1]])


def square(x):
    return x[0] ** 2


def well(clock=1, **more):
    return sde(lambda x: (x - x**3) / clock, lambda x: [[clock**-0.5]], **more)


@pytest.mark.parametrize("clock", [1e-6, 1e4])
def test_a_model_alone_gets_one_percent(clock):
    found = rds.lyapunov_spectrum(well(clock), 0)
    agrees(found, EXPONENT / clock, within=0.017 / clock)
    chosen = found.provenance
    assert chosen["time"] / chosen["step"] < 1e5
    phi, sizes = well(clock).discretize(chosen["step"], chosen["scheme"]), ["time", "transient"]
    again = rds.lyapunov_spectrum(phi, 0, **{name: chosen[name] for name in [*sizes, "paths"]})
    assert again.value == pytest.approx(found.value, rel=1e-6)


@pytest.mark.parametrize("clock", [1e-3, 1e4])
def test_a_cocycles_default_time_follows_the_system(clock):
    firing = well(clock, spike=rds.event(lambda _, x: (x[0] - 1, [0]))).discretize(0.02 * clock)
    # The mean time from 0 to 1 is 4.17605, by quadrature.
    agrees(rds.event_rate(firing, 0, "spike"), 1 / 4.17605 / clock, within=0.01 / clock)
    phi = well(clock).discretize(0.02 * clock)
    exit_time = rds.first_passage(phi, 0, lambda x: x[0] > 1, paths=2000)
    agrees(exit_time, 4.17605 * clock, within=0.3 * clock)
    escape = rds.escape_rate(phi, 0, inside=lambda x: abs(x[0]) < 1, paths=1024)
    agrees(escape, well_eigenproblem()[0] / clock, within=0.1 / clock)
    turning = sde(lambda x: [1 / clock], lambda x: [[clock**-0.5]], [rds.Angle("a")])
    speed = rds.rotation_number(turning.discretize(0.1 * clock), 0, "a")
    agrees(speed, 1 / clock, within=0.01 / clock)


def test_a_map_and_an_exact_flow_have_their_time_too():
    class Exact(rds.Cocycle):
        base, space = rds.WienerShift(), rds.Space("x")

        def evolve(self, t, omega, x):
            return x * np.exp(-1e6 * t + 1e3 * omega(t))

    class Slow(rds.RandomMap):
        space, noise = rds.Space("x"), rds.Normal()

        def step(self, x, w):
            return 0.99 * x + w

    agrees(rds.lyapunov_spectrum(Exact(), 0, paths=4), -1e6, within=5e4)
    agrees(rds.stationary_mean(Slow().cocycle(), 0, square), 1 / (1 - 0.99**2), within=0.6)


def test_a_step_far_too_fine_for_a_default_time_is_refused():
    with pytest.raises(ValueError, match=r"time scale of \de\+0[34].* or give a `time`"):
        rds.escape_rate(well(1e4).discretize(0.01), 0, inside=lambda x: abs(x[0]) < 1)


def test_a_given_size_is_kept_and_only_the_step_is_chosen():
    found = rds.stationary_mean(well(), 0, square, time=33.3)
    assert found.provenance["time"] == 33.3 and "Chosen: 'rk4'" in str(found)
    agrees(found, MEAN_SQUARE, within=0.03)
    assert len(rds.first_passage(well(), 0, lambda x: x[0] > 1, paths=123).samples) == 123


def test_a_value_near_zero_is_judged_by_its_natural_scale():
    # The mean of |X| is 0.82.
    agrees(rds.stationary_mean(well(), 0, "x"), 0, within=0.009)
    agrees(rds.lyapunov_spectrum(rds.models.GeometricBrownianMotion(0, 1), 0), 0, within=0.01)
    agrees(rds.stationary_mean(sde(lambda x: -x), 1, "x"), 0, within=1e-8, bias=1e-20)


def test_a_target_sets_the_scale_of_a_motion_that_has_none():
    found = rds.first_passage(BROWNIAN, 0, lambda x: abs(x[0]) > 1e-3)
    agrees(found, 1e-6, within=1.1e-8)
    assert rds.lyapunov_spectrum(BROWNIAN, 0).value == 0


def test_no_step_takes_a_fast_forcing_for_a_constant():
    class Hum(rds.ItoSDE):
        space = rds.Space("x")

        def drift(self, x, t):
            return 0.05 * np.cos(2 * np.pi * 100 * t) - x

        def diffusion(self, x):
            return [[1]]

    assert rds.stationary_mean(Hum(), 0, "x", time=100).provenance["step"] < 0.002


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 20.0 if 10 < t % 100 < 10.5 else 0.0,
        lambda t: 50 / np.pi**0.5 * np.exp(-((5 * (t % 100 - 33.3)) ** 2)),
    ],
)
def test_no_step_passes_over_a_short_pulse(pulse):
    class Membrane(rds.ItoSDE):
        """Each period of 100 brings a charge of 10."""

        space = rds.Space("v")

        def drift(self, x, t):
            return pulse(t) - x / 20

        def diffusion(self, x):
            return [[0.3]]

    agrees(rds.stationary_mean(Membrane(), 0, "v", rtol=0.03), 2, within=0.06)


def test_no_step_leaps_over_a_narrow_well():
    def site(x):
        return -3 * np.exp(-((x - 1) ** 2) / 8e-4)

    model = sde(lambda x: site(x) * (x - 1) / 4e-4 - x, lambda x: [[2**0.5]])
    grid = np.linspace(-8, 8, 100_001)
    exact = np.average(grid, weights=np.exp(-(grid**2) / 2 - site(grid)))
    agrees(rds.stationary_mean(model, 0, "x", tolerance=0.025), exact, within=0.025)


class Switched(rds.ItoSDE):
    space = rds.Space("x")
    base = rds.MarkovShift([[-1e-7, 1e-7], [1e-2, -1e-2]])

    def drift(self, x, z):
        return 1e5 * z[0] - x


class Kicked(rds.ItoSDE):
    space, base = rds.Space("x"), rds.PoissonShift(rate=1e-7)

    def drift(self, x):
        return -x

    def diffusion(self, x):
        return [[1e7]]


@pytest.mark.parametrize("model", [Switched(), Kicked()])
def test_a_run_too_short_for_the_rare_events_of_its_noise_is_refused(model):
    """Either mean is 1."""
    with pytest.raises(ValueError, match=r"only about 0.00\d .* at least 2e\+06"):
        rds.stationary_mean(model.discretize(0.1), 0, "x", time=200)


@pytest.mark.slow
def test_a_step_that_the_noise_does_not_have_is_named():
    def mean(rate):
        class Fast(Kicked):
            base = rds.StableShift(1.5)

            def drift(self, x):
                return -rate * x

            def diffusion(self, x):
                return [[rate ** (2 / 3)]]

        return rds.stationary_mean(Fast(), 0, lambda x: np.cos(x[0]))

    with pytest.warns(rds.AccuracyWarning, match="finer `resolution`"):
        agrees(mean(30), np.exp(-2 / 3), within=0.01)
    with pytest.raises(ValueError, match="`resolution` of 1e-06"):
        mean(1e4)


def test_a_class_is_told_from_a_model():
    with pytest.raises(TypeError, match=r"Kicked is a class.*Kicked\(\)"):
        rds.stationary_mean(Kicked, 0, "x")


def test_a_weakly_damped_oscillator_is_not_swamped_by_the_step():
    model = sde(lambda x: [x[1], -0.02 * x[1] - 400 * x[0]], lambda x: [[0], [1]], "qp")
    agrees(rds.stationary_mean(model.discretize(0.01), [0, 0], lambda x: x[1] ** 2), 25, within=2)


def test_a_far_start_gets_substeps():
    found = rds.stationary_mean(well(), 1e4, square)
    agrees(found, MEAN_SQUARE, within=0.009)
    assert found.provenance["scheme"] == "adaptive"


@pytest.mark.slow
def test_a_stiff_model_gets_substeps():
    model = sde(lambda x: [-x[0], -1e6 * (x[1] - x[0])], lambda x: [[1], [0]], "xy")
    found = rds.stationary_mean(model, [0, 0], square, rtol=0.02)
    agrees(found, 0.5, within=0.011)
    assert found.provenance["scheme"] == "adaptive"


@pytest.mark.slow
def test_a_relaxation_is_followed_through_its_slow_phases():
    model = sde(lambda x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]], space="xv")
    # As μ grows, x creeps from 2 to 1 with dt = μ (1/x − x) dx.
    exact = (15 / 4 - 3 / 2) / (3 / 2 - np.log(2))
    agrees(rds.stationary_mean(model, [2, 0], square), exact, within=0.03, errors=2)


def test_a_fast_upstroke():
    def drift(v):
        return (-(v + 65) + 2 * np.exp((v + 50) / 2) + 20) / 10

    cell = sde(drift, spike=rds.event(lambda _, v: (v[0], [-60])))
    agrees(rds.event_rate(cell, -60, "spike", tolerance=0.001), 0.062260, within=0.001, errors=2)


@pytest.mark.slow
def test_a_fast_exponent_gets_a_step_that_resolves_it():
    model = sde(lambda x: [-x[0], -1e3 * (x[1] - x[0])], lambda x: [[1], [0]], "xy")
    agrees(rds.lyapunov_spectrum(model, [0, 0]), [-1, -1e3], within=np.array([0.01, 10]))


def test_a_drift_too_slow_to_wait_for_is_in_doubt():
    phi = sde(lambda x: [-1e-9 * x[0], -x[1]], lambda x: [[0], [1]], "xy").discretize(0.1)
    with pytest.warns(rds.AccuracyWarning, match="has not settled|transient was too short"):
        found = rds.stationary_mean(phi, [1, 0], "x")
    assert "the system has not settled" in found.provenance["doubts"]


def test_an_infinite_mean_time_gets_its_bound_and_a_message():
    with pytest.warns(rds.AccuracyWarning, match="out of reach|only a lower bound"):
        found = rds.first_passage(BROWNIAN, 0, lambda x: x[0] > 1)
    assert found.unfinished > 0


@pytest.mark.slow
def test_a_solution_that_blows_up_is_not_refined_for_ever():
    with pytest.warns(rds.AccuracyWarning, match="may be no such average"):
        rds.stationary_mean(sde(lambda x: x**2 + 1), 0, "x")
