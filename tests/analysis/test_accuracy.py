"""Given a model, the scheme, the step and the times are chosen."""

import decimal

import numpy as np
import pytest

import rds
from examples import agrees
from rds import models
from rds.estimation import search

pytestmark = pytest.mark.usefixtures("simulated")
OU = models.OrnsteinUhlenbeck()


def square(x):
    return x[0] ** 2


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
@pytest.mark.slow
def test_the_step_follows_the_tolerance_and_is_a_decimal(tolerance):
    found = rds.lyapunov_spectrum(OU, 0, tolerance=tolerance)
    agrees(found, -1, within=tolerance)
    step = found.provenance["step"]
    assert decimal.Decimal(str(step)).normalize().as_tuple().digits in [(1,), (2,), (5,)]
    # The bias is step⁴/120, so a much smaller step would be a waste.
    assert step > min((120 * tolerance) ** 0.25, 0.2) / 10


@pytest.mark.slow
def test_the_choices_are_reported_and_give_the_same_value_again():
    found = rds.stationary_mean(OU, 0, square, tolerance=0.005)
    agrees(found, 0.5, within=0.005)
    chosen = found.provenance
    assert f"{chosen['scheme']!r} at step {chosen['step']:g}, 64 paths, transient" in str(found)
    phi = OU.discretize(chosen["step"], chosen["scheme"])
    again = rds.stationary_mean(phi, 0, square, time=chosen["time"], transient=chosen["transient"])
    assert abs(again.value - found.value) < found.stderr


def test_a_map_has_only_its_time_chosen():
    found = rds.lyapunov_spectrum(models.KickedRotor(), [0, 0], tolerance=0.003)
    long = rds.lyapunov_spectrum(models.KickedRotor().cocycle(), [0, 0], time=30_000, seed=1)
    agrees(found, long.value, within=0.003)
    assert "step" not in str(found)


@pytest.mark.slow
def test_a_random_ode():
    model = models.Autoparametric(sigma=0.1)
    found = rds.lyapunov_spectrum(model.random_ode(1.0), [0] * 4, count=1, tolerance=0.003)
    agrees(found, model.single_mode_exponent().value, within=0.003)


@pytest.mark.slow
def test_a_scheme_that_is_part_of_the_model_is_kept():
    class Reflecting(rds.Scheme):
        name, orders = "reflecting", {"additive": 0.5}

        def step(self, sde, x, h):
            return np.abs(x + h.dt * sde.drift(x, h.t) + sde.diffusion(x, h.t) @ h.dW)

    class Reflected(models.OrnsteinUhlenbeck):
        default_scheme = Reflecting()

    found = rds.stationary_mean(Reflected(), 1, "x", tolerance=0.01)
    agrees(found, np.pi**-0.5, within=0.01)


def test_a_tolerance_out_of_reach_stops_and_says_what_it_would_take(monkeypatch):
    monkeypatch.setattr(search, "BUDGET", 2e8)
    with pytest.warns(rds.AccuracyWarning, match=r"out of reach: it would take about time=\de\+"):
        found = rds.stationary_mean(OU, 0, square, tolerance=1e-7)
    assert found.error > 1e-7
    agrees(found, 0.5, within=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": 0.1, "whole_error": False}, "needs the whole error"),
        ({"tolerance": 0.1, "transient": -1}, "negative"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rds.lyapunov_spectrum(OU, 0, **options)
