"""The picture of an orbit."""

from typing import TYPE_CHECKING

import numpy as np

from rds._support.checks import Array
from rds.plot import fields, labels
from rds.theory.provenance import recorded_periods, with_walls
from rds.theory.space import Space, axes, subspace
from rds.theory.walls import outer_walls

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

#: Curves show no more coordinates and paths than these.
_MAX_CURVES, _MAX_PATHS = 10, 20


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
        fields.space_time(ax, times, values[:, 0, chosen], labels.symbol(name))
    else:
        grids, middle = values[:, 0, chosen].reshape(-1, *shape), [side // 2 for side in shape[2:]]
        label = f"{name}[:, :, {', '.join(map(str, middle))}]" if middle else name
        for index in middle:
            grids = grids[:, :, :, index]
        fields.snapshots(ax, times, grids, labels.symbol(label))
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
