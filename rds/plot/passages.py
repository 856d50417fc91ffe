"""Pictures of first passages."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from rds._support import checks
from rds._support.bins import lattice_of
from rds._support.checks import Array
from rds.plot.curves import band
from rds.plot.labels import drawable, label_axes
from rds.results.grids import Grid
from rds.results.passages import (
    DIVERGED,
    UNFINISHED,
    Basins,
    Passage,
    PassageMap,
    fates,
    mean_time_text,
    target_index,
)
from rds.theory.space import axes, usual_axes

#: The bins of a histogram, and the most that it has on a lattice.
_BINS, _MOST_BARS = 50, 200
#: Values that agree to this many decimals of their size share a bin.
_ONE_VALUE = 1e-6
_GREYS = {UNFINISHED: "0.85", DIVERGED: "0.1"}


def _check_show(show: str, *known: str) -> None:
    if show not in known:
        raise checks.unknown("picture", show, known)


def _colour(index: int) -> str:
    return _GREYS.get(index, f"C{index}")


def draw_passage(
    found: Passage,
    ax: Axes,
    show: str = "times",
    coordinates: str | Sequence[str | int] | None = None,
) -> None:
    """Draw the histogram of the times, the survival curve, or the places in some `coordinates`."""
    _check_show(show, "times", "survival", "places")
    if show == "survival":
        curve = found.survival()
        band(ax, curve.x, curve.value, curve.error)
        ax.set(xlabel="time", ylabel="share that has reached no target")
        if (curve.value > 0).any():
            ax.set(yscale="log", ylim=(curve.value[curve.value > 0].min() / 2, 1.2))
    elif show == "places":
        _draw_places(found, ax, coordinates)
    else:
        _stacked(found, ax, found.samples)
        ax.set_xlabel("first-passage time")
    counts = {"unfinished": found.unfinished, "diverged": found.diverged}
    others = "".join(f"; {count:,} {name}" for name, count in counts.items() if count)
    ax.set_title(f"mean time {mean_time_text(found)}{others}", fontsize="medium")
    if len(found.targets) > 1 and show != "survival" and ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)


def _stacked(found: Passage, ax: Axes, values: Array) -> None:
    """Draw the density of the `values` of the paths that finished, with a layer for each target."""
    ax.set_ylabel("density")
    if not len(finished := values[found.reached >= 0]):
        return
    room = _ONE_VALUE * max(np.abs(finished).max(), 1)
    edges = np.linspace(finished.min() - room, finished.max() + room, _BINS + 1)
    # The times of a map are whole numbers of its steps.
    if (lattice := lattice_of(finished)) is not None:
        edges = lattice.edges(finished.min(), finished.max(), _MOST_BARS)
    elif (finished == np.rint(finished[0])).all():
        edges = finished[0] + np.array([-0.5, 0.5])
    below = np.zeros(len(edges) - 1)
    for index, name in enumerate(found.targets):
        density = np.histogram(values[found.reached == index], edges)[0] / np.diff(edges)
        above = below + density / len(values)
        ax.stairs(
            above, edges, baseline=below, fill=True, color=_colour(index), label=drawable(name)
        )
        below = above


def _draw_places(found: Passage, ax: Axes, coordinates: str | Sequence[str | int] | None) -> None:
    chosen = usual_axes(found.space) if coordinates is None else axes(found.space, coordinates)
    if len(chosen) == 1:
        _stacked(found, ax, found.states[:, chosen[0]])
    else:
        for index, name in enumerate(found.targets):
            places = found.states[found.reached == index][:, chosen[:3]]
            colour, label = _colour(index), drawable(name)
            ax.plot(*places.T, ".", markersize=2, color=colour, label=label, rasterized=True)
    label_axes(ax, found.space, chosen)


def draw_map(found: PassageMap, ax: Axes, show: str = "probability", target: str | int = 0) -> None:
    """Draw the probability of a `target`, or the mean time."""
    _check_show(show, "probability", "times")
    if show == "times":
        name = "mean time (a lower bound)" if found.unfinished.any() else "mean time"
        _draw_cells(found, ax, found.mean_time, found.mean_time_error, name)
        return
    index = target_index(found.targets, target)
    values, errors = found.probabilities[index], found.probabilities_error[index]
    _draw_cells(found, ax, values, errors, f"P({found.targets[index]})", Normalize(0, 1))


def draw_basins(found: Basins, ax: Axes, show: str = "basins") -> None:
    """Draw each target's basin in its own colour, or the times."""
    _check_show(show, "basins", "times")
    if show == "times":
        _draw_cells(found, ax, found.samples, np.zeros(found.value.shape), "first-passage time")
        return
    names = fates(found.targets)
    colours = ListedColormap([_colour(index) for index in sorted(names)])
    norm = Normalize(min(names) - 0.5, max(names) + 0.5)
    if found.space.dim == 1:
        ax.pcolormesh(found.edges[0], [0, 1], found.value[None], cmap=colours, norm=norm)
        ax.set(yticks=[], ylim=(-2, 3))
    else:
        ax.pcolormesh(*found.edges, found.value.T, cmap=colours, norm=norm, rasterized=True)
    present = [index for index in names if (found.value == index).any()]
    handles = [Patch(color=_colour(index), label=drawable(names[index])) for index in present]
    ax.legend(handles=handles, loc="upper right")
    label_axes(ax, found.space, list(range(found.space.dim)))


def _draw_cells(
    grid: Grid, ax: Axes, values: Array, errors: Array, name: str, norm: Normalize | None = None
) -> None:
    values, errors = (np.where(np.isfinite(each), each, np.nan) for each in (values, errors))
    if grid.space.dim == 1:
        band(ax, grid.centres[0], values, errors)
        ax.set_ylabel(drawable(name))
    else:
        mesh = ax.pcolormesh(*grid.edges, values.T, cmap="viridis", norm=norm, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=drawable(name))
    label_axes(ax, grid.space, list(range(grid.space.dim)))
