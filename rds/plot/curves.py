"""Pictures of estimates, each with its error."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from rds._support.bins import lattice_of
from rds._support.checks import Array
from rds.plot.fields import space_time
from rds.plot.labels import drawable, named_legend, symbol
from rds.results.base import with_error
from rds.results.curves import (
    Absorption,
    Autocorrelation,
    Convergence,
    Curve,
    Distances,
    Moments,
    PowerSpectrum,
    Synchronization,
)
from rds.results.estimates import (
    Distribution,
    Estimate,
    OseledetsVectors,
    Scaling,
    Spectrum,
    Threshold,
)
from rds.results.whole_error import footnotes, known_error, measurements

#: More curves than this get no legend, and more points than this no markers.
_MAX_LEGEND_ENTRIES = 10
_MAX_MARKERS = 25
#: The bins of a histogram, and the most that it has on a lattice.
_BINS, _MOST_BARS = 50, 200
#: Samples that agree to this many decimals differ by rounding alone, and share a bin.
_DECIMALS = 12
#: On a logarithmic axis a band ends so many times beyond the extremes of its curve.
_BAND_BEYOND_CURVE = 3


def band(ax: Axes, x: Array, value: Array, error: Array, **style: Any) -> None:
    """Draw a curve within a band of two errors."""
    (line,) = ax.plot(x, value, **style)
    low, high = value - 2 * error, value + 2 * error
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def zero_line(ax: Axes) -> None:
    """Mark the level at which an exponent changes sign."""
    ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)


def draw_spectrum(spectrum: Spectrum, ax: Axes) -> None:
    """Draw the running estimate of each exponent, and at the end a bar of two whole errors."""
    pairs = zip(spectrum.running.T, spectrum.running_stderr.T, strict=True)
    for index, (value, stderr) in enumerate(pairs):
        band(ax, spectrum.times, value, stderr, label=rf"$\lambda_{{{index + 1}}}$")
    ends = np.full_like(spectrum.value, spectrum.times[-1])
    ax.errorbar(ends, spectrum.value, 2 * known_error(spectrum), fmt="none", color="k", capsize=3)
    if len(spectrum.value) > 1:
        zero_line(ax)
    if len(spectrum.value) <= _MAX_LEGEND_ENTRIES:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.set(
        xlabel="time",
        ylabel="running estimate ± 2 standard errors\n(bars: ± 2 of the printed errors)",
    )


def draw_estimate(estimate: Estimate, ax: Axes) -> None:
    """Draw a number with a bar of two whole errors."""
    ax.errorbar([0], [estimate.value], [2 * known_error(estimate)], fmt="o", capsize=4)
    name = drawable(estimate.name)
    title = f"{name} = {measurements(estimate)[0]}{drawable(footnotes(estimate))}"
    ax.set(xticks=[], ylabel=name, title=title)


def draw_curve(curve: Curve, ax: Axes, **style: Any) -> None:
    """Draw a curve within a band of two whole errors."""
    shown = np.isfinite(curve.value)
    if len(curve.x) <= _MAX_MARKERS:
        style = {"marker": "o", "markersize": 3} | style
    band(ax, curve.x[shown], curve.value[shown], known_error(curve)[shown], **style)
    ax.set(xlabel=symbol(curve.x_name), ylabel=symbol(curve.name))


def draw_autocorrelation(found: Autocorrelation, ax: Axes, **style: Any) -> None:
    """Draw an autocorrelation within a band of two whole errors."""
    draw_curve(found, ax, **style)
    zero_line(ax)


def draw_power_spectrum(found: PowerSpectrum, ax: Axes, **style: Any) -> None:
    """Draw a spectrum on logarithmic axes, within a band of two whole errors."""
    shown = (found.x > 0) & ((found.value > 0) | (not found.value[1:].any()))
    x, value, error = found.x[shown], found.value[shown], found.error[shown]
    (line,) = ax.plot(x, value, **style)
    if value.any():
        ax.set(xscale="log", yscale="log")
        ax.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
        # A band that reaches zero would stretch a logarithmic axis without end.
        lowest = np.maximum(value - 2 * error, value.min() / _BAND_BEYOND_CURVE)
        # So would one around a line, which has no height.
        highest = np.minimum(value + 2 * error, value.max() * _BAND_BEYOND_CURVE)
        ax.fill_between(x, lowest, highest, color=line.get_color(), alpha=0.25, lw=0)
    convention = r"two-sided: $\int_{-\infty}^{\infty} S\,d\omega/2\pi$ = variance"
    ax.set(xlabel=r"angular frequency $\omega$", ylabel=f"{drawable(found.name)}\n{convention}")


def draw_moments(moments: Moments, ax: Axes, **style: Any) -> None:
    """Draw a moment, and mark when the first path had diverged."""
    draw_curve(moments, ax, **style)
    if moments.diverged.any():
        label = f"paths diverge: {moments.diverged[-1]:.1%} by the end"
        ax.axvline(moments.x[moments.diverged > 0][0], color="C3", linestyle=":", label=label)
        ax.legend(frameon=False)


def draw_convergence(study: Convergence, ax: Axes, **style: Any) -> None:
    """Draw errors on logarithmic axes, with the fitted power."""
    size = np.abs(study.value)
    bars = ax.errorbar(study.x, size, 2 * study.stderr, fmt="o", capsize=3, **style)
    if np.isfinite(study.order):
        line = study.x**study.order
        label = f"order {with_error(study.order, study.order_stderr)}"
        level = np.median(size / line)
        ax.plot(study.x, level * line, color=bars[0].get_color(), linewidth=0.8, label=label)
        ax.legend(frameon=False)
    name = drawable(f"|{study.name}|" if (study.value < 0).any() else study.name)
    ax.set(xscale="log", yscale="log" if size.any() else "linear", xlabel="step", ylabel=name)


def draw_distances(found: Distances, ax: Axes) -> None:
    """Draw both distances, each with its sampling floor dashed."""
    ax.plot(found.x, found.semidistance, "s-", color="C1", markersize=4, label="semi-distance")
    ax.plot(found.x, found.semidistance_floor, "--", color="C1", label="its floor")
    draw_curve(found, ax, color="C0", label="mean distance")
    ax.plot(found.x, found.floor, "--", color="C0", label="its floor")
    ax.set(yscale="log" if found.value.any() else "linear", ylabel="distance")
    ax.set_xscale("log" if found.x_name == "step" else "linear")
    ax.legend(frameon=False, ncols=2)


def draw_absorption(found: Absorption, ax: Axes) -> None:
    """Draw the reach of each box against the time of the pullback."""
    for radius, reach in zip(found.radii, found.reach, strict=True):
        ax.semilogy(found.times, reach, "o-", markersize=3, label=f"±{radius:g}")
    ax.axhline(found.ball, color="0.5", linestyle="--", linewidth=0.8, label="absorbing ball")
    ax.set(xlabel="time of the pullback", ylabel="largest norm")
    ax.legend(frameon=False)


def draw_synchronization(found: Synchronization, ax: Axes) -> None:
    """Draw the diameter and the mean distance on a logarithmic scale."""
    ax.plot(found.x, found.diameter, label="diameter")
    draw_curve(found, ax, label="mean distance")
    ax.set(yscale="log" if found.diameter.any() else "linear", ylabel="distance")
    ax.legend(frameon=False)


def draw_distribution(
    found: Distribution, ax: Axes, bins: int | str | Sequence[float] | None = None
) -> None:
    """Draw the histogram of the samples, with their mean."""
    finite = found.samples[np.isfinite(found.samples)]
    if bins is None and (lattice := lattice_of(finite)) is not None:
        bins = lattice.edges(finite.min(), finite.max(), _MOST_BARS).tolist()
    bins = _BINS if bins is None else bins
    ax.hist(finite.round(_DECIMALS), bins, density=True, histtype="stepfilled", alpha=0.7)
    ax.axvline(found.value, color="k", label=f"mean {with_error(found.value, found.stderr)}")
    ax.set(xlabel=drawable(found.name), ylabel="density")
    ax.legend(frameon=False)


def draw_scaling(found: Scaling, ax: Axes) -> None:
    """Draw the correlation sum, with the fitted power over its range."""
    seen = found.share > 0
    ax.loglog(found.radii[seen], found.share[seen], ".")
    inside = (found.radii >= found.fitted[0]) & (found.radii <= found.fitted[1])
    level = np.median(found.share[inside] / found.radii[inside] ** found.value)
    slope = f"slope {with_error(found.value, float(known_error(found)))}"
    ax.plot(found.fitted, level * found.fitted**found.value, label=slope)
    ax.axvspan(*found.fitted, color="0.92", zorder=0, label="scaling range")
    ax.set(xlabel="radius", ylabel="share of pairs")
    ax.legend(frameon=False)


def draw_vectors(found: OseledetsVectors, ax: Axes) -> None:
    """Draw the angle between each vector and the next, or a lone vector's components."""
    if found.vectors.shape[1] == 1 and found.space.dim > _MAX_LEGEND_ENTRIES:
        space_time(ax, found.times, found.vectors[:, 0], "component")
        return
    cosines = np.abs(np.sum(found.vectors[:, 1:] * found.vectors[:, :-1], axis=2))
    for index, angles in enumerate(np.degrees(np.arccos(np.minimum(cosines, 1))).T):
        ax.plot(found.times, angles, ".-", markersize=2, label=f"{index + 1} and {index + 2}")
    if not cosines.size:
        for name, part in zip(found.space.names, found.vectors[:, 0].T, strict=True):
            ax.plot(found.times, part, ".-", markersize=2, label=symbol(name))
    ax.set(xlabel="time", ylabel="angle, degrees" if cosines.size else "component")
    named_legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def draw_threshold(found: Threshold, ax: Axes) -> None:
    """Draw the evaluations, with the confidence interval of the zero."""
    places, values, errors = found.evaluations.T
    ax.errorbar(places, values, 2 * errors, fmt="o", markersize=3, capsize=2)
    ax.axvspan(*found.interval, color="C1", alpha=0.4, label=measurements(found)[0])
    zero_line(ax)
    ax.set(xlabel=symbol(found.name), ylabel="result")
    ax.legend(frameon=False)
