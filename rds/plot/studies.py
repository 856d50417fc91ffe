"""Pictures of a dataset whose dimensions are parameters. matplotlib is imported on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rds import checks

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def _variable(study: "xarray.Dataset", name: str, dims: int) -> tuple[Any, Any]:
    """Return a variable and its error: of the top exponent, and averaged over spare seeds."""
    if name not in study.data_vars:
        raise checks.unknown("variable", name, map(str, study.data_vars))
    error = "stderr" if name == "value" else f"{name}_stderr"
    pair = [study[name], study[error] if error in study else 0 * study[name]]
    top = {dim: 0 for dim in pair[0].dims if str(dim).endswith("exponent")}
    pair = [each.isel(top).squeeze() for each in pair]
    if pair[0].ndim > dims and "seed" in pair[0].dims:
        spread = (pair[1] ** 2).mean("seed") if error in study else pair[0].var("seed", ddof=1)
        pair = [pair[0].mean("seed"), (spread / pair[0].count("seed")) ** 0.5]
    if pair[0].ndim != dims:
        raise ValueError(
            f"This picture needs {dims} varied parameter(s), but {name} has the dimensions "
            f"{pair[0].dims}. Select with .sel(...) first."
        )
    pair[0].attrs = study[name].attrs
    value, stderr = (each.sortby(list(each.dims)) for each in pair)
    return value, stderr


def curve(
    study: "xarray.Dataset", name: str = "value", ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw the variable `name` against the one parameter, within two standard errors."""
    from rds.plot import curves, labels

    (value, stderr), ax = _variable(study, name, 1), labels.axes_or_new(ax)
    curves.band(ax, value[value.dims[0]].values, value.values, stderr.values, **style)
    if value.min() < 0 < value.max():
        curves.zero_line(ax)
    ax.set(xlabel=labels.symbol(value.dims[0]), ylabel=labels.quantity(value))
    return ax


def stability_map(study: "xarray.Dataset", name: str = "value", ax: "Axes | None" = None) -> "Axes":
    """Draw the variable `name` over two parameters, with its zero line.

    Dotted lines bound where its sign is uncertain by two standard errors. Failed cells are grey.
    """
    import matplotlib as mpl

    from rds.plot import labels

    (value, stderr), ax = _variable(study, name, 2), labels.axes_or_new(ax)
    x, y = (value[dim].values for dim in value.dims)
    values, errors = np.ma.masked_invalid(value.values.T), stderr.values.T
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad="0.6")
    mesh = ax.pcolormesh(
        x, y, values, cmap=colours, norm=mpl.colors.CenteredNorm(), rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=labels.quantity(value))
    for shift, width, line in ((0, 1.5, "solid"), (-2, 0.7, "dotted"), (2, 0.7, "dotted")):
        if (moved := values + shift * errors if shift else values).min() < 0 < moved.max():
            ax.contour(x, y, moved, [0], colors="k", linewidths=width, linestyles=line)
    ax.set(xlabel=labels.symbol(value.dims[0]), ylabel=labels.symbol(value.dims[1]))
    return ax


def bifurcation_diagram(
    study: "xarray.Dataset",
    coordinate: str,
    name: str = "points",
    ax: "Axes | None" = None,
    bins: int = 250,
) -> "Axes":
    """Draw how the clouds in `name` spread over one `coordinate`, against the one parameter."""
    from matplotlib.colors import LogNorm

    from rds.plot import density, labels

    dim = name.removesuffix("points") + "coordinate"
    names = [str(each) for each in study.coords.get(dim, np.array([])).data]
    if coordinate not in names:
        raise checks.unknown("coordinate", coordinate, names)
    clouds = _variable(study.sel({dim: coordinate}), name, 2)[0]
    ax = labels.axes_or_new(ax)
    finite = clouds.values[np.isfinite(clouds.values)]
    edges = np.linspace(*density.limits(finite, 0), checks.whole("bins", bins) + 1)
    shares = np.array([np.histogram(cloud, edges)[0] / len(cloud) for cloud in clouds.values])
    mesh = ax.pcolormesh(
        clouds[clouds.dims[0]].values,
        (edges[1:] + edges[:-1]) / 2,
        np.ma.masked_equal(shares.T, 0),
        cmap=density.COLOURS,
        norm=LogNorm(1 / clouds.shape[1], 1),
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label="share of the points")
    ax.set(xlabel=labels.symbol(clouds.dims[0]), ylabel=labels.symbol(coordinate))
    return ax
