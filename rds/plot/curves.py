"""Curves and bars with their errors."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rds._support.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: The bins of a histogram, and the most that it has on a lattice.
BINS, MOST_BARS = 50, 200
#: Among more bars than this, gaps and error bars would be finer than the picture.
_MOST_SEPARATE_BARS = 100
#: The width of a bar, as a share of its cell.
_BAR_WIDTH = 0.8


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
