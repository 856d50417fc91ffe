"""Histograms and pictures end at walls, and show absorbed mass apart from the density."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import agrees
from rds import Box, Interval, Space
from rds.results.sets import Film

# The clouds are looked at after one step, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The pullback has not converged")


class Spreading(rds.Cocycle):
    """Takes the uniform law on [0, 1] to that on [−¼, 1¼] in a step, and stops it at the walls."""

    base = rds.WienerShift(1)
    dt = 1

    def __init__(self, *boundaries):
        self.boundaries = boundaries

    @property
    def space(self):
        pairs = zip("xy", self.boundaries, strict=False)
        return Space(*(Interval(name, 0, 1, boundary) for name, boundary in pairs))

    def evolve(self, t, omega, x):
        return np.clip(0.5 + 1.5**t * (x - 0.5), 0, 1)


def spread(*boundaries):
    phi = Spreading(*boundaries)
    return rds.PullbackAttractor(phi, Box(0, 1), 20_000, time=1), phi.base.sample()


def axes():
    return Figure().add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("limits", [None, (-1, 3)])
def test_states_on_a_reflecting_wall_are_in_the_cell_beside_it(limits):
    found = rds.sample_measure(*spread("reflect"), bins=4, limits=limits)
    assert_array_equal(found.edges[0], [0, 0.25, 0.5, 0.75, 1])
    agrees(found, np.array([4, 2, 2, 4]) / 3, within=0.03, by="stderr")
    assert (found.outside, found.absorbed) == (0, None)
    assert found.plot(axes()).get_xlim() == (0, 1)


def test_limits_beyond_a_wall_are_refused():
    with pytest.raises(ValueError, match="leave no room inside Interval"):
        rds.sample_measure(*spread("reflect"), limits=(1, 2))


def test_absorbed_mass_is_no_density(tmp_path):
    found = rds.sample_measure(*spread("absorb"), bins=4)
    agrees(found, 2 / 3, within=0.025, by="stderr")
    agrees((found.absorbed, found.absorbed_error), 1 / 6, within=0.006)
    assert_allclose(found.absorbed_error, np.sqrt(5 / 36 / 20_000), rtol=0.05)
    assert found.value.mean() + found.outside == pytest.approx(1)
    rds.save(found, tmp_path / "density.nc")
    loaded = rds.load(tmp_path / "density.nc")
    assert repr(loaded) == repr(found)
    assert [text[-17:] for text in legend(loaded.plot(axes()))] == [
        "absorbed at x = 0",
        "absorbed at x = 1",
    ]


def test_each_wall_of_a_plane_has_its_own_share():
    found = rds.sample_measure(*spread("absorb", ("reflect", "absorb")), bins=3)
    agrees((found.absorbed, found.absorbed_error), np.array([[1, 1], [0, 1]]) / 6, within=0.012)
    assert found.value.mean() + found.outside == pytest.approx(1)
    assert len(legend(found.plot(axes()))) == 3


@pytest.mark.parametrize("alive", [0, 30])
def test_a_cloud_counts_its_absorbed_points_apart(alive):
    points = np.append(np.zeros(1000 - alive), np.linspace(4, 5, alive))[:, None]
    ax = rds.Cloud(points, Space(Interval("n", 0, boundary="absorb"))).plot(axes())
    assert ax.get_xlim()[0] == 0
    assert ax.patches[0].get_data().values.sum() == alive
    assert legend(ax) == [f"{1000 - alive:,} of 1,000 points absorbed at n = 0"]


def test_a_film_keeps_the_points_that_single_precision_moves_off_a_wall():
    points = np.array([[[0.1], [0.5], [0.7]]], dtype=np.float32)
    ax = Film(np.zeros(1), points, Space(Interval("x", 0.1, 0.7))).plot(axes())
    assert ax.patches[0].get_data().values.sum() == 3
    assert ax.get_xlim() == (0.1, 0.7)


def test_the_picture_of_an_orbit_ends_at_the_walls(tmp_path):
    phi = Spreading("reflect")
    rds.save(phi.orbit(range(5), phi.base.sample(), [[0.3], [0.7]]), tmp_path / "orbit.nc")
    assert rds.plot.orbit(rds.load(tmp_path / "orbit.nc"), ax=axes()).get_ylim() == (0, 1)


@pytest.mark.slow
def test_a_sweeps_store_keeps_the_walls_for_its_picture(tmp_path):
    def cloud(model):
        phi = model.discretize(0.01)
        return rds.PullbackAttractor(phi, model.box, 50, time=1)(phi.base.sample(1))

    model, grid = rds.models.LogisticPopulation(), {"capacity": [1.0, 2.0]}
    rds.sweep(cloud, model, grid, store=tmp_path / "store")
    ax = rds.plot.bifurcation_diagram(rds.load(tmp_path / "store"), "n", ax=axes())
    assert ax.get_ylim()[0] == pytest.approx(0, abs=1e-12)
