"""Labels, line properties, scales of colour and the axes of parameters."""

import attrs
import numpy as np
import pytest
from matplotlib.colors import LogNorm, Normalize, SymLogNorm, same_color
from numpy.testing import assert_allclose
from scipy import stats
from test_storage import FORMATS

import rds
from rds.models import OrnsteinUhlenbeck, ShearedCycle

IMAGES = {"Cloud", "Field", "Film"}
KINDS = sorted({path.stem for path in FORMATS.glob("2/*.nc")} - {"DataArray", "Dataset"})


@pytest.fixture(autouse=True)
def serial():
    with rds.use_threads(1):
        yield


def loaded(kind):
    return rds.load(FORMATS / "2" / f"{kind}.nc")


@pytest.mark.parametrize("kind", sorted(set(KINDS) - IMAGES - {"Basins"}))
def test_every_curve_takes_a_label_and_a_line_style(kind, ax):
    loaded(kind).plot(ax, label="mine $", color="lime", lw=3)
    handles, labels = ax.get_legend_handles_labels()
    mine = next(each for each, text in zip(handles, labels, strict=True) if r"mine \$" in text)
    mine = mine[0] if isinstance(mine, tuple) else mine
    assert np.all(np.equal(mine.get_linewidth(), 3))
    colour = mine.get_color() if hasattr(mine, "get_color") else mine.get_facecolor()
    assert same_color(np.ravel(colour)[:3] if np.ndim(colour) else colour, "lime")
    if legend := ax.get_legend():
        assert any("mine" in text.get_text() for text in legend.get_texts())
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("kind", sorted(IMAGES))
def test_every_image_takes_a_colour_scale(kind, ax):
    loaded(kind).plot(ax, cmap="gray", norm="linear", vmin=-1, vmax=7, label="mine")
    for image in [*ax.images, *ax.collections]:
        assert (image.norm([-1, 3, 7]).tolist(), image.cmap.name) == ([0, 0.5, 1], "gray")
    assert [bar.get_ylabel() for bar in ax.figure.axes[1:]] in ([], ["mine"])
    assert ax.images or ax.collections


def test_the_label_of_basins_heads_their_legend(ax):
    legend = loaded("Basins").plot(ax, label="mine").get_legend()
    assert [text.get_text() for text in (legend.get_title(), *legend.texts)] == ["mine", "right"]


def test_options_that_do_not_apply_are_refused(ax):
    with pytest.raises(TypeError, match="no scale of colours"):
        loaded("Curve").plot(ax, vmax=1)
    # The colours of basins are those of their legend.
    with pytest.raises(TypeError, match="no scale of colours"):
        loaded("Basins").plot(ax, cmap="gray")
    with pytest.raises(TypeError, match="'bin'"):
        loaded("Cloud").plot(ax, bin=3)


def test_a_stationary_density_is_linear_unless_asked(ax):
    density = rds.stationary_density(ShearedCycle().discretize(0.05), [0, 0], [0, 1], time=20)
    norm = density.plot(ax).images[0].norm
    assert (type(norm), norm.vmin, norm.vmax) == (Normalize, 0, density.value.max())
    norm = density.plot(ax, norm="log").images[1].norm
    assert isinstance(norm, LogNorm)
    assert norm.vmin == density.value[density.value > 0].min()


@pytest.mark.parametrize(
    ("grid", "scale"),
    [
        (np.geomspace(0.01, 10, 4), "log"),
        ([5, 1, 2, 10, 20], "log"),
        ([1, 2, 3], "linear"),
        (np.linspace(100, 101, 5), "linear"),
        ([0, 1, 10, 100], "linear"),
        ([1, 100], "linear"),
    ],
)
def test_a_geometric_grid_gets_a_logarithmic_axis(grid, scale, ax):
    def analysis(model):
        return {"top": model.sigma - 2, "set": rds.Cloud([[model.sigma]], model.space)}

    study = rds.sweep(analysis, OrnsteinUhlenbeck(), {"a": [1, 2], "sigma": grid})
    line, new = study.sel(a=1), ax.figure.add_subplot
    assert rds.plot.curve(line, "top", ax).get_xscale() == scale
    assert rds.plot.bifurcation_diagram(line, "x", "set_points", new()).get_xscale() == scale
    plane = rds.plot.stability_map(study, "top", new())
    assert (plane.get_xscale(), plane.get_yscale()) == ("linear", scale)
    assert plane.get_ylim()[0] < min(grid) < max(grid) < plane.get_ylim()[1]


