"""Rates, times and states of events, and exponents through them."""

import concurrent.futures
import contextlib

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rds
from examples import agrees
from rds.models import ImpactOscillator, IntegrateAndFire

NOISY = IntegrateAndFire().discretize(0.02)


class Cells(rds.ItoSDE):
    space, drives = rds.Space(rds.Block("v", 3)), np.array([1.2, 2, 0.5])

    def drift(self, v):
        return self.drives - v

    @rds.event
    def spikes(self, v):
        return v - 1, lambda fired: np.where(fired, 0, v)


class Circle(rds.ItoSDE):
    space = rds.Space("x", "y")

    def drift(self, x):
        return [-x[1], x[0]]

    @rds.event
    def section(self, x):
        return x[1] - 0.5, None


def test_the_noisy_rate_has_a_bias_of_first_order():
    # Watching the grid alone would be 0.05 too low.
    found = rds.event_rate(NOISY, 0, "spike", paths=256, whole_error=False)
    agrees(found, 0.408433, within=0.002, by="stderr", bias=0.1 * NOISY.dt)


def test_a_periodic_rate_is_within_its_error_and_a_silent_cell_has_one():
    rates = [
        rds.event_rate(Cells().flow(0.01), [0] * 3, "spikes", guards=k, paths=2) for k in (0, 2)
    ]
    agrees(rates[0], 1 / np.log(6), within=0.005, errors=2)
    assert rates[1].value == 0 < rates[1].error


def test_elastic_impacts_come_at_rices_rate():
    gap = 0.5 / (0.5 / (2 * 0.1**0.5))
    exact = np.exp(-(gap**2) / 2) / (2 * np.pi * stats.norm.cdf(gap))
    phi = ImpactOscillator(restitution=1).discretize(0.02)
    agrees(
        rds.event_rate(phi, [0, 0], "impact", paths=256, whole_error=False),
        exact,
        within=0.0015,
        by="stderr",
    )


def test_each_impact_shrinks_areas_by_the_square_of_its_restitution():
    phi, options = ImpactOscillator().discretize(0.005), {"paths": 32, "whole_error": False}
    rate = rds.event_rate(phi, [0, 0], "impact", **options).value
    with pytest.raises(ValueError, match="another effect just before the reset"):
        rds.lyapunov_spectrum(phi, [0, 0], time=200, **options)
    run = phi.start_run(phi.base.samples(32), np.zeros((32, 2)), np.eye(2))
    total = run.stretch(1100).sum(axis=1).mean() / 1100
    assert total == pytest.approx(-0.2 + 2 * rate * np.log(0.9), abs=phi.dt)


def resetting(guard, reset, diffusion, base=None):
    class Model(rds.StratonovichSDE):
        space = rds.Space("a", "b")

        def drift(self, x):
            return [1, -x[1]]

        @rds.event
        def fire(self, x, t):
            return guard(x, t), reset(x)

    Model.diffusion = lambda self, x: [[0], [diffusion(x)]]
    Model.base = base or rds.WienerShift()
    return Model().discretize(0.01)


@pytest.mark.parametrize(
    ("guard", "reset", "diffusion", "base", "is_defined"),
    [
        (lambda x, t: x[0] - 1, lambda x: [0, x[1] + 1], lambda x: 1, None, True),
        (lambda x, t: x[0] - 1, lambda x: [0, x[1] / 2], lambda x: x[1], None, True),
        (lambda x, t: x[0] - np.pi, lambda x: [0, x[1]], lambda x: np.cos(2 * x[0]), None, True),
        (lambda x, t: np.sin(t), lambda x: [x[0], -x[1]], lambda x: 1, None, True),
        (lambda x, t: x[0] - 1, lambda x: [0, -x[1]], lambda x: 1, rds.PoissonShift(1), True),
        (lambda x, t: x[0] - 1, lambda x: [0, x[1] / 2], lambda x: 1, None, False),
        (lambda x, t: x[0] - 1, lambda x: [0, x[1]], lambda x: 1 + x[0], None, False),
        (lambda x, t: x[0] - 1, lambda x: [0, -x[1]], lambda x: 1, rds.StableShift(1.5), False),
    ],
)
def test_a_reset_has_a_derivative_if_it_carries_rough_noise_over(
    guard, reset, diffusion, base, is_defined
):
    phi = resetting(guard, reset, diffusion, base)
    warns = pytest.warns(rds.AccuracyWarning, match="no derivative is defined")
    with contextlib.nullcontext() if is_defined else warns:
        phi.jacobian(0.1, phi.base.sample(), [0, 1])


