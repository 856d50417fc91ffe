"""Films of a moving cloud."""

from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.files import atomic
from rds.plot import clouds
from rds.plot.labels import label_axes
from rds.theory.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: The points of a film, or of one of its frames.
Frames: TypeAlias = NDArray[np.float32]
#: The bins along each coordinate, by default.
_BINS = 300


def common_edges(frames: Frames, space: Space, bins: int | None) -> list[Array]:
    """Return the edges of bins that hold all the frames, for each coordinate."""
    columns = np.moveaxis(frames, 2, 0)
    ranges = map(clouds.limits, columns, space.periods, space.ends)
    return [clouds.bin_edges(*each, bins, _BINS) for each in zip(columns, ranges, strict=True)]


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
    points = clouds.set_absorbed_apart(ax, _on_walls(frame, space), space)
    counts = np.histogramdd(points, edges)[0]
    if space.dim == 1:
        ax.stairs(counts, edges[0], fill=True, color=clouds.colours()(0.6))
        ax.set(ylim=(0.5, 2 * len(frame)), yscale="log", ylabel="points per bin")
    else:
        # One scale for all frames, so that colours do not flicker.
        image = clouds.show_counts(ax, counts, edges, None)
        image.set_clim(1, max(len(frame) / 100, 10))
    label_axes(ax, space, list(range(space.dim)))
    ax.set_title(f"t = {time:.2f}", fontfamily="monospace")


def write(
    path: Path, times: Array, frames: Frames, space: Space, fps: int, bins: int | None
) -> None:
    """Write a film in the format of its name."""
    from matplotlib import animation
    from matplotlib.figure import Figure

    writers: dict[str, type[animation.PillowWriter | animation.FFMpegWriter]]
    writers = {".gif": animation.PillowWriter, ".mp4": animation.FFMpegWriter}
    if (kind := writers.get(path.suffix.lower())) is None:
        raise ValueError(f"Cannot write {path}: a film's name must end in .gif or .mp4.")
    if not kind.isAvailable():
        raise ValueError(f"Cannot write {path} without ffmpeg. Install it, or write a .gif.")
    writer = kind(fps=checks.whole("fps", fps))
    edges = common_edges(frames, space, bins)
    figure = Figure(figsize=(6.4, 5.6))
    ax = figure.add_axes((0.12, 0.1, 0.84, 0.83))
    task = progress.Task("Writing", len(times), manual=True)
    with task, atomic(path, rescue=True) as temporary, writer.saving(figure, temporary, dpi=100):
        for time, frame in zip(times, frames, strict=True):
            ax.clear()
            draw_frame(ax, time, frame, space, edges)
            writer.grab_frame()
            task.add(1)