@attrs.frozen
class Pair(rds.ItoSDE):
    """Two independent normal coordinates, with the standard deviations `width` and 1."""

    width: float = 1.0
    space = rds.Space("x", "y")

    def drift(self, x):
        return [-x[0] / 2, -x[1] / 2]

    def diffusion(self, x):
        return [[self.width, 0], [0, 1]]


@pytest.mark.filterwarnings("ignore:1 of 3 cells")
@pytest.mark.parametrize(
    ("observable", "options"),
    [("x", {}), ("x", {"limits": (-9, 9), "bins": 60}), (["y", "x"], {"bins": 40})],
)
def test_a_bifurcation_diagram_of_densities(observable, options, ax):
    def density(model):
        phi = model.discretize(0.2 / (model.width != 3))
        return rds.stationary_density(phi, [0, 0], observable, time=400, **options)

    study = rds.sweep(density, Pair(), {"width": [2, 3, 1]})
    (mesh,) = rds.plot.bifurcation_diagram(study, "x", ax=ax).collections
    edges, shown = mesh.get_coordinates()[:, 0, 1], mesh.get_array()
    for column, width in enumerate([1, 2]):
        below = np.cumsum(shown[:, column].filled(0) * np.diff(edges))
        assert_allclose(below, stats.norm.cdf(edges[1:], scale=width), atol=0.02)
    assert shown[:, 2].mask.all()


@pytest.mark.parametrize(
    ("ends", "shown", "zero"),
    [
        ({"vmin": -0.2, "vmax": 1}, (-0.2, 1), 0.5),
        ({"vmin": 0, "vmax": 1}, (0, 1), 0),
        ({"vmin": -0.3}, (-0.3, 0.3), 0.5),
    ],
)
def test_a_stability_map_takes_the_ends_of_its_scale(ends, shown, zero, ax):
    grid = {"a": [1, 2], "sigma": [1, 3]}
    study = rds.sweep(lambda model: model.sigma - model.a, OrnsteinUhlenbeck(), grid)
    mesh = rds.plot.stability_map(study, ax=ax, **ends).collections[0]
    assert (mesh.get_clim(), mesh.norm(0)) == (shown, zero)


def test_a_bifurcation_diagram_pools_the_seeds(ax):
    def analysis(model, seed):
        cloud = rds.Cloud([[model.a * (2 * seed - 1)]], model.space)
        phi = OrnsteinUhlenbeck().discretize(0.2)
        return {"set": cloud, "law": rds.stationary_density(phi, 0, "x", time=100, seed=seed)}

    study = rds.sweep(analysis, OrnsteinUhlenbeck(), {"seed": [0, 1], "a": [1.5, 0.5]})
    (mesh,) = rds.plot.bifurcation_diagram(study, name="set_points", ax=ax, bins=4).collections
    assert mesh.get_array().filled(0).T.tolist() == [[0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5]]
    mesh = rds.plot.bifurcation_diagram(study, name="law", ax=ax).collections[1]
    assert_allclose(
        np.diff(mesh.get_coordinates().data[:, 0, 1]) @ mesh.get_array().data, 1, atol=0.01
    )


@pytest.mark.parametrize("norm", [SymLogNorm(0.01), "symlog", "linear"])
def test_zero_keeps_the_middle_colour_of_a_stability_map(norm):
    grid = {"a": [0.001, 0.1, 2], "sigma": [0.5, 1, 2]}
    study = rds.sweep(lambda model: model.a - model.sigma / 100, OrnsteinUhlenbeck(), grid)
    assert rds.plot.stability_map(study, norm=norm).collections[0].norm(0.0) == pytest.approx(0.5)
