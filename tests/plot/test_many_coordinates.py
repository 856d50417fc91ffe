"""Pictures of fields, and of clouds in many dimensions."""

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import rds
from rds.plot.components import principal_components

SPACE = rds.Space("z", rds.Block("u", 12), rds.Block("v", (4, 5)))


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def orbit():
    values = np.random.default_rng(0).normal(size=(11, 2, SPACE.dim))
    labels = {"time": np.arange(11.0), "coordinate": list(SPACE.names)}
    return xarray.DataArray(values, labels, ["time", "path", "coordinate"])


def test_a_row_is_drawn_against_time(orbit, ax):
    rds.plot.orbit(orbit, "u", ax)
    assert np.array_equal(ax.collections[0].get_array(), orbit[:, 0, 1:13].T)


def test_the_largest_block_is_drawn_in_snapshots(orbit, ax):
    panels = rds.plot.orbit(orbit, ax=ax).child_axes
    assert [panel.get_title() for panel in panels] == [f"t = {t}" for t in range(0, 11, 2)]
    assert np.array_equal(panels[-1].images[0].get_array().T.ravel(), orbit[-1, 0, 13:])


def test_components_are_those_of_the_singular_values(ax):
    x = 100 + np.random.default_rng(0).normal(size=(200, SPACE.dim)) / np.arange(1, SPACE.dim + 1)
    left, sizes, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    found = principal_components(x, SPACE, 2)
    assert_allclose(np.abs(found.project(x)), np.abs(left * sizes)[:, :2], atol=1e-9)
    share = sizes[1] ** 2 / np.sum(sizes**2)
    assert rds.Cloud(x, SPACE).plot(ax).get_ylabel() == f"PC 2 ({share:.1%} of the variance)"


def test_a_seam_does_not_cut_a_cloud():
    torus = rds.Space(rds.Block("a", 20, period=360))
    along = np.linspace(-1, 1, 50)
    x = torus.wrap(180 + np.outer(along, np.ones(20)))
    found = principal_components(x, torus, 2).project(x)[:, 0]
    assert_allclose(np.abs(found), np.sqrt(20) * np.abs(along), rtol=1e-4)


def test_a_single_point_can_be_drawn(ax):
    assert (
        "PC 1 (0.0%"
        in rds.Cloud(np.ones((3, SPACE.dim)), SPACE).plot(ax, coordinates="v").get_xlabel()
    )


def test_no_line_crosses_the_picture_where_an_angle_wraps(ax, tmp_path):
    class Turning(rds.ItoSDE):
        space = rds.Space(rds.Block("a", 1, period=1), "x")

        def drift(self, x):
            return [0.3, 1]

    phi = Turning().discretize(1)
    rds.save(phi.orbit(range(7), phi.base.sample(), [0.1, 0]), tmp_path / "orbit.nc")
    angle, line = rds.plot.orbit(rds.load(tmp_path / "orbit.nc"), ax=ax).lines
    assert_allclose(
        angle.get_ydata(), [0.1, 0.4, np.nan, -0.3, 0, 0.3, np.nan, -0.4, -0.1], atol=1e-12
    )
    assert_allclose(line.get_ydata(), range(7))


def test_a_raster_of_thousands_of_rows_is_drawn_in_thinner_ink(ax):
    phi = rds.models.IntegrateAndFire(drive=2).discretize(0.01)
    for paths in (20, 2000):
        rds.event_times(phi, phi.base.samples(paths), 0, "spike", time=1).plot(ax)
    assert [line.get_alpha() for line in ax.lines] == [1, 0.25]