def test_a_rate_is_the_same_with_a_store_and_workers(tmp_path):
    options = {"time": 200, "whole_error": False}
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        spread = rds.event_rate(NOISY, 0, "spike", store=tmp_path / "s", executor=pool, **options)
    assert spread.value == rds.event_rate(NOISY, 0, "spike", **options).value


@pytest.mark.parametrize("backend", ["vector", "numba", "python"])
@pytest.mark.slow
def test_each_cell_has_its_own_times(backend):
    phi = Cells().discretize(0.01, backend=backend)
    found = rds.event_times(phi, phi.base.sample(), [0] * 3, "spikes", time=4)
    for guard, (period, count) in enumerate([(np.log(6), 2), (np.log(2), 5), (0, 0)]):
        assert_allclose(found.times[found.guards == guard], period * np.arange(1, count + 1), 1e-4)
    assert_allclose(found.states[range(7), found.guards], 1)
    assert_allclose(found.intervals(), np.log([6, 2, 2, 2, 2]), 1e-4)


@pytest.mark.parametrize("drive", [1.2, 8, 70])
def test_every_firing_is_listed_however_soon_it_follows_another(drive):
    phi = rds.models.IntegrateAndFire(drive=drive, sigma=0).discretize(0.01)
    found = rds.event_times(phi, phi.base.sample(), [[0], [0.5]], "spike", time=4)
    for path, start in enumerate([0, 0.5]):
        first, period = np.log(np.array([drive - start, drive]) / (drive - 1))
        assert_allclose(found.times[found.paths == path], np.arange(first, 4, period), 2e-3)


def test_a_section_lists_upward_crossings_of_each_start():
    phi = Circle().flow(0.001)
    found = rds.event_times(phi, phi.base.sample(), [[1, 0], [0.1, 0], [2, 0]], "section", time=6.6)
    assert found.paths.tolist() == [0, 2, 2]
    assert_allclose(found.times, np.arcsin([0.5, 0.25, 0.25]) + np.array([0, 0, 2 * np.pi]), 1e-5)
    assert_allclose(found.states[0], [0.75**0.5, 0.5], 1e-5)
    assert found.plot(Figure().add_subplot(), coordinates=["x", "y"]).lines[0].get_xdata().size == 3


@pytest.mark.parametrize("states", [True, False])
def test_noisy_spikes_lie_on_the_threshold_and_are_saved(tmp_path, states):
    found = rds.event_times(NOISY, NOISY.base.samples(20), 0, "spike", time=50, states=states)
    if states:
        assert np.median(abs(found.states - 1)) < 1e-12
    rds.save(found, tmp_path / "spikes.nc")
    loaded = rds.load(tmp_path / "spikes.nc")
    for field in "times", "paths", "guards", "states":
        assert_array_equal(getattr(loaded, field), getattr(found, field))
    assert loaded.plot(Figure().add_subplot()).get_ylabel() == "path"


def test_a_noisy_reset_has_no_derivative():
    with pytest.warns(rds.AccuracyWarning, match="no derivative is defined"):
        NOISY.jacobian(1, NOISY.base.sample(), 0)
    with pytest.raises(ValueError, match="no derivative is defined"):
        rds.lyapunov_spectrum(NOISY, 0, time=40, paths=8, whole_error=False)


def test_crossings_of_a_rough_path_have_no_rate():
    class Crossing(rds.models.OrnsteinUhlenbeck):
        @rds.event
        def up(self, x):
            return x[0], x

    with pytest.raises(ValueError, match=r"infinitely often.*rearm"):
        rds.event_rate(Crossing().discretize(0.01), 0, "up", time=100, whole_error=False)


def test_a_rate_names_the_events_and_tells_of_chatter():
    with pytest.raises(ValueError, match="spike"):
        rds.event_rate(NOISY, 0, "spik")
    with pytest.raises(ValueError, match="has no events"):
        rds.event_rate(rds.models.OrnsteinUhlenbeck().discretize(0.1), 0, "spike")
    with pytest.raises(rds.DivergenceError, match="chatters"):
        rds.event_rate(IntegrateAndFire(2, 0, 0.9999).discretize(0.1), 0, "spike")
