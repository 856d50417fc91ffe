"""The cases of files and pictures."""

import io
from functools import partial

import numpy as np
import xarray
from matplotlib import pyplot

import rds
from gap_cases.parameters import made_up_study
from gap_cases.setting import (
    DT,
    START,
    Baseline,
    Race,
    case,
)


def saved_cloud(s):
    cloud = rds.Cloud(s.points(s(10, 10**6)), s.model.space)
    dataset = xarray.Dataset({"points": (("point", "coordinate"), cloud.points)})
    save, to_netcdf = (
        partial(rds.save, cloud, s.folder / "cloud.nc"),
        partial(dataset.to_netcdf, s.folder / "plain.nc"),
    )
    return Race(f"{len(cloud.points):,} points", save, Baseline("xarray", to_netcdf))


@case(is_analysis=False)
def save(s):
    return saved_cloud(s)


@case(is_analysis=False)
def load(s):
    saving = saved_cloud(s)
    saving.run(), saving.baseline.run()
    baseline = Baseline("xarray", partial(xarray.load_dataset, s.folder / "plain.nc"))
    return Race(saving.work, partial(rds.load, s.folder / "cloud.nc"), baseline)


def drawn(draw):
    figure, ax = pyplot.subplots()
    draw(ax=ax)
    figure.savefig(io.BytesIO(), format="png")
    pyplot.close(figure)


def _picture(work, draw, by_hand):
    return Race(work, partial(drawn, draw), Baseline("Matplotlib", partial(drawn, by_hand)))


@case("plot.curve", is_analysis=False)
def plot_curve(s):
    study = made_up_study(sigma=s(3, 2000))
    x, y, error = study.sigma.values, study.value.values, study.error.values
    draw = partial(rds.plot.curve, study)
    return _picture(f"{len(x):,} cells", draw, lambda ax: ax.errorbar(x, y, error))


@case("plot.stability_map", is_analysis=False)
def plot_stability_map(s):
    study = made_up_study(damping=(cells := s(3, 500)), sigma=cells)

    def by_hand(ax):
        ax.figure.colorbar(ax.pcolormesh(study.value.values))
        ax.contour(study.value.values, [0])

    return _picture(f"{cells}² cells", partial(rds.plot.stability_map, study), by_hand)


@case("plot.orbit", is_analysis=False)
def plot_orbit(s):
    orbit = s.phi.orbit(DT * np.arange(s(10, 10**5)), s.omega, START)
    draw = partial(rds.plot.orbit, orbit, "p")
    return _picture(f"{len(orbit):,} times", draw, lambda ax: ax.plot(orbit.values[:, 1]))


@case("plot.bifurcation_diagram", is_analysis=False)
def plot_bifurcation_diagram(s):
    cells, points = s((3, 10), (30, 10_000))

    def cloud(model):
        return rds.Cloud(model.sigma * s.points(points), model.space)

    study = rds.sweep(cloud, s.model, {"sigma": np.linspace(0.1, 1, cells)})
    x, y = np.repeat(study.sigma.values, points), study.points.values[..., 1].ravel()
    draw = partial(rds.plot.bifurcation_diagram, study, "p")
    return _picture(f"{cells} × {points:,} points", draw, lambda ax: ax.hist2d(x, y, (cells, 300)))
