"""Pictures of labelled arrays: an orbit, and a sweep, whose dimensions are parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.plot import clouds, labels
from rds.plot.values import band, snapshots, space_time, zero_line
from rds.theory.runs.provenance import recorded_periods, with_walls
from rds.theory.space import Space, axes, outer_walls, subspace

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


#: Curves show no more coordinates and paths than these.
_MAX_CURVES, _MAX_PATHS = 10, 20

#: The bins of a bifurcation diagram, by default.
_DIAGRAM_BINS = 250


def orbit(
    orbit: "xarray.DataArray",
    coordinates: labels.Coordinates | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw an orbit against time.

    Up to ten coordinates are drawn as curves, for up to twenty paths or points. More coordinates in
    a row are drawn as a space–time picture. A block on a grid is drawn as snapshots at up to six
    times: of its middle slice, if the grid has over two axes. Those two pictures show only the
    first of several paths or points.

    Parameters
    ----------
    orbit : xarray.DataArray
        What `Cocycle.orbit` returned, or that loaded from a file.
    coordinates : str, int or sequence, optional
        The coordinates to show, by name or position, or the name of a block. By default all, or the
        largest block if that has over ten.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. Their ``figure`` can be shown or saved.

    Raises
    ------
    TypeError
        If `orbit` lacks the dimensions "time" and "coordinate".

    See Also
    --------
    rds.Cocycle.orbit : Computes an orbit.
    rds.film : The motion of a whole attractor.

    Examples
    --------
    Three paths of the Ornstein–Uhlenbeck process:

    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> paths = phi.orbit(np.linspace(0, 10, 201), phi.base.samples(3), 2)
    >>> ax = rds.plot.orbit(paths)
    >>> ax.get_xlabel(), len(ax.lines)
    ('time', 3)
    >>> plt.close(ax.figure)
    """
    if not {"time", "coordinate"} <= set(getattr(orbit, "dims", ())):
        raise TypeError(f"Expected the result of a cocycle's orbit(), not {orbit!r:.80}.")
    space = with_walls(Space(*map(str, orbit["coordinate"].values)), orbit.attrs)
    chosen = _usual(space) if coordinates is None else axes(space, coordinates)
    shown, times = subspace(space, chosen), orbit["time"].values
    values = orbit.transpose("time", ..., "coordinate").values.reshape(len(times), -1, space.dim)
    name, shape = _as_one_block(shown)
    ax = labels.axes_or_new(ax)
    if shown.dim <= _MAX_CURVES:
        periods = recorded_periods(shown.names, orbit.attrs)
        _curves(ax, times, values[:, :_MAX_PATHS, chosen], shown, periods)
    elif len(shape) == 1:
        space_time(ax, times, values[:, 0, chosen], labels.symbol(name))
    else:
        grids, middle = values[:, 0, chosen].reshape(-1, *shape), [side // 2 for side in shape[2:]]
        label = f"{name}[:, :, {', '.join(map(str, middle))}]" if middle else name
        for index in middle:
            grids = grids[:, :, :, index]
        snapshots(ax, times, grids, labels.symbol(label))
    return ax


def _usual(space: Space) -> list[int]:
    """Return all the coordinates, or the largest block if that is too large for curves."""
    largest = max((axes(space, name) for name in space.blocks), key=len, default=[])
    return largest if len(largest) > _MAX_CURVES else list(range(space.dim))


def _as_one_block(space: Space) -> tuple[str, tuple[int, ...]]:
    """Return the name and the shape of the block that fills `space`, or else those of a row."""
    for name, (where, shape) in space.blocks.items():
        if where == slice(0, space.dim):
            return name, shape
    return "value", (space.dim,)


def _curves(ax: "Axes", times: Array, values: Array, space: Space, periods: list[float]) -> None:
    for index, name in enumerate(space.names):
        curves = _cut_at_seam(times, values[:, :, index], periods[index])
        lines = ax.plot(*curves, color=f"C{index}", linewidth=0.8)
        lines[0].set_label(labels.symbol(name))
    labels.end_at_walls(ax, "y", outer_walls(space))
    ax.set_xlabel("time")
    labels.named_legend(ax, frameon=False)


def _cut_at_seam(times: Array, values: Array, period: float) -> tuple[Array, Array]:
    """Return the times and values of some paths, with no line across where an angle wraps."""
    jumps = np.diff(values, axis=0)
    wraps = np.abs(jumps) > period / 2
    if not period or not wraps.any():
        return times, values
    rows = np.flatnonzero(wraps.any(axis=1))
    between = np.where(wraps[rows], np.nan, values[rows])
    return np.insert(times, rows + 1, times[rows]), np.insert(values, rows + 1, between, axis=0)


def _variable(
    study: "xarray.Dataset", name: str, dims: int
) -> tuple["xarray.DataArray", "xarray.DataArray"]:
    """Return a variable and its error: of the top exponent, and averaged over spare seeds."""
    if name not in study.data_vars:
        raise checks.unknown("variable", name, map(str, study.data_vars))
    prefix = "" if name == "value" else f"{name}_"
    has_error = f"{prefix}stderr" in study
    value = study[name]
    stderr = study[f"{prefix}stderr"] if has_error else 0 * value
    # Cells of format 1 have no whole error, and a key of the user's may have its name.
    named = [key for key in (f"{prefix}error_", f"{prefix}error") if has_error and key in study]
    error = study[named[0]].fillna(stderr) if named else stderr
    top = {dim: 0 for dim in value.dims if str(dim).endswith("exponent")}
    value, stderr, error = (each.isel(top).squeeze() for each in (value, stderr, error))
    if value.ndim > dims and "seed" in value.dims:
        variance = (stderr**2).mean("seed") if has_error else value.var("seed", ddof=1)
        # More seeds lower the sampling error, but not the bias that they share.
        shared = (error**2 - stderr**2).mean("seed").clip(min=0)
        error = (variance / value.count("seed") + shared) ** 0.5
        value = value.mean("seed")
    if value.ndim != dims:
        raise ValueError(
            f"This picture needs {dims} varied parameter(s), but {name} has the dimensions "
            f"{value.dims}. Select with .sel(...) first."
        )
    value.attrs = study[name].attrs
    return value.sortby(list(value.dims)), error.sortby(list(error.dims))


def curve(
    study: "xarray.Dataset", name: str = "value", ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw a result of a sweep against its one parameter, within a band of two whole errors.

    Of a Lyapunov spectrum, the top exponent is drawn. A line marks zero if the curve crosses it. If
    the sweep also varies ``seed``, the curve is the mean over the seeds.

    Parameters
    ----------
    study : xarray.Dataset
        What `rds.sweep` returned, with one varied parameter. Fix any others with
        ``study.sel(...)``.
    name : str, optional
        The variable to draw. If the analysis returned a dict, give one of its keys.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.
    **style
        Properties of the line, such as `color` and `label`, for matplotlib's ``Axes.plot``.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. Their ``figure`` can be shown or saved.

    Raises
    ------
    ValueError
        If there is no such variable, or it does not depend on exactly one parameter.

    See Also
    --------
    rds.sweep : Computes the study.
    rds.plot.stability_map : The picture for two parameters.

    Examples
    --------
    The exponent of the Ornstein–Uhlenbeck process is the straight line −a.

    >>> import matplotlib.pyplot as plt
    >>> import rds
    >>> def exponent(model):
    ...     return rds.lyapunov_spectrum(model.discretize(0.01), 0, time=10)
    >>> with rds.use_threads(1):
    ...     study = rds.sweep(exponent, rds.models.OrnsteinUhlenbeck(), {"a": [1, 2, 3]})
    >>> ax = rds.plot.curve(study, marker="o")
    >>> ax.lines[0].get_ydata().round(1)
    array([-1., -2., -3.])
    >>> plt.close(ax.figure)
    """
    value, error = _variable(study, name, 1)
    ax = labels.axes_or_new(ax)
    band(ax, value[value.dims[0]].values, value.values, error.values, **style)
    if value.min() < 0 < value.max():
        zero_line(ax)
    ax.set(xlabel=labels.symbol(str(value.dims[0])), ylabel=labels.quantity(value))
    return ax


def stability_map(study: "xarray.Dataset", name: str = "value", ax: "Axes | None" = None) -> "Axes":
    """Draw a result of a sweep over its two parameters, with the line on which it is zero.

    Positive values are red and negative ones blue, so for an exponent the solid line is the
    boundary of stability. Dotted lines bound the region in which the value is within two whole
    errors of zero. Cells that failed are grey.

    Of a Lyapunov spectrum, the top exponent is drawn. If the sweep also varies ``seed``, the map is
    the mean over the seeds.

    Parameters
    ----------
    study : xarray.Dataset
        What `rds.sweep` returned, with two varied parameters. The first runs along the horizontal
        axis. Fix any others with ``study.sel(...)``.
    name : str, optional
        The variable to draw. If the analysis returned a dict, give one of its keys.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. Their ``figure`` can be shown or saved.

    Raises
    ------
    ValueError
        If there is no such variable, or it does not depend on exactly two parameters.

    See Also
    --------
    rds.sweep : Computes the study.
    rds.plot.curve : The picture for one parameter.
    rds.threshold : One point of the zero line, with a confidence interval.

    Examples
    --------
    The mean square of geometric Brownian motion grows at the rate 2a + 2σ², so it is stable for
    a < −σ².

    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import rds
    >>> def rate(model):
    ...     return 2 * model.a + 2 * model.sigma**2
    >>> grid = {"a": np.linspace(-1, 0, 6), "sigma": np.linspace(0, 1, 6)}
    >>> with rds.use_threads(1):
    ...     study = rds.sweep(rate, rds.models.GeometricBrownianMotion(), grid)
    >>> ax = rds.plot.stability_map(study)
    >>> ax.get_xlabel()
    '$a$'
    >>> plt.close(ax.figure)
    """
    import matplotlib as mpl

    value, error = _variable(study, name, 2)
    ax = labels.axes_or_new(ax)
    x, y = (value[dim].values for dim in value.dims)
    values, errors = np.ma.masked_invalid(value.values.T), error.values.T
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad="0.6")
    mesh = ax.pcolormesh(
        x, y, values, cmap=colours, norm=mpl.colors.CenteredNorm(), rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=labels.quantity(value))
    contours = [
        (values, 1.5, "solid"),
        (values - 2 * errors, 0.7, "dotted"),
        (values + 2 * errors, 0.7, "dotted"),
    ]
    for heights, width, line in contours:
        if heights.min() < 0 < heights.max():
            ax.contour(x, y, heights, [0], colors="k", linewidths=width, linestyles=line)
    ax.set(xlabel=labels.symbol(str(value.dims[0])), ylabel=labels.symbol(str(value.dims[1])))
    return ax


def bifurcation_diagram(
    study: "xarray.Dataset",
    coordinate: str,
    name: str = "points",
    ax: "Axes | None" = None,
    bins: int | None = None,
) -> "Axes":
    """Draw how an attractor spreads over one coordinate, against the one parameter of a sweep.

    Each value of the parameter gets a column, which is a histogram of its cloud. The colour is the
    share of the points in each bin, on a logarithmic scale, and empty bins are blank.

    Parameters
    ----------
    study : xarray.Dataset
        What `rds.sweep` returned, with one varied parameter, for an analysis that returns a
        `Cloud`.
    coordinate : str
        The name of the coordinate on the vertical axis. The name of a block pools all its
        coordinates.
    name : str, optional
        The variable that holds the clouds' points. If the analysis returned a dict with a cloud
        under ``key``, it is ``"key_points"``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.
    bins : int, optional
        The number of bins along the vertical axis. By default 250, or one for each site if the
        points lie on a lattice.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. Their ``figure`` can be shown or saved.

    Raises
    ------
    ValueError
        If there is no such coordinate or variable, or the clouds do not depend on exactly one
        parameter.

    See Also
    --------
    rds.sweep : Computes the study.
    rds.PullbackAttractor : Makes the clouds.

    Examples
    --------
    In the pitchfork with multiplicative noise, one point splits into two at a = 0.

    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import rds
    >>> def cloud(model):
    ...     phi = model.discretize(0.01)
    ...     return rds.PullbackAttractor(phi, rds.Box(-2, 2), 50, time=20)(phi.base.sample(0))
    >>> grid = {"a": np.linspace(-1, 1, 9)}
    >>> with rds.use_threads(1):
    ...     study = rds.sweep(cloud, rds.models.MultiplicativePitchfork(), grid)
    >>> ax = rds.plot.bifurcation_diagram(study, "x")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('$a$', '$x$')
    >>> plt.close(ax.figure)
    """
    from matplotlib.colors import LogNorm

    dim = name.removesuffix("points") + "coordinate"
    names = [str(each) for each in study.coords.get(dim, np.array([])).data]
    if not names:
        raise checks.unknown("coordinate", coordinate, names)
    space = with_walls(Space(*names), study.attrs)
    chosen = axes(space, coordinate)
    sets, _ = _variable(study.isel({dim: chosen}), name, 2 if len(chosen) == 1 else 3)
    ax = labels.axes_or_new(ax)
    finite = sets.values[np.isfinite(sets.values)]
    wall = outer_walls(subspace(space, chosen))
    edges = clouds.bin_edges(finite, clouds.limits(finite, 0, wall), bins, _DIAGRAM_BINS)
    shares = np.array([np.histogram(cloud, edges)[0] / cloud.size for cloud in sets.values])
    mesh = ax.pcolormesh(
        sets[sets.dims[0]].values,
        (edges[1:] + edges[:-1]) / 2,
        np.ma.masked_equal(shares.T, 0),
        cmap=clouds.colours(),
        norm=LogNorm(1 / sets[0].size, 1),
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label="share of the points")
    ax.set(xlabel=labels.symbol(str(sets.dims[0])), ylabel=labels.symbol(coordinate))
    return ax
