"""Figures 1 to 5 of the paper."""

import functools
import itertools

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import rds
from rds.models.autoparametric import schematic
from rds.models.autoparametric.model import Autoparametric

__all__ = ["figure"]

_MODEL = Autoparametric()
_OMEGA = rds.WienerShift().sample(0)

#: The search for the onset of chaos: its step, its paths, and the values of σ that bracket it.
_CHAOS_DT = 0.002
_CHAOS_PATHS = 128
_CHAOS_BRACKET = (0.55, 0.9)


@attrs.frozen
class _Sizes:
    """The step of the exponents, the side of the map, and the sizes of the clouds."""

    dt: float
    cells: int
    points: int
    columns: int
    column_points: int
    column_dt: float
    time: float = 1000


_REDUCED = _Sizes(
    dt=0.005, cells=17, points=30_000, columns=51, column_points=1000, column_dt=0.005
)
# The paper gives no sizes for Figure 5. Below σ = 0.71 a cloud needs T in the hundreds to collapse.
_FULL = _Sizes(dt=1e-4, cells=21, points=100_000, columns=101, column_points=3000, column_dt=0.002)


def figure(number: int, *, full: bool = False) -> Figure:
    """Return one of the paper's Figures 1 to 5, at the paper's sizes if `full`, else reduced."""
    if number not in _DRAWERS:
        raise ValueError(f"The paper has Figures 1 to 5, not {number!r}.")
    page = Figure(figsize=(4.5, 5) if number == 1 else (12.5, 5.4), dpi=160, layout="constrained")
    title, caption = _DRAWERS[number](page, _FULL if full else _REDUCED)
    page.suptitle(f"Figure {number}. {title}")
    if caption:
        note = "Full sizes" if full else "Reduced sizes (--full for the paper's)"
        page.supxlabel(f"{note}: {caption}.", fontsize="small", color="0.3")
    return page


def _top_exponent(model: Autoparametric, dt: float, time: float, paths: int) -> rds.Spectrum:
    phi = model.discretize(dt)
    return rds.lyapunov_spectrum(phi, model.box, time=time, paths=paths, count=1)


@functools.cache
def _thresholds(time: float) -> tuple[float, float]:
    """Return where the single mode turns unstable, and where the motion off it turns chaotic."""
    chaos = rds.threshold(
        lambda model: _top_exponent(model, _CHAOS_DT, time, _CHAOS_PATHS),
        _MODEL,
        "sigma",
        _CHAOS_BRACKET,
    )
    return _MODEL.critical_sigma(), chaos.value


def _mark_regimes(ax: Axes, time: float) -> None:
    thresholds = _thresholds(time)
    for sigma in thresholds:
        ax.axvline(sigma, color="0.3", linewidth=0.8, linestyle="--")
    names = "one point", "two\npoints", "strange attractor"
    regimes = itertools.pairwise([0, *thresholds, 2])
    for name, (low, high) in zip(names, regimes, strict=True):
        middle = (low + high) / 2
        ax.text(
            middle, 0.98, name, transform=ax.get_xaxis_transform(), ha="center", va="top", size=9
        )
    ax.secondary_xaxis("top").set_xticks(
        thresholds, [f"{thresholds[0]:.3f}", f"{thresholds[1]:.2f}"]
    )


