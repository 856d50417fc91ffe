"""The whole error: what it holds, how it prints, and where it is carried."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import ExactGrowth, agrees, sde
from rds import models

OU = models.OrnsteinUhlenbeck()
COARSE = OU.discretize(0.1, "euler")
SHORT = {"time": 100, "paths": 32}


def square(x):
    return x[0] ** 2


ESTIMATORS = {
    "spectrum": lambda **more: rds.lyapunov_spectrum(COARSE, 0, **SHORT, **more),
    "moment": lambda **more: rds.moment_exponent(COARSE, 0, 2, **SHORT, **more),
    "mean": lambda **more: rds.stationary_mean(COARSE, 0, square, **SHORT, **more),
    "density": lambda **more: rds.stationary_density(COARSE, 0, "x", bins=9, **SHORT, **more),
    "rotation": lambda **more: rds.rotation_number(
        models.ShearedCycle().discretize(0.05), [0, 0], "theta", **SHORT, **more
    ),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_turning_it_off_changes_only_the_error_and_says_so(name):
    whole, plain = ESTIMATORS[name](), ESTIMATORS[name](whole_error=False)
    assert_array_equal(whole.value, plain.value)
    assert_array_equal(whole.stderr, plain.stderr)
    # Even a cell that no path has visited has a sampling error.
    unseen = np.sqrt(plain.error[0] ** 2 - plain.stderr[0] ** 2) if name == "density" else 0
    assert_allclose(plain.error, np.hypot(plain.stderr, unseen), rtol=1e-12)
    assert np.all(whole.error >= whole.stderr)
    assert "sampling only" in str(plain)
    assert "sampling only" not in str(whole)


def test_digits_that_the_step_has_spoilt_are_not_printed():
    spectrum = rds.lyapunov_spectrum(OU.discretize(0.001, "heun"), 0, time=20)
    true_bias = abs(spectrum.value[0] + 1)
    assert spectrum.step_error[0] == pytest.approx(true_bias, rel=0.05)
    assert str(spectrum) == "λ₁ = -0.99999983 ± 0.00000017 (mostly step)"


@pytest.mark.parametrize(("scheme", "dt"), [("euler", 0.1), ("heun", 0.1), ("implicit", 0.05)])
def test_the_step_error_is_the_bias_of_the_scheme(scheme, dt):
    factor = {"euler": 1 - dt, "heun": 1 - dt + dt**2 / 2, "implicit": 1 / (1 + dt)}[scheme]
    spectrum = rds.lyapunov_spectrum(OU.discretize(dt, scheme), 0, time=50)
    assert spectrum.error[0] == pytest.approx(abs(np.log(factor) / dt + 1), rel=0.1)


def test_a_cocycle_without_a_step_has_no_step_error():
    spectrum = rds.lyapunov_spectrum(ExactGrowth(), [0, 0], time=50, paths=16)
    assert spectrum.step_error is None
    agrees(spectrum, ExactGrowth.rates, within=0.15)


def test_a_sign_that_the_step_has_made_is_in_doubt():
    oscillator = sde(lambda x: [x[1], -0.02 * x[1] - 400 * x[0]], lambda x: [[0], [1]], "qp")
    with pytest.warns(rds.AccuracyWarning, match="sign of λ₁.*smaller step"):
        spectrum = rds.lyapunov_spectrum(oscillator.discretize(0.01, "heun"), [0, 0], time=300)
    assert spectrum.value[0] > 0
    agrees((spectrum.value[0], spectrum.error[0]), -0.01, within=1.5, errors=2)
    assert str(spectrum).endswith("In doubt: the sign of λ₁.")


def test_a_sign_that_only_sampling_leaves_open_is_no_cause_to_warn():
    phi = models.GeometricBrownianMotion(a=0).discretize(0.01)
    spectrum = rds.lyapunov_spectrum(phi, 0, time=100)
    agrees(spectrum, 0, within=0.015, by="stderr")


def test_a_well_behind_a_boundary_is_another_measure_and_no_cause_to_warn():
    phi = models.MultiplicativePitchfork().discretize(0.01)
    assert rds.stationary_mean(phi, 1, "x", time=300).value > 0.5


@pytest.mark.parametrize(
    ("model", "observable", "cause"),
    [
        (models.AdditivePitchfork(sigma=0.2), "x", "well that no path has visited"),
        (sde(lambda x: -x, lambda x: [[1, 2.5**0.5 * x[0]]]), square, "tail is heavy"),
    ],
)
def test_where_the_error_cannot_be_trusted_the_cause_is_named(model, observable, cause):
    with pytest.warns(rds.AccuracyWarning, match=cause):
        found = rds.stationary_mean(model.discretize(0.01), 1, observable)
    assert "In doubt" in str(found)


def test_a_winding_that_passes_near_the_origin_needs_no_smaller_step():
    phi = models.ShearedHopf().discretize(0.001)
    found = rds.rotation_number(phi, [1, 0], phi.space.names, time=100, paths=16)
    assert "doubts" not in found.provenance


@pytest.mark.slow
def test_files_and_pictures_carry_it(tmp_path, ax):
    found = ESTIMATORS["mean"]()
    assert found.error > 2 * found.stderr
    rds.save(found, tmp_path / "mean.nc")
    assert str(rds.load(tmp_path / "mean.nc")) == str(found)
    found.to_csv(tmp_path / "mean.csv")
    with (tmp_path / "mean.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (float(row["error"]), float(row["step_error"])) == (found.error, found.step_error)

    study = rds.sweep(
        lambda model: rds.lyapunov_spectrum(model.discretize(0.1, "euler"), 0, **SHORT),
        OU,
        {"a": [1, 2]},
    )
    rds.plot.curve(study, ax=ax)
    lowest = min(band.get_paths()[0].vertices[:, 1].min() for band in ax.collections)
    assert lowest == pytest.approx((study["value"] - 2 * study["error"]).min().item())
    assert study["error"].min() > 0.04


def test_a_sweep_whose_analysis_has_a_key_called_error_keeps_it():
    def analysis(model):
        return {"mean": rds.stationary_mean(COARSE, 0, "x", **SHORT), "mean_error": 7.0}

    assert rds.sweep(analysis, OU, {"a": [1]})["mean_error"].item() == 7


@pytest.mark.parametrize(("dim", "count"), [(8, 8), (200, 1)])
def test_it_covers_many_equal_exponents_before_a_vector_has_chosen_among_them(dim, count):
    names = [f"x{index}" for index in range(dim)]
    model = sde(lambda x: -x, lambda x: rds.diagonal(0.2 * x), names, rds.StratonovichSDE)
    found = rds.lyapunov_spectrum(model.discretize(0.02), np.zeros(dim), count=count, time=20)
    bias = found.value[0] + 1
    assert 5 * found.stderr[0] < bias < 2 * found.error[0] < 4 * bias


def test_a_vector_that_only_turns_adds_nothing_to_it():
    spiral = sde(lambda x: [-x[0] - x[1], x[0] - x[1]], lambda x: np.eye(2), "xy")
    found = rds.lyapunov_spectrum(spiral.discretize(0.01), [0, 0], time=20, paths=1)
    assert np.all(found.time_error < 1e-9)
