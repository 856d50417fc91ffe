"""Pictures of labelled arrays: an orbit, and a sweep, whose dimensions are parameters."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rds._support.checks import Array
from rds._support.crossings import crossings, is_geometric
from rds.plot import clouds, labels
from rds.plot.studies import cloud_columns, density_columns, with_errors
from rds.plot.styles import restyle
from rds.plot.values import band, cell_edges, snapshots, space_time, zero_line
from rds.theory.runs.provenance import recorded_periods, with_walls
from rds.theory.space import Space, axes, outer_walls, subspace

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh


#: Curves show no more coordinates and paths than these.
_MAX_CURVES, _MAX_PATHS = 10, 20

#: The colours of densities end at so many times their usual peak, or one spike would pale the rest.
_ABOVE_USUAL_PEAK = 2
#: With more rows than this, the error bars of a boundary would run together.
_MOST_BARS = 100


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


def _parameter_axis(ax: "Axes", letter: str, parameter: "xarray.DataArray") -> None:
    """Name an axis after a parameter, and make it logarithmic if the values are geometric."""
    ax.set(**{f"{letter}label": labels.symbol(str(parameter.name))})
    if is_geometric(parameter.values):
        ax.set(**{f"{letter}scale": "log"})


def _cell_edges(grid: Array) -> Array:
    """Return the edges of the cells about the values of a parameter, on its own scale."""
    if grid.dtype.kind in "OU":
        return cell_edges(np.arange(float(len(grid))))
    return np.exp(cell_edges(np.log(grid))) if is_geometric(grid) else cell_edges(grid * 1.0)


def _mesh(
    ax: "Axes", grids: Sequence[Array], edges: Sequence[Array], values: Array, **colours: Any
) -> "QuadMesh":
    """Draw `values` between `edges`, and mark the axes of any `grids` that are text."""
    for axis, grid in zip((ax.xaxis, ax.yaxis), grids, strict=False):
        if grid.dtype.kind in "OU":
            axis.set_ticks(range(len(grid)), [labels.drawable(str(each)) for each in grid])
    return ax.pcolormesh(*edges, values.T, rasterized=True, **colours)


def curve(
    study: "xarray.Dataset", name: str = "value", ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw a result of a sweep against its one parameter, within a band of two whole errors.

    Of a Lyapunov spectrum, the top exponent is drawn. A line marks zero if the curve crosses it. If
    the sweep also varies ``seed``, the curve is the mean over the seeds. A geometric grid gets a
    logarithmic axis.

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
    value, error = with_errors(study, name, 1)
    ax = labels.axes_or_new(ax)
    band(ax, value[value.dims[0]].values, value.values, error.values, **style)
    if value.min() < 0 < value.max():
        zero_line(ax)
    _parameter_axis(ax, "x", value[value.dims[0]])
    ax.set_ylabel(labels.quantity(value))
    return ax


def stability_map(
    study: "xarray.Dataset", name: str = "value", ax: "Axes | None" = None, **colours: Any
) -> "Axes":
    """Draw a result of a sweep over its two parameters, with the line on which it is zero.

    Positive values are red and negative ones blue, so for an exponent the solid line is the
    boundary of stability. Dotted lines bound the region in which the value is within two whole
    errors of zero. Bars of two errors mark the points that `rds.stability_boundary` gives along
    the first parameter, unless the grid is very fine. Cells that failed are grey, and a geometric
    grid gets a logarithmic axis.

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
    **colours
        The colour bar's `label`, and its scale: `cmap`, `vmin`, `vmax` and `norm`.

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
    rds.stability_boundary : The zero line as numbers, with errors.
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

    value, error = with_errors(study, name, 2)
    ax = labels.axes_or_new(ax)
    x, y = grids = [value[dim].values for dim in value.dims]
    cmap = mpl.colormaps["RdBu_r"].with_extremes(bad="0.6")
    values, edges = np.ma.masked_invalid(value.values), [*map(_cell_edges, grids)]
    mesh = _mesh(ax, grids, edges, values, cmap=cmap, norm=mpl.colors.CenteredNorm())
    ax.figure.colorbar(mesh, ax=ax, label=labels.quantity(value))
    restyle(ax, [mesh], colours)
    for letter, dim in zip("xy", value.dims, strict=True):
        _parameter_axis(ax, letter, value[dim])
    if x.dtype.kind in "fiu" and y.dtype.kind in "fiu":
        _zero_line(ax, x, y, values, linewidths=1.5, linestyles="solid")
        for heights in (values - 2 * error.values, values + 2 * error.values):
            _zero_line(ax, x, y, heights, linewidths=0.7, linestyles="dotted")
    if x.dtype.kind in "fiu" and len(y) <= _MOST_BARS:
        rows = range(len(y)) if y.dtype.kind in "OU" else y
        lines = zip(rows, value.values.T, error.values.T, strict=True)
        found = [
            (at.value, row, 2 * at.error) for row, *line in lines for at in crossings(x, *line)
        ]
        across, up, reach = np.reshape(found, (-1, 3)).T
        reach = np.minimum(reach, np.ptp(edges[0]))
        ax.errorbar(across, up, xerr=reach, fmt="k.", markersize=3, elinewidth=0.8)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    return ax


