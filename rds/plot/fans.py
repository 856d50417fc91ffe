"""A fan chart: the quantiles of an observable over time, about its mean."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rds._support.checks import Array
from rds.plot.styles import with_defaults
from rds.plot.values import band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The opacity of each of the nested ranges.
_SHADE = 0.16


def fan(
    ax: "Axes", times: Array, mean: Array, error: Array, edges: Array, period: float, **style: Any
) -> None:
    """Draw a mean with two errors, and shade between each two of the rising `edges` from outside.

    An edge that is left over in the middle is dashed. An angle is cut where it wraps round.
    """
    if len(times) == 1:
        # One time has no width to shade.
        style = with_defaults(style, marker="o", capsize=4)
        colour = ax.errorbar(times, mean, 2 * error, **style)[0].get_color()
        ax.plot(np.repeat(times, len(edges)), edges.ravel(), "_", color=colour, markersize=16)
        return
    if period:
        seams = np.flatnonzero(np.abs(np.diff(mean)) > period / 2) + 1
        times, mean, error, edges = (
            np.insert(each, seams, np.nan, axis=-1) for each in (times, mean, error, edges)
        )
    band(ax, times, mean, error, **style)
    colour, pairs = ax.lines[-1].get_color(), len(edges) // 2
    for low, high in zip(edges[:pairs], edges[::-1], strict=False):
        ax.fill_between(times, low, high, color=colour, alpha=_SHADE, linewidth=0)
    if len(edges) % 2:
        ax.plot(times, edges[pairs], color=colour, linestyle="--", linewidth=0.9)
