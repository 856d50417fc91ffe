"""Conditioned dynamics, against eigenproblems and closed forms."""

import contextlib
import functools
import sqlite3

import numpy as np
import pytest

import rds
from examples import agrees, sde, well_eigenproblem
from rds.analysis import conditioned
from rds.work.moves import pieces

SMALL = {"paths": 512, "time": 16}
QUICK = {"paths": 512, "time": 16, "whole_error": False}
WELL = sde(lambda x: x - x**3, lambda x: [[1]])


def between(x):
    return abs(x[0]) < 1


def positive(x):
    return x[0] > 0


def rate_of(found):
    return found.provenance["escape_rate"], found.provenance["escape_rate_error"]


class Dying(rds.ItoSDE):
    """Its rate is 1, and its quasi-stationary density is 2n exp(−n²)."""

    space = rds.Space(rds.Interval("n", low=0, boundary="absorb"))

    def drift(self, x):
        return -x

    def diffusion(self, x):
        return [[1]]


class Switched(rds.ItoSDE):
    base = rds.MarkovShift([[-2, 2], [2, -2]]) * rds.WienerShift()
    space = rds.Space("x")

    def drift(self, x, z):
        return -3 * z[0] * x

    def diffusion(self, x):
        return [[1]]


class Doubling(rds.RandomMap):
    """With a uniform kick, a share 1/2 of the circle is left at each step."""

    base = rds.BernoulliShift(rds.Uniform(0, 2 * np.pi))
    space = rds.Space(rds.Angle("a"))

    def step(self, x, noise):
        return 2 * x + noise


@pytest.mark.slow
def test_the_exponent_is_quasi_ergodic_and_the_mean_quasi_stationary():
    rate, of_survivors, along_lines = well_eigenproblem()
    phi = WELL.discretize(0.02, "heun")
    spectrum = rds.lyapunov_spectrum(phi, 0, inside=between, **SMALL)
    mean = rds.stationary_mean(phi, 0, lambda x: 1 - 3 * x[0] ** 2, inside=between, **SMALL)
    agrees(spectrum, along_lines, within=0.05)
    agrees(mean, of_survivors, within=0.04)
    assert abs(spectrum.value - of_survivors) > 4 * spectrum.error
    assert abs(mean.value - along_lines) > 4 * mean.error
    agrees(rate_of(spectrum), rate, within=0.075)
    assert "quasi-ergodic" in repr(spectrum) and "quasi-stationary" in repr(mean)


def test_the_density_before_absorption():
    phi = Dying().discretize(0.02)
    found = rds.stationary_density(phi, 1, "n", inside=positive, bins=6, limits=(0, 3), **SMALL)
    agrees(found, -np.diff(np.exp(-(found.edges[0] ** 2))) / 0.5, within=0.012)
    assert found.value.sum() * 0.5 + found.outside == pytest.approx(1)


def test_an_absorbing_wall_is_no_jump_on_the_paths_that_stay():
    found = rds.lyapunov_spectrum(Dying().discretize(0.02), 1, inside=positive, **QUICK)
    assert "doubts" not in found.provenance
    assert found.value == pytest.approx(-1)


def test_a_jump_within_the_region_is_still_reported():
    class Stepped(Doubling):
        def step(self, x, noise):
            return x / 2 + np.where(x > 0, 0.02, 0) + (noise - np.pi) / 4

    with pytest.warns(rds.AccuracyWarning, match="jump"):
        rds.lyapunov_spectrum(Stepped().cocycle(), 0, inside=between, **QUICK)


def test_a_chaotic_map_on_the_circle():
    found = rds.lyapunov_spectrum(
        Doubling().cocycle(), 0, inside=lambda x: abs(x[0]) < np.pi / 2, paths=1024, time=40
    )
    assert found.value == pytest.approx(np.log(2))
    agrees(rate_of(found), np.log(2), within=0.02)


def test_along_and_across_a_plane():
    model = sde(lambda x: [x[0] - x[0] ** 3, -3 * x[0] ** 2 * x[1]], lambda x: [[1], [0]], "xy")
    run = functools.partial(rds.lyapunov_spectrum, model.discretize(0.01), [0, 0], inside=between)
    agrees(run(across=["y"], **QUICK), well_eigenproblem()[2] - 1, within=0.025)


def test_the_bias_of_small_populations_is_taken_out():
    # Each step keeps a binomial share, whose logarithm is low by about 1/(2 · 20) = 0.025.
    inside = lambda x: abs(x[0]) < np.pi / 2  # noqa: E731
    with pytest.warns(rds.AccuracyWarning, match="Populations of 20 paths are too small"):
        found = rds.escape_rate(Doubling().cocycle(), 0, inside=inside, paths=320, time=400)
    agrees(found, np.log(2), within=0.005, by="stderr")
    assert found.error > 0.01


def test_a_store_resumes_to_the_bit_and_knows_the_region(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    options = {"paths": 256, "time": 2, "whole_error": False}
    run = functools.partial(rds.lyapunov_spectrum, WELL.discretize(0.02), 0, **options)
    plain = run(inside=between)
    run(inside=between, store=tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / "cells.sqlite")) as db, db:
        assert db.execute("DELETE FROM outcomes WHERE rowid % 2 AND key != 'note'").rowcount > 5
    assert np.array_equal(run(inside=between, store=tmp_path).samples, plain.samples)
    with pytest.raises(ValueError, match="other settings"):
        run(inside=lambda x: abs(x[0]) < 2, store=tmp_path)


def test_a_region_that_is_never_left():
    found = rds.escape_rate(WELL.discretize(0.05), 0, inside=lambda x: x[0] < 50, time=2)
    assert found.value == 0
    assert found.error == pytest.approx(2 / (2 * conditioned.PATHS))


