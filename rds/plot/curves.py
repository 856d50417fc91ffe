"""Pictures of estimates, each with its error."""

from typing import Any

from rds.checks import Array
from rds.results.estimates import Spectrum


def band(ax: Any, x: Array, value: Array, stderr: Array, **style: Any) -> Any:
    """Draw a curve within a band of two standard errors."""
    (line,) = ax.plot(x, value, **style)
    low, high = value - 2 * stderr, value + 2 * stderr
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return line


def zero_line(ax: Any) -> None:
    """Mark the level at which an exponent changes sign."""
    ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)


def draw_spectrum(spectrum: Spectrum, ax: Any) -> None:
    """Draw the running estimate of each exponent."""
    pairs = zip(spectrum.running.T, spectrum.running_stderr.T, strict=True)
    for index, (value, stderr) in enumerate(pairs):
        band(ax, spectrum.times, value, stderr, label=rf"$\lambda_{{{index + 1}}}$")
    if len(spectrum.value) > 1:
        zero_line(ax)
    if len(spectrum.value) <= 10:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.set(xlabel="time", ylabel="running estimate ± 2 standard errors")
