"""Pictures of clouds of points."""

import functools
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from rds._support import checks
from rds._support.bins import bulk, lattice_of
from rds._support.checks import Array
from rds.plot.components import MANY_COORDINATES, principal_components, usual_axes
from rds.plot.labels import Coordinates, label_axes, mark_absorbed
from rds.theory.coordinates import NO_WALL, Wall
from rds.theory.space import Space, axes, subspace
from rds.theory.walls import is_absorbed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.image import AxesImage
    from mpl_toolkits.mplot3d import Axes3D

#: A set that fills no more bins than this has collapsed, and is drawn with markers.
_FEW = 100
_BINS, _MAX_BINS_ON_A_LINE = 400, 200
#: Points on fewer sites than this are a few clusters, which wide bins would blur.
_FEWEST_SITES = 4
#: In three dimensions a point's colour shows the count in its cell, of a grid with this side.
_CELLS_A_SIDE = 100

#: Values have collapsed to a point if they span less than this share of their size, which
#: counts as at least `_LEAST_SIZE`.
_COLLAPSED_SPAN = 1e-6
_LEAST_SIZE = 1e-3
#: The margin about a range, as a share of its span, and about a point, as a share of its size.
_MARGIN = 0.03
_POINT_MARGIN = 0.1


@functools.cache
def colours() -> "ListedColormap":
    """Return the colours of a density. The first shows on white, so a lone point can be seen."""
    import matplotlib as mpl
    from matplotlib.colors import ListedColormap

    return ListedColormap(mpl.colormaps["magma_r"](np.linspace(0.16, 1, 256)))


def limits(values: Array, period: float, wall: Wall = NO_WALL) -> tuple[float, float]:
    """Return a range that holds all of `values`, even if they are all the same."""
    low, high = float(values.min()), float(values.max())
    if period and high - low > period / 2:
        return -period / 2, period / 2
    collapsed = high - low < _COLLAPSED_SPAN * max(abs(low), abs(high), _LEAST_SIZE)
    margin = _POINT_MARGIN * max(abs(low), 1) if collapsed else _MARGIN * (high - low)
    return max(low - margin, wall.low), min(high + margin, wall.high)


def _view(
    values: Array, absorbed: NDArray[np.bool_], period: float, wall: Wall
) -> tuple[float, float]:
    """Return a range that holds the `absorbed` among `values`, and the mass of the others."""
    if period or absorbed.all():
        # An angle has no outliers.
        return limits(values, period, wall)
    return limits(np.append(values[absorbed], bulk(values[~absorbed])), period, wall)


def bin_edges(values: Array, ends: tuple[float, float], bins: int | None, usual: int) -> Array:
    """Return the edges of so many `bins`. Without those, a lattice gets one for each site."""
    if bins is None and (lattice := lattice_of(values, _FEWEST_SITES)) is not None:
        return lattice.edges(*ends, usual)
    return np.linspace(*ends, (usual if bins is None else checks.whole("bins", bins)) + 1)


def set_absorbed_apart(ax: "Axes", points: Array, space: Space) -> Array:
    """Mark the walls that have absorbed some of `points`, and return those that bins should count.

    On a plane that is all of them, since a point still moves along its wall.
    """
    if (walls := space.walls) is None:
        return points
    absorbed, held = walls.absorbed(points), []
    for axis, side in np.argwhere(absorbed.any(axis=0)).tolist():
        place, count = (walls.high if side else walls.low)[axis], absorbed[:, axis, side].sum()
        text = f"{count:,} of {len(points):,} points absorbed at {space.names[axis]} = {place:g}"
        held.append((axis, place, text))
    mark_absorbed(ax, held)
    return points[~absorbed.any(axis=(1, 2))] if space.dim == 1 else points


def show_counts(ax: "Axes", counts: Array, edges: list[Array], label: str | None) -> "AxesImage":
    """Show a 2-D histogram on a logarithmic scale, with a colour bar if it has a `label`."""
    from matplotlib.colors import LogNorm

    filled = counts[counts > 0]
    least = filled.min() if filled.size else 1
    norm = LogNorm(least, filled.max(initial=10 * least))
    extent = (edges[0][0], edges[0][-1], edges[1][0], edges[1][-1])
    shown = np.ma.masked_equal(counts.T, 0)
    image = ax.imshow(
        shown,
        colours(),
        norm,
        origin="lower",
        extent=extent,
        aspect="auto",
        interpolation="nearest",
    )
    ax.autoscale_view()
    if filled.size <= _FEW:
        centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        across, up = np.nonzero(counts)
        ax.scatter(centres[0][across], centres[1][up], s=20, c=filled, cmap=colours(), norm=norm)
    if label:
        ax.figure.colorbar(image, ax=ax, label=label)
    return image


