"""Axes and their labels."""

import math
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MultipleLocator

from rds.theory.space import Space

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi "
    "psi omega Gamma Delta Theta Lambda Sigma Phi Psi Omega"
)
_ACCENTS = ("bar", "tilde", "dot")


def axes_or_new(ax: Axes | None, *, solid: bool = False) -> Axes:
    """Return `ax`, or the axes of a new figure of pyplot's, which are 3-D if `solid`."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained", dpi=130).add_subplot(
        projection="3d" if solid else None
    )


def quantity(variable: Any) -> str:
    """Return the label of a variable of a dataset."""
    return symbol(str(variable.attrs.get("long_name", variable.name)))


def symbol(name: str) -> str:
    """Return a name such as ``theta``, ``u1`` or ``v2_bar`` as mathematics, if it is one."""
    match = re.fullmatch(rf"([A-Za-z]+)_?(\d*)(?:_({'|'.join(_ACCENTS)}))?", name)
    if not match or (len(match[1]) > 1 and match[1] not in _GREEK.split()):
        return name
    letter = match[1] if len(match[1]) == 1 else "\\" + match[1]
    letter = f"\\{match[3]}{{{letter}}}" if match[3] else letter
    return f"${letter}_{{{match[2]}}}$" if match[2] else f"${letter}$"


def label_axes(ax: Any, space: Space, axes: list[int]) -> None:
    """Name the axes after coordinates, and mark a wide range of angles in multiples of π."""
    for axis, letter in zip(axes, "xyz", strict=False):
        line = getattr(ax, f"{letter}axis")
        line.set_label_text(symbol(space.names[axis]))
        if space.periods[axis] == 2 * math.pi and np.ptp(line.get_view_interval()) > 3:
            line.set_major_locator(MultipleLocator(math.pi / 2))
            line.set_major_formatter(FuncFormatter(_in_pi))


def _in_pi(value: float, position: int) -> str:
    halves = round(2 * value / math.pi)
    count = abs(halves) if halves % 2 else abs(halves) // 2
    text = f"{'−' * (halves < 0)}{count if count > 1 else ''}π{'/2' * (halves % 2)}"
    return text if halves else "0"
