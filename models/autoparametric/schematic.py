"""A drawing of the block and pendulum."""

import functools

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes


def draw(ax: Axes) -> None:
    """Draw the system, with its parameters named."""
    angle = 0.6
    line = functools.partial(ax.plot, color="0.15", linewidth=1.4)
    arrow = {"arrowstyle": "-|>", "color": "0.15", "shrinkA": 0, "shrinkB": 0}
    bob = 1.7 * np.array([np.sin(angle), -np.cos(angle)])
    ax.add_patch(patches.Rectangle((-1.2, 1.7), 2.4, 0.15, hatch="////", fill=False, linewidth=0))
    line([-1.2, 1.2], [1.7, 1.7])
    coils = -0.4 + 0.14 * np.array([0, 0, *(-1) ** np.arange(8), 0, 0])
    line(coils, [1.7, 1.45, *np.linspace(1.4, 0.7, 8), 0.65, 0.35])
    line([0.4, 0.4, np.nan, 0.29, 0.51], [1.7, 1.0, np.nan, 1.0, 1.0])
    line([0.25, 0.25, 0.55, 0.55, np.nan, 0.4, 0.4], [1.2, 0.8, 0.8, 1.2, np.nan, 0.8, 0.35])
    ax.add_patch(patches.Rectangle((-0.7, -0.35), 1.4, 0.7, facecolor="#cfe0f0", edgecolor="0.15"))
    line([0, 0], [0, -1.75], ":")
    line([0, bob[0]], [0, bob[1]], "o-", markersize=4)
    ax.add_patch(
        patches.Circle((bob[0], bob[1]), 0.2, facecolor="#f6c9a0", edgecolor="0.15", zorder=3)
    )
    ax.add_patch(patches.Arc((0, 0), 2, 2, theta1=-90, theta2=np.degrees(angle) - 90))
    for x in (-1.05, 1.05):
        ax.annotate("", (x, -0.4), (x, 0.3), arrowprops=arrow)
    for x, y, text in [
        (-0.8, 1.05, r"$\kappa_1$"),
        (0.8, 1.05, r"$\zeta_1$"),
        (-0.4, 0, "$m_1$"),
        (bob[0], bob[1], "$m_2$"),
        (0.35, -1.13, r"$\vartheta$"),
        (0.9, -0.72, r"$\kappa_2, \zeta_2$"),
        (1.22, 0, r"$\ell$"),
        (-1.35, 0, r"$\sigma\dot W$"),
        (0, -2.05, r"$\gamma = m_2 / (m_1 + m_2)$"),
    ]:
        ax.text(x, y, text, ha="center", va="center", fontsize=13)
    ax.set(xlim=(-1.8, 1.8), ylim=(-2.3, 2), aspect="equal")
    ax.set_axis_off()
