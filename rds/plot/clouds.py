"""Pictures and films of clouds of points."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from rds._support import checks, progress
from rds._support.bins import bulk, lattice_of
from rds._support.checks import Array
from rds._support.files import atomic
from rds.plot.components import MANY_COORDINATES, principal_components, usual_axes
from rds.plot.labels import Coordinates, label_axes, mark_absorbed
from rds.theory.coordinates import NO_WALL, Wall
from rds.theory.space import Space, axes, is_absorbed, subspace

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage
    from mpl_toolkits.mplot3d import Axes3D
    from PIL.Image import Image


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


#: The points of a film, or of one of its frames.
Frames: TypeAlias = NDArray[np.float32]
#: The bins of a film along each coordinate, by default.
_FILM_BINS = 300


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


def show_counts(
    ax: "Axes", counts: Array, edges: list[Array], label: str | None, *, is_linear: bool = False
) -> "AxesImage":
    """Show a 2-D histogram on a logarithmic or a linear scale, and a bar if it has a `label`."""
    from matplotlib.colors import LogNorm, Normalize

    filled = counts[counts > 0]
    least = filled.min() if filled.size else 1
    norm = Normalize(0, filled.max(initial=least))
    if not is_linear:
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
        interpolation_stage="data",
    )
    ax.autoscale_view()
    if filled.size <= min(_FEW, counts.size / _FEW if is_linear else _FEW):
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
    if space.dim == 3:
        _scatter(ax, points, ranges)
    elif space.dim == 2:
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
    label_axes(ax, space)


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


def common_edges(frames: Frames, space: Space, bins: int | None) -> list[Array]:
    """Return the edges of bins that hold all the frames, for each coordinate."""
    columns = np.moveaxis(frames, 2, 0)
    ranges = map(limits, columns, space.periods, space.ends)
    return [bin_edges(*each, bins, _FILM_BINS) for each in zip(columns, ranges, strict=True)]


def _on_walls(points: Frames, space: Space) -> Array:
    """Return a frame's points, back on the walls that single precision has taken them off."""
    if (walls := space.walls) is None:
        return cast("Array", points)
    on_low, on_high = (
        points <= walls.low.astype(np.float32),
        points >= walls.high.astype(np.float32),
    )
    return np.select([on_low, on_high], [walls.low, walls.high], points)


def draw_frame(ax: "Axes", time: float, frame: Frames, space: Space, edges: list[Array]) -> None:
    """Draw the points of one frame, in the bins of the whole film."""
    points = set_absorbed_apart(ax, _on_walls(frame, space), space)
    counts = np.histogramdd(points, edges)[0]
    if space.dim == 1:
        ax.stairs(counts, edges[0], fill=True, color=colours()(0.6))
        ax.set(ylim=(0.5, 2 * len(frame)), yscale="log", ylabel="points per bin")
    else:
        # One scale for all frames, so that colours do not flicker.
        image = show_counts(ax, counts, edges, None)
        image.set_clim(1, max(len(frame) / 100, 10))
    label_axes(ax, space)
    # Matplotlib would misplace the title while a film's background is drawn without it.
    ax.set_title(f"t = {time:.2f}", fontfamily="monospace", y=1)


def write_film(
    path: Path, times: Array, frames: Frames, space: Space, fps: int, bins: int | None
) -> None:
    """Write a film in the format of its name."""
    from matplotlib.animation import FFMpegWriter
    from matplotlib.figure import Figure

    if (suffix := path.suffix.lower()) not in (".gif", ".mp4"):
        raise ValueError(f"Cannot write {path}: a film's name must end in .gif or .mp4.")
    if suffix == ".mp4" and not FFMpegWriter.isAvailable():
        raise ValueError(f"Cannot write {path} without ffmpeg. Install it, or write a .gif.")
    fps, edges = checks.whole("fps", fps), common_edges(frames, space, bins)
    figure = Figure(figsize=(6.4, 5.6), dpi=100)
    ax = figure.add_axes((0.12, 0.1, 0.84, 0.83))

    def drawn() -> Iterator[None]:
        for time, frame in zip(times, frames, strict=True):
            # New ticks would take longer than all the rest, so the axes are not cleared.
            for artist in _of_the_frame(ax):
                artist.remove()
            draw_frame(ax, time, frame, space, edges)
            yield
            task.add(1)

    with progress.Task("Writing", len(times), manual=True) as task, atomic(path) as temporary:
        if suffix == ".gif":
            first, *others = _pictures(ax, drawn())
            first.save(temporary, save_all=True, append_images=others, duration=1000 // fps, loop=0)
            return
        with (writer := FFMpegWriter(fps=fps)).saving(figure, temporary, dpi=figure.dpi):
            for _ in drawn():
                writer.grab_frame()


def _of_the_frame(ax: "Axes") -> list["Artist"]:
    """Return what `draw_frame` has added to the axes, from the bottom up."""
    legend = ax.get_legend()
    return [*ax.images, *ax.patches, *ax.collections, *ax.lines, *([legend] if legend else [])]


def _pictures(ax: "Axes", drawn: Iterator[None]) -> Iterator["Image"]:
    """Yield a picture in 256 colours for each frame. The ticks are drawn only if they move."""
    from matplotlib.artist import Artist
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    # Matplotlib has no annotations for most of this canvas.
    canvas: Any = FigureCanvasAgg(cast("Figure", ax.figure))
    backgrounds: dict[tuple[float, ...], object] = {}
    for _ in drawn:
        moving = sorted([*_of_the_frame(ax), *ax.spines.values(), ax.title], key=Artist.get_zorder)
        if (view := tuple(ax.viewLim.bounds)) not in backgrounds:
            for artist in moving:
                artist.set_visible(False)
            canvas.draw()
            for artist in moving:
                artist.set_visible(True)
            backgrounds = {view: canvas.copy_from_bbox(ax.figure.bbox)}
        canvas.restore_region(backgrounds[view])
        for artist in moving:
            ax.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(method=Image.Quantize.FASTOCTREE)
