"""Values as curves and bars with their errors, or in colour over a grid or over space and time."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rds._support.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.colors import Normalize


#: The bins of a histogram, and the most that it has on a lattice.
BINS, MOST_BARS = 50, 200
#: Among more bars than this, gaps and error bars would be finer than the picture.
_MOST_SEPARATE_BARS = 100
#: The width of a bar, as a share of its cell.
_BAR_WIDTH = 0.8


#: No picture has more pixels on a side, so further times and coordinates are skipped.
_MOST_CELLS = 2000
#: The rows and columns of snapshots.
_ROWS, _COLUMNS = 2, 3
#: The room between snapshots, across and for their titles, as a share of the whole axes.
_GAP, _TITLE = 0.02, 0.08
#: Colours are centred on zero if the values reach this share of their size on both sides of it.
_BOTH_SIGNS = 0.2


def band(ax: "Axes", x: Array, value: Array, error: Array, **style: Any) -> None:
    """Draw a curve within a band of two errors."""
    (line,) = ax.plot(x, value, **style)
    low, high = value - 2 * error, value + 2 * error
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def bars(ax: "Axes", x: Array, value: Array, error: Array) -> None:
    """Draw a bar at each of the evenly spaced `x`, with two errors."""
    spacing = x[1] - x[0] if len(x) > 1 else 1
    if len(x) > _MOST_SEPARATE_BARS:
        edges = np.append(x - spacing / 2, x[-1] + spacing / 2)
        steps = ax.stairs(value, edges, fill=True, alpha=0.6)
        low, high = value - 2 * error, value + 2 * error
        ax.fill_between(x, low, high, step="mid", color=steps.get_facecolor(), linewidth=0)
    else:
        ax.bar(x, value, _BAR_WIDTH * spacing, yerr=2 * error, error_kw={"linewidth": 0.8})
    if (x == np.rint(x)).all():
        ax.locator_params(axis="x", integer=True)


def zero_line(ax: "Axes") -> None:
    """Mark the level at which an exponent changes sign."""
    ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)


def image(ax: "Axes", edges: list[Array], values: Array, label: str, **scale: Any) -> None:
    """Draw `values` in the cells between two rows of `edges`. `scale` may hold vmin and cmap."""
    mesh = ax.pcolormesh(*edges, values.T, rasterized=True, **{"cmap": "viridis", **scale})
    ax.figure.colorbar(mesh, ax=ax, label=label)


def _colours(values: Array) -> tuple[str, "Normalize"]:
    from matplotlib.colors import CenteredNorm, Normalize

    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if min(-low, high) > _BOTH_SIGNS * max(-low, high):
        return "RdBu_r", CenteredNorm(halfrange=max(-low, high))
    return "viridis", Normalize(low, high)


def space_time(ax: "Axes", times: Array, values: Array, label: str) -> "QuadMesh":
    """Draw `values` of shape (times, coordinates) in colour, with time across."""
    from matplotlib.ticker import MaxNLocator

    in_time, in_space = (math.ceil(side / _MOST_CELLS) for side in values.shape)
    shown, places = values[::in_time, ::in_space], np.arange(0.0, values.shape[1])[::in_space]
    colours, norm = _colours(shown)
    mesh = ax.pcolormesh(
        cell_edges(times[::in_time]),
        cell_edges(places),
        shown.T,
        cmap=colours,
        norm=norm,
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="time", ylabel="index")
    return mesh


def cell_edges(centres: Array) -> Array:
    """Return the edges of cells about `centres`, which need not be evenly spaced."""
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.append(
        centres[0] - halves[0], centres + np.append(halves, halves[-1])[: len(centres)]
    )


def snapshots(ax: "Axes", times: Array, values: Array, label: str) -> None:
    """Draw `values` of shape (times, rows, columns) at a few times, in the place of `ax`."""
    count = min(len(times), _ROWS * _COLUMNS)
    chosen = np.linspace(0, len(times) - 1, count).round().astype(int)
    colours, norm = _colours(values[chosen])
    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    ax.set_axis_off()
    for place, index in enumerate(chosen):
        row, column = divmod(place, columns)
        corner = column / columns, 1 - (row + 1) / rows
        panel = ax.inset_axes((*corner, 1 / columns - _GAP, 1 / rows - _TITLE))
        # The first index goes across, as in the other pictures of grids.
        drawn = panel.imshow(values[index].T, colours, norm, origin="lower")
        panel.set(xticks=[], yticks=[])
        panel.set_title(f"t = {times[index]:g}", fontsize="medium")
    ax.figure.colorbar(drawn, ax=ax, label=label)
