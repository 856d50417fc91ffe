"""Axes, their labels, and their walls."""

import math
import re
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from rds.theory.coordinates import NO_WALL, Wall
from rds.theory.space import Space

if TYPE_CHECKING:
    import xarray
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

#: One or several coordinates, by name or by position.
Coordinates: TypeAlias = str | int | Iterable[str | int]

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi "
    "psi omega Gamma Delta Theta Lambda Sigma Phi Psi Omega"
)
_ACCENTS = ("bar", "tilde", "dot")
_DOLLAR = re.compile(r"(?<!\\)\$")
#: An axis that spans more radians than this is marked in multiples of π/2.
_WIDE_ANGLE = 3


def axes_or_new(ax: "Axes | None", *, three_d: bool = False) -> "Axes":
    """Return `ax`, or the axes of a new figure of pyplot's, which are 3-D if `three_d`."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained", dpi=130).add_subplot(
        projection="3d" if three_d else None
    )


def quantity(variable: "xarray.DataArray") -> str:
    """Return the label of a variable of a dataset."""
    return symbol(str(variable.attrs.get("long_name", variable.name)))


def drawable(text: str) -> str:
    """Return a user's `text`, with its dollar signs escaped unless they enclose mathematics."""
    import matplotlib as mpl

    if mpl.rcParams["text.usetex"] or not mpl.rcParams["text.parse_math"]:
        return text
    lines = text.split("\n")
    return "\n".join(line if _is_mathematics(line) else _DOLLAR.sub(r"\\$", line) for line in lines)


def _is_mathematics(line: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    dollars = len(_DOLLAR.findall(line))
    if not dollars or dollars % 2:
        return False
    try:
        MathTextParser("path").parse(line)
    except ValueError:
        return False
    return True


def symbol(name: str) -> str:
    """Return a name such as ``theta``, ``u1`` or ``v2_bar`` as mathematics, if it is one."""
    indexed = re.fullmatch(r"([A-Za-z]+)\[([0-9,]+)\]", name)
    if indexed and (whole := symbol(indexed[1])).endswith("$"):
        return f"{whole[:-1]}_{{{indexed[2]}}}$"
    match = re.fullmatch(rf"([A-Za-z]+)_?(\d*)(?:_({'|'.join(_ACCENTS)}))?", name)
    if not match:
        return drawable(name)
    letter, subscript, accent = match.groups()
    if letter in _GREEK.split():
        letter = f"\\{letter}"
    elif len(letter) > 1:
        return name
    if accent:
        letter = f"\\{accent}{{{letter}}}"
    return f"${letter}_{{{subscript}}}$" if subscript else f"${letter}$"


def named_legend(ax: "Axes", **style: Any) -> None:
    """Draw a legend that also shows the lines whose names start with an underscore."""
    handles, _ = ax.get_legend_handles_labels()
    handles += [line for line in ax.lines if re.match(r"_(?!child\d|nolegend_)", _label(line))]
    ax.legend(handles, [_label(handle) for handle in handles], **style)


def _label(artist: "Artist") -> str:
    return str(artist.get_label())


def end_at_walls(ax: "Axes", letter: str, wall: Wall) -> None:
    """Cut the view along the axis with this `letter`, where it reaches beyond a wall."""
    if wall == NO_WALL:
        return
    low, high = getattr(ax, f"get_{letter}lim")()
    if low < wall.low < high or low < wall.high < high:
        getattr(ax, f"set_{letter}lim")(max(low, wall.low), min(high, wall.high))


def label_axes(ax: "Axes", space: Space, axes: Sequence[int] | None = None) -> None:
    """Name the axes after coordinates, end them at walls, and mark a wide angle in units of π."""
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    for axis, letter in zip(range(space.dim) if axes is None else axes, "xyz", strict=False):
        line = getattr(ax, f"{letter}axis")
        line.set_label_text(symbol(space.names[axis]))
        end_at_walls(ax, letter, space.ends[axis])
        if space.periods[axis] == 2 * math.pi and np.ptp(line.get_view_interval()) > _WIDE_ANGLE:
            line.set_major_locator(MultipleLocator(math.pi / 2))
            line.set_major_formatter(FuncFormatter(_in_pi))


def _in_pi(value: float, position: int) -> str:
    """Return the label of a tick at a multiple of π/2."""
    halves = round(2 * value / math.pi)
    if not halves:
        return "0"
    sign = "−" if halves < 0 else ""
    multiple = Fraction(abs(halves), 2)
    numerator = "" if multiple.numerator == 1 else multiple.numerator
    denominator = "" if multiple.denominator == 1 else "/2"
    return f"{sign}{numerator}π{denominator}"


def mark_absorbed(ax: "Axes", held: Sequence[tuple[int, float, str]]) -> None:
    """Draw a bar along each absorbing wall, given by its axis and place, and by its legend."""
    # The first colour is that of a curve.
    bars = [
        (ax.axhline if axis else ax.axvline)(
            place, color=f"C{index + 1}", linewidth=4, clip_on=False, zorder=3, label=drawable(text)
        )
        for index, (axis, place, text) in enumerate(held)
    ]
    if bars:
        ax.legend(handles=bars, fontsize="small")