def test_refusals():
    phi = WELL.discretize(0.02)
    with pytest.raises(ValueError, match="not inside"):
        rds.escape_rate(phi, rds.Box(0, 2), inside=between)
    with pytest.raises(ValueError, match="died out"):
        rds.escape_rate(sde(lambda x: [1]).discretize(0.1), 0, inside=between)
    with pytest.raises(ValueError, match="at least 64"):
        rds.escape_rate(phi, 0, inside=between, paths=16)
    with pytest.raises(TypeError, match="function of the state"):
        rds.stationary_density(phi, 0, "x", inside=rds.Box(-1, 1))

    class Coloured(Switched):
        base = rds.OUShift(alpha=1) * rds.WienerShift()

    with pytest.raises(ValueError, match="cannot be cloned"):
        rds.escape_rate(Coloured().discretize(0.1), 0, inside=between)


@pytest.mark.slow
def test_copies_keep_the_state_of_a_markov_chain():
    # E[X; alive] decays by Q − diag(0, 3), whose top eigenvalue is −1 with the vector (2, 1)/√5.
    # Populations of 32 would leave a bias of two sampling errors, so this takes the default size.
    phi = Switched().discretize(0.02)
    found = rds.lyapunov_spectrum(phi, 1, inside=positive, time=16, whole_error=False)
    agrees(found, -3 / 5, within=0.04)
    agrees(rate_of(found), 1, within=0.015)


@pytest.mark.slow
def test_a_plain_cocycle_is_watched_on_a_grid_whose_error_is_measured():
    class Brownian(rds.Cocycle):
        base, space = rds.WienerShift(1), rds.Space("x")

        def evolve(self, t, omega, x):
            return x + omega(t)

    found = rds.escape_rate(Brownian(), 0, inside=lambda x: abs(x[0]) < 0.4, paths=256, time=0.5)
    assert found.step_error > found.stderr
    agrees(found, np.pi**2 / 8 / 0.4**2, within=4)


def pulled(speed, sigma=1.0):
    """Return dX = −speed dt + σ dW, which leaves X > 0 at the rate speed²/2σ²."""
    return sde(lambda x: [-speed], lambda x: [sigma])


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "sigma"), [(1, 1), (100, 100)])
def test_a_slow_bias_on_a_half_line_is_in_the_error(speed, sigma):
    phi, mean = pulled(speed, sigma).discretize(0.05 * (sigma / speed) ** 2), 2 * sigma**2 / speed
    runs = [rds.stationary_mean(phi, mean / 2, "x", inside=positive, seed=s) for s in range(3)]
    means = [(run.value, run.error) for run in runs]
    rates = [rate_of(run) for run in runs]
    for found, truth in (means, mean), (rates, (speed / sigma) ** 2 / 2):
        values, errors = np.transpose(found)
        assert (abs(values - truth) < 2 * errors).all()
        # The error is itself an estimate, which varies twofold with the seed.
        assert 2 * np.median(errors) < 0.45 * truth


@pytest.mark.parametrize("analysis", [rds.stationary_mean, rds.stationary_density])
@pytest.mark.parametrize("speed", [0, -0.5])
def test_survivors_that_spread_for_ever_are_refused(analysis, speed):
    phi = pulled(speed).discretize(0.1)
    with pytest.raises(ValueError, match="no quasi-stationary law"):
        analysis(phi, 1, "x", inside=positive, time=50, paths=1024, whole_error=False)


@pytest.mark.parametrize(("speed", "x0"), [(0, 1), (0, 10), (-0.5, 1)])
def test_a_rate_with_no_quasi_stationary_law_is_refused(speed, x0):
    phi = pulled(speed).discretize(0.1)
    with pytest.raises(ValueError, match="have not settled"):
        rds.escape_rate(phi, x0, inside=positive, paths=1024, whole_error=False)


@pytest.mark.slow
def test_a_mean_that_grows_for_ever_is_refused():
    phi = sde(lambda x: [-x[0], 0], lambda x: np.eye(2), "xy").discretize(0.05)
    with pytest.raises(ValueError, match="mean is still drifting"):
        rds.stationary_mean(phi, [1, 0], lambda x: np.hypot(*x), inside=positive, time=10)


def test_populations_with_a_few_ancestors_are_refused():
    phi = pulled(2).discretize(0.05)
    with pytest.raises(ValueError, match="Raise `paths` tenfold"):
        rds.escape_rate(phi, 1, inside=positive, time=100, paths=512, whole_error=False)


def test_a_coordinate_that_spreads_along_the_boundary_leaves_the_rate_alone():
    phi = sde(lambda x: [-x[0], 0], lambda x: np.eye(2), "xy").discretize(0.02)
    found = rds.escape_rate(phi, [1, 0], inside=positive, time=20, paths=512)
    agrees(found, 1, within=0.05, errors=2)


@pytest.mark.slow
def test_a_thin_gap_ends_the_region_and_a_tiny_hole_is_refused():
    line = sde(lambda x: [0], lambda x: [[1]]).discretize(0.01)
    found = rds.escape_rate(line, 0.5, inside=lambda x: 1e-6 < abs(x[0]) < 1, time=8, paths=1024)
    agrees(found, np.pi**2 / 2, within=0.15, errors=3)
    plane = sde(lambda x: -x, lambda x: np.eye(2), "xy").discretize(0.01)
    with pytest.raises(ValueError, match="finer than what the noise does"):
        rds.escape_rate(plane, [1, 0], inside=lambda x: x @ x > 1e-6, time=4, paths=256)