def _system(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    schematic.draw(page.add_subplot())
    return "The block and pendulum", ""


def _exponents(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    left, right = page.subplots(1, 2)
    dt, time = sizes.dt, sizes.time
    sigmas = np.linspace(0, 2, sizes.cells)
    dampings = np.linspace(0.02, 0.5, sizes.cells)
    plane = rds.sweep(
        lambda model: model.discrete_exponent(dt, time=time, paths=4),
        _MODEL,
        {"sigma": sigmas, "zeta2": dampings},
    )
    plane["value"].attrs["long_name"] = r"$\lambda^\tau$"
    rds.plot.stability_map(plane, ax=left)
    edge = [attrs.evolve(_MODEL, zeta2=zeta2).critical_sigma() for zeta2 in dampings[::4]]
    left.plot(edge, dampings[::4], "o", color="gold", mec="k", label=r"$\lambda_0 = 0$, spectral")
    left.plot([], [], "k", label=r"$\lambda^\tau = 0$")
    left.legend(loc="upper left")

    curves = rds.sweep(
        lambda model: {
            "single": model.discrete_exponent(dt, time=time, paths=16),
            "whole": _top_exponent(model, dt, time, 16),
            "exact": model.single_mode_exponent(1e-3),
        },
        _MODEL,
        {"sigma": sigmas},
    )
    rds.plot.curve(curves, "single", right, label=r"single mode, $\lambda^\tau$")
    rds.plot.curve(curves, "whole", right, label="four-dimensional system", linestyle="--")
    right.plot(sigmas, curves["exact"], "k.", label=r"single mode, spectral $\lambda_0$")
    _mark_regimes(right, time)
    right.set(xlim=(0, 2), ylabel=r"top exponent at $\zeta_2 = 0.1$")
    right.legend(loc="lower right")
    paths = "4 paths a cell and 16 on the curves; bands and dotted lines are two standard errors"
    return "Lyapunov exponents", f"τ = {dt:g}, T = {time:g}, {paths}"


def _cloud(model: Autoparametric, dt: float, points: int, time: float = 50) -> rds.Cloud:
    return rds.PullbackAttractor(model.discretize(dt), model.box, points, time)(_OMEGA)


def _attractor(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    cloud = _cloud(_MODEL, 5e-4, sizes.points)
    cloud.plot(page.add_subplot(1, 2, 1, projection="3d"), coordinates=("v1", "v2", "u2"))
    block, bob = _MODEL.positions(cloud.points)
    ax = rds.Cloud(bob, rds.Space("horizontal position", "height")).plot(page.add_subplot(1, 2, 2))
    ax.plot(*block.T, "s", color="C0", markersize=5, markeredgewidth=0, alpha=0.02, rasterized=True)
    ax.plot(*np.stack([block[0], bob[0]]).T, "o-", color="C2", label="one of the states")
    ax.plot([], [], "s", color="C0", label="blocks")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(loc="upper left")
    return "The random attractor at σ = 2", f"{sizes.points:,} points, τ = 0.0005, T = 50"


def _steps(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    page.set_figheight(6.8)
    panels = page.subplots(2, 4, sharex="row", sharey="row")
    clouds = {dt: _cloud(_MODEL, dt, sizes.points) for dt in (5e-4, 1e-3, 2e-3, 4e-3)}
    for (upper, lower), (dt, cloud) in zip(panels.T, clouds.items(), strict=True):
        cloud.plot(upper, coordinates=("u1", "u2"), bins=250, colorbar=False)
        cloud.plot(lower, coordinates=("v1", "v2"), bins=250, colorbar=False)
        upper.set_title(f"τ = {dt:g}")
    return "One noise path at four step sizes", f"{sizes.points:,} points, T = 50"


def _bifurcations(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    dt, points, time = sizes.column_dt, sizes.column_points, sizes.time
    clouds = rds.sweep(
        lambda model: _cloud(model, dt, points, time),
        _MODEL,
        {"sigma": np.linspace(0, 2, sizes.columns)},
    )
    for ax, coordinate in zip(page.subplots(1, 2), ("u2", "v2"), strict=True):
        rds.plot.bifurcation_diagram(clouds, coordinate, ax=ax)
        _mark_regimes(ax, time)
    return (
        "The attractor against the noise",
        f"{points:,} points for each σ, τ = {dt:g}, T = {time:g}",
    )


#: Each draws on a page, and returns its title and a caption that gives its sizes.
_DRAWERS = {1: _system, 2: _exponents, 3: _attractor, 4: _steps, 5: _bifurcations}
