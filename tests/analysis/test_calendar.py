"""Orbits, exits and survival with the date of their start."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rds
from examples import agrees, sde

YEARS = np.arange(1850, 2101)


class Recorded(rds.ItoSDE):
    """From 0 in 1850, x is (t − 1850)² / 200."""

    space = rds.Space("x")

    def drift(self, x, t):
        return [np.interp(t, YEARS, (YEARS - 1850) / 100)]


@pytest.mark.parametrize(
    ("phi", "dates"),
    [
        (Recorded().discretize(0.001), np.arange(1850, 1851, 0.001)),
        (Recorded().discretize(1 / 12), 1850 + np.arange(25) / 12),
        (Recorded().flow(0.1), [1850.25, 1900]),
    ],
)
def test_an_orbit_takes_dates_with_their_rounding(phi, dates):
    for omega in phi.base.sample(), phi.base.shift(7, phi.base.sample()):
        orbit = phi.orbit(dates, omega, [0], start=1850)
        assert_array_equal(orbit["time"], dates)
        assert_allclose(orbit[:, 0], np.subtract(dates, 1850) ** 2 / 200, atol=1e-10)


def test_an_orbit_from_a_date_has_the_noise_of_that_date():
    phi = rds.models.OrnsteinUhlenbeck().discretize(0.5)
    omega = phi.base.samples(3)
    first = phi.orbit([1900, 2000], omega, [1], start=1850)
    assert_allclose(phi.orbit([2000], omega, first[0], start=1900)[0], first[1])


@pytest.mark.parametrize("system", [Recorded(), Recorded().discretize(0.1)])
def test_exits_are_dates(system):
    found = rds.first_passage(system, 0, lambda x: x[0] > 50, start=1850, time=200, paths=20)
    agrees(found, 1950, within=0.01, bias=0.001)
    assert_allclose(found.samples, 1950, atol=0.01)
    assert found.survival([1949, 1951]).value.tolist() == [1, 0]
    assert found.survival().x[0] == 1850
    with pytest.raises(ValueError, match="before start=1850"):
        found.survival([100])


def test_targets_and_grids_speak_dates():
    phi, options = Recorded().discretize(0.1), {"start": 1850, "time": 200, "resolution": 2}
    found = rds.first_passage(phi, rds.Box(0, 1), lambda x, t: t > 1900.05, paths=2, **options)
    assert_allclose(found.mean_time, 1900.05)
    omega = phi.base.sample()
    basins = rds.first_passage(phi, rds.Box(0, 1), lambda x: x[0] > 2.25, omega=omega, **options)
    assert_allclose(basins.samples, 1850 + np.sqrt([400, 300]), atol=0.01)


@pytest.mark.filterwarnings("ignore:.*had not reached a target")
def test_a_small_risk_by_a_date_is_right_and_visible(tmp_path):
    phi = sde(lambda x: [0], lambda x: [[0.1]]).discretize(1)
    found = rds.first_passage(phi, 0, lambda x: x[0] > 2.5, start=2000, time=100)
    rds.save(found, tmp_path / "exits.nc")
    curve = rds.load(tmp_path / "exits.nc").survival([2050, 2100])
    agrees(curve, 1 - 2 * stats.norm.sf(25 / np.sqrt([50, 100])), within=0.002)
    with pytest.raises(ValueError, match="until time=2100"):
        found.survival([2101])
    ax = found.plot(Figure().add_subplot(), show="survival", label="low")
    assert np.ptp(ax.get_ylim()) < 1.5 * (1 - curve.value[1])
    assert [text.get_text() for text in ax.get_legend().texts] == ["low"]
    ax = found.plot(Figure().add_subplot(), show="risk")
    assert ax.get_yscale() == "log"
    assert ax.lines[0].get_xydata()[-1].tolist() == [2100, 1 - curve.value[1]]