def _zero_line(ax: "Axes", x: Array, y: Array, heights: Array, **style: Any) -> None:
    """Draw where `heights` cross zero, if they are straight between cells on the axes' scales."""
    if not heights.min() < 0 < heights.max():
        return
    for path in ax.contour(x, y, heights.T, [0], colors="k", **style).get_paths():
        for places, grid in zip(np.asarray(path.vertices).T, (x, y), strict=True):
            if is_geometric(grid):
                places[:] = np.exp(np.interp(places, grid, np.log(grid)))


def bifurcation_diagram(
    study: "xarray.Dataset",
    coordinate: str | None = None,
    name: str | None = None,
    ax: "Axes | None" = None,
    bins: int | None = None,
    **colours: Any,
) -> "Axes":
    """Draw how clouds or densities spread over one coordinate, against the parameter of a sweep.

    Each value of the parameter gets a column, and a geometric grid gets a logarithmic axis. For a
    cloud, the colour is the share of the points in each bin, on a logarithmic scale. For a density
    it is linear, and a second coordinate is integrated out. Empty bins are blank. If the sweep
    also varies ``seed``, the seeds are pooled.

    Parameters
    ----------
    study : xarray.Dataset
        What `rds.sweep` returned, with one varied parameter, for an analysis that returns a
        `Cloud` or a `Histogram`.
    coordinate : str, optional
        The name of the coordinate on the vertical axis, which is the first by default. The name of
        a block pools all its coordinates.
    name : str, optional
        The variable to draw, if the analysis returned a dict. It is ``"key_points"`` for a cloud
        under ``key``, and ``"key"`` for a density.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.
    bins : int, optional
        The number of bins along the vertical axis. By default 250, or one for each site if the
        points lie on a lattice. Densities that all have the same cells keep those.
    **colours
        The colour bar's `label`, and its scale: `cmap`, `vmin`, `vmax` and `norm`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. Their ``figure`` can be shown or saved.

    Raises
    ------
    ValueError
        If there is no such coordinate or variable, or it does not depend on exactly one parameter.

    See Also
    --------
    rds.sweep : Computes the study.
    rds.PullbackAttractor : Makes the clouds.
    rds.stationary_density : Makes the densities.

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
    from matplotlib.colors import LogNorm, Normalize

    if name is None:
        name = "value" if "low" in study and "points" not in study else "points"
    is_cloud = name.endswith("points") and f"{name}_low" not in study
    prefix = name.removesuffix("points") if is_cloud else "" if name == "value" else f"{name}_"
    names = [str(each) for each in study.coords.get(f"{prefix}coordinate", np.array([])).data]
    if not names:
        raise ValueError(
            f"The sweep has no clouds or densities under {name!r}. Let the analysis return one, "
            "or pass the `name` of its variable."
        )
    space = with_walls(Space(*names), study.attrs)
    coordinate = names[0] if coordinate is None else coordinate
    norm: Normalize
    if is_cloud:
        parameter, edges, shown, least = cloud_columns(study, name, space, coordinate, bins)
        norm, label = LogNorm(least, 1), "share of the points"
    else:
        parameter, edges, shown = density_columns(study, name, space, coordinate, bins)
        peaks = shown.max(axis=1)
        brightest = min(peaks.max(), _ABOVE_USUAL_PEAK * np.median(peaks[peaks > 0]))
        norm, label = Normalize(0, brightest), "density"
    ax, grid = labels.axes_or_new(ax), parameter.values
    values = np.ma.masked_equal(shown, 0)
    mesh = _mesh(ax, [grid], [_cell_edges(grid), edges], values, cmap=clouds.colours(), norm=norm)
    extend = "max" if shown.max() > norm.vmax else "neither"
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=extend)
    restyle(ax, [mesh], colours)
    _parameter_axis(ax, "x", parameter)
    ax.set_ylabel(labels.symbol(coordinate))
    return ax