def _projection(
    points: Array, space: Space, coordinates: Coordinates | None, room: int
) -> tuple[Array, Space]:
    """Return the points to show on axes with `room` for so many values, and their space."""
    if coordinates is not None or space.dim <= MANY_COORDINATES:
        chosen = usual_axes(space) if coordinates is None else axes(space, coordinates)
        space = subspace(space, chosen)
        points = space.wrap(points[:, chosen])
    if space.dim <= MANY_COORDINATES and not (space.blocks and space.dim > room):
        return points, space
    components = principal_components(points, space, room)
    return components.project(points), components.labelled


def _usual_bins(points: Array) -> int:
    """Return the bins on a side. A large system has few points, which fine bins would hide."""
    if points.shape[1] <= MANY_COORDINATES:
        return _BINS
    return int(np.clip(4 * np.sqrt(len(points)), _BINS / 8, _BINS))


def density(
    ax: "Axes",
    points: Array,
    space: Space,
    coordinates: Coordinates | None,
    bins: int | None,
    *,
    colorbar: bool,
) -> None:
    """Draw the density of `points`, and say how many outliers are not in view."""
    bins, usual = None if bins is None else checks.whole("bins", bins), _usual_bins(points)
    points, space = _projection(points, space, coordinates, 3 if ax.name == "3d" else 2)
    chosen = list(range(space.dim))
    if space.dim > 3 or (space.dim == 3) != (ax.name == "3d"):
        raise ValueError("Choose one or two coordinates on flat axes, or three on 3-D axes.")
    absorbed = is_absorbed(space, points)
    ranges = list(map(_view, points.T, absorbed.T, space.periods, space.ends))
    low, high = np.transpose(ranges)
    in_view = ((points >= low) & (points <= high)).all(axis=1)
    if not in_view.all():
        note = f"{np.count_nonzero(~in_view):,} of {len(points):,} points out of view"
        ax.annotate(
            note, (0.99, 0.99), xycoords="axes fraction", ha="right", va="top", size="small"
        )
    if space.dim < 3:
        points = set_absorbed_apart(ax, points, space)
    if not in_view.all():
        points = points[((points >= low) & (points <= high)).all(axis=1)]
    if len(chosen) == 3:
        _scatter(ax, points, ranges)
    elif len(chosen) == 2:
        edges = [bin_edges(*each, bins, usual) for each in zip(points.T, ranges, strict=True)]
        counts = np.histogramdd(points, edges)[0]
        show_counts(ax, counts, edges, "points per bin" if colorbar else None)
        if np.count_nonzero(counts) <= _FEW:
            # Two clusters would otherwise hide in opposite corners.
            ax.use_sticky_edges = False
            ax.margins(0.2)
    else:
        bins = bins and min(bins, _MAX_BINS_ON_A_LINE)
        edge = bin_edges(points, ranges[0], bins, min(usual, _MAX_BINS_ON_A_LINE))
        counts = np.histogram(points, edge)[0]
        ax.stairs(counts, edge, fill=True, color=colours()(0.6))
        # With every point absorbed, there is no count to take the scale from.
        if not counts.any():
            ax.set_ylim(0.5, 10)
        ax.set(yscale="log", ylabel="points per bin", ylim=(0.5, None))
    label_axes(ax, space, chosen)


def boxes(ax: "Axes", centres: Array, sides: Array) -> None:
    """Draw equal boxes in one or two coordinates."""
    from matplotlib.collections import PolyCollection

    centres = np.unique(centres, axis=0)
    if len(sides) == 1:
        # Intervals are drawn as boxes of height 1.
        centres = np.hstack([centres, np.zeros_like(centres)])
        sides = np.append(sides, 1)
        ax.set(yticks=[], ylim=(-4, 4))
    squares = centres[:, None] + sides / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    ax.add_collection(PolyCollection(squares, color=colours()(0.7), linewidth=0.3, rasterized=True))
    ax.autoscale_view()


def _scatter(ax: "Axes3D", points: Array, ranges: list[tuple[float, float]]) -> None:
    """Draw points in three dimensions, coloured by how crowded they are."""
    from matplotlib.colors import LogNorm

    low, high = np.transpose(ranges)
    places = np.minimum((points - low) / (high - low) * _CELLS_A_SIDE, _CELLS_A_SIDE - 1)
    cells = places.astype(int) @ [1, _CELLS_A_SIDE, _CELLS_A_SIDE**2]
    crowding = np.bincount(cells)[cells]
    size = max(0.3, 20 * _FEW / len(points)) if len(np.unique(cells)) > _FEW else 20
    norm = LogNorm(1, max(crowding.max(), 10))
    style = {"linewidths": 0, "depthshade": False, "rasterized": True}
    ax.scatter(*points.T, s=size, c=crowding, cmap=colours(), norm=norm, **style)
    ax.set(xlim=ranges[0], ylim=ranges[1], zlim=ranges[2])
    ax.locator_params(nbins=5)
