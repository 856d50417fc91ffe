"""Films of a moving cloud."""

from pathlib import Path
from typing import cast

import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.files import atomic
from rds.plot import density
from rds.plot.labels import label_axes
from rds.results.sets import Film

_WRITERS: dict[str, type[animation.PillowWriter] | type[animation.FFMpegWriter]] = {
    ".gif": animation.PillowWriter,
    ".mp4": animation.FFMpegWriter,
}
#: The bins along each coordinate, by default.
_BINS = 300


def _edges(film: Film, bins: int | None) -> list[Array]:
    """Return the edges of bins that hold all the frames, for each coordinate."""
    columns = np.moveaxis(film.points, 2, 0)
    ranges = map(density.limits, columns, film.space.periods, film.space.ends)
    return [density.bin_edges(*each, bins, _BINS) for each in zip(columns, ranges, strict=True)]


def _points_of(film: Film, frame: int) -> Array:
    """Return a frame's points, back on the walls that single precision has taken them off."""
    points = film.points[frame]
    if (walls := film.space.walls) is None:
        return cast("Array", points)
    on_low, on_high = (
        points <= walls.low.astype(np.float32),
        points >= walls.high.astype(np.float32),
    )
    return np.select([on_low, on_high], [walls.low, walls.high], points)


def draw_frame(
    film: Film,
    ax: Axes,
    frame: int = -1,
    bins: int | None = None,
    edges: list[Array] | None = None,
) -> None:
    """Draw one frame, on axes that hold them all."""
    points = density.set_absorbed_apart(ax, _points_of(film, frame), film.space)
    edges = edges or _edges(film, bins)
    counts = np.histogramdd(points, edges)[0]
    if film.space.dim == 1:
        ax.stairs(counts, edges[0], fill=True, color=density.COLOURS(0.6))
        ax.set(ylim=(0.5, 2 * film.points.shape[1]), yscale="log", ylabel="points per bin")
    else:
        # One scale for all frames, so that colours do not flicker.
        image = density.show_counts(ax, counts, edges, None)
        image.set_clim(1, max(film.points.shape[1] / 100, 10))
    label_axes(ax, film.space, list(range(film.space.dim)))
    ax.set_title(f"t = {film.times[frame]:.2f}", fontfamily="monospace")


def write(film: Film, path: Path, fps: int, bins: int | None) -> None:
    """Write `film` in the format of its name."""
    if (kind := _WRITERS.get(path.suffix.lower())) is None:
        raise ValueError(f"Cannot write {path}: a film's name must end in .gif or .mp4.")
    if not kind.isAvailable():
        raise ValueError(f"Cannot write {path} without ffmpeg. Install it, or write a .gif.")
    writer = kind(fps=checks.whole("fps", fps))
    edges = _edges(film, bins)
    figure = Figure(figsize=(6.4, 5.6))
    ax = figure.add_axes((0.12, 0.1, 0.84, 0.83))
    task = progress.Task("Writing", len(film.times), manual=True)
    with task, atomic(path, rescue=True) as temporary, writer.saving(figure, temporary, dpi=100):
        for frame in range(len(film.times)):
            ax.clear()
            draw_frame(film, ax, frame, edges=edges)
            writer.grab_frame()
            task.add(1)
