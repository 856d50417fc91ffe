"""Values on a lattice get a bin for each site, in results and in pictures."""

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import rds
from examples import agrees
from rds._support.bins import lattice_of

OU = rds.models.OrnsteinUhlenbeck().discretize(0.05)


@attrs.frozen
class Queue(rds.RandomMap):
    """Arrivals and departures, in steps of `unit` from `origin`. The law is Poisson(3)."""

    unit: float = 1
    origin: float = 0

    space, noise = rds.Space("n"), rds.Uniform()

    def step(self, x, u):
        count = (x - self.origin) / self.unit
        return x + self.unit * (1.0 * (u < 3 / 20) - (u > 1 - count / 20))


class Walled(Queue):
    space = rds.Space(rds.Interval("n", low=0))


@pytest.mark.parametrize(
    ("model", "limits"), [(Queue(), None), (Walled(), (0, 9)), (Queue(1e-7, -3.3e-5), None)]
)
def test_a_density_of_counts_has_a_bar_for_each(model, limits, tmp_path):
    density = rds.stationary_density(model.cocycle(), model.origin, "n", limits=limits)
    counts = (density.centres[0] - model.origin) / model.unit
    assert_allclose(counts, round(counts[0]) + np.arange(len(counts)), atol=1e-6)
    chances, errors = model.unit * density.value, model.unit * density.error
    agrees((chances, errors), stats.poisson.pmf(counts.round(), 3), within=0.01, errors=3)
    rds.save(density, tmp_path / "counts.nc")
    ax = rds.load(tmp_path / "counts.nc").plot(Figure().add_subplot())
    assert_allclose([bar.get_height() for bar in ax.patches], density.value)
    assert ax.get_xlim()[0] < ax.patches[0].get_x()


def test_bins_that_are_given_are_kept():
    assert rds.stationary_density(Queue().cocycle(), 0, "n", bins=100).value.shape == (100,)


def test_each_axis_has_its_own_lattice_or_none():
    density = rds.stationary_density(OU, 0, lambda x: [np.rint(2 * x[0]) / 2, x[0]], time=200)
    assert list(density.provenance["lattice"]) == [0.5, 0]
    assert density.value.shape[1] == 100
    chances = density.value.sum(axis=1) * 0.5 * np.diff(density.edges[1])[0]
    assert_allclose(chances, np.diff(stats.norm.cdf(density.edges[0], scale=0.5**0.5)), atol=0.01)


def test_the_sites_of_a_circle_are_counted_once():
    class Clock(rds.RandomMap):
        space, noise = rds.Space(rds.Angle("hour", 12)), rds.Uniform()

        def step(self, x, u):
            return x + np.floor(12 * u)

    density = rds.stationary_density(Clock().cocycle(), 0, "hour")
    assert_allclose(density.value, np.full(12, 1 / 12), atol=0.005)


def test_a_sample_measure_of_counts():
    attractor = rds.PullbackAttractor(OU, rds.Box(0, 10), 20_000, time=0.05)
    measure = rds.sample_measure(attractor, OU.base.sample(), np.floor, whole_error=False)
    assert_allclose(np.diff(measure.edges[0]), 1)
    assert_allclose(measure.value.max(), np.exp(0.05) / 10, atol=0.01)


def test_a_cloud_of_counts_has_a_bin_for_each():
    counts = np.random.default_rng(0).poisson(6, (2000, 2))
    cloud = rds.Cloud(0.1 * counts, rds.Space("a", "b"))
    (steps,) = cloud.plot(Figure().add_subplot(), coordinates="a").patches
    assert steps.get_data().values.tolist() == np.bincount(counts[:, 0]).tolist()
    (image,) = cloud.plot(Figure().add_subplot()).images
    assert image.get_array().shape == tuple(np.ptp(counts, axis=0)[::-1] + 1)


def test_very_many_sites_are_shared_out_equally():
    edges = lattice_of(np.arange(1000.0)).edges(0, 999, 300)
    assert set(np.histogram(np.arange(1000), edges)[0]) == {4}


@pytest.mark.parametrize(
    ("values", "spacing"),
    [
        ([0, 2, 5], 1),
        ([-0.5, 0.5], 1),
        (np.float32(0.1) * np.arange(40, dtype=np.float32), 0.1),
        ([3, 3], None),
        ([-1.05123, 1.05123], None),
        ([0, 1, 2, 2**0.5], None),
        (np.random.default_rng(0).normal(size=5000), None),
    ],
)
def test_what_counts_as_a_lattice(values, spacing):
    lattice = lattice_of(np.asarray(values))
    assert (lattice and lattice.spacing) == pytest.approx(spacing)


def test_whole_numbers_far_apart_or_far_from_zero_get_a_bar_each():
    assert lattice_of(np.arange(10.0, 30) ** 2).spacing == 1
    density = rds.stationary_density(Queue().cocycle(), 0, lambda x: 1e9 + x[0])
    assert len(density.value) < 50
    assert density.value.max() == pytest.approx(stats.poisson.pmf(3, 3), abs=0.02)
