"""Figures 1 to 5 of the paper."""

import functools
import itertools
import warnings
from typing import TYPE_CHECKING

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import rds
from rds.models.autoparametric import schematic
from rds.models.autoparametric.model import Autoparametric
from rds.models.autoparametric.single_mode import Swing, swing_exponents

if TYPE_CHECKING:
    import xarray

__all__ = ["figure"]

_MODEL = Autoparametric()
_OMEGA = rds.WienerShift().sample(0)

#: Exponents off the plane are by Heun's scheme, whose bias is far below that of the paper's.
_HEUN_DT = 0.02
#: The error that is allowed in λ₀, which is far less than a marker's size.
_TOLERANCE = 1e-3
#: The search for the onset of chaos: its paths, and the values of σ that bracket it.
_CHAOS_PATHS, _CHAOS_BRACKET = 128, (0.55, 0.9)
#: The values of σ about the cusp, and how far from it the usual time is long enough.
_CUSP_SIGMAS = (0.3, 0.34, 0.37, 0.385, 0.393, 0.398, 0.4, 0.405, 0.412, 0.425, 0.45, 0.48)
_CUSP_WIDTH = 0.2
#: Between these values of σ the top exponent is near 0, so a cloud settles slowly.
_SLOW_SIGMAS = 0.21, 0.95
#: Between these the rounding of float32 would grow enough to split a cloud that has collapsed.
_DELICATE_SIGMAS = 0.62, 0.82


@attrs.frozen
class _Sizes:
    """The step of the exponents, the side of the map, the sizes of the clouds, and the times."""

    dt: float
    cells: int
    points: int
    columns: int
    column_points: int
    column_dt: float
    time: float = 1000
    #: The time for a column of Figure 5 that settles fast.
    short_time: float = 200
    cusp_time: float = 40_000
    chaos_time: float = 2000
    #: Heun's steps for the long runs, whose weak noise leaves them a bias of 0.0003 or less.
    cusp_dt: float = 0.1
    chaos_dt: float = 0.05
    #: The precision of the clouds.
    dtype: str = "float32"


_REDUCED = _Sizes(
    dt=0.005, cells=33, points=30_000, columns=51, column_points=1000, column_dt=0.005
)
# The paper gives no sizes for Figure 5. Below σ = 0.71 a cloud needs T in the hundreds to collapse.
_FULL = _Sizes(
    dt=1e-4,
    cells=33,
    points=100_000,
    columns=101,
    column_points=3000,
    column_dt=0.002,
    short_time=1000,
    cusp_time=1e6,
    chaos_time=20_000,
    cusp_dt=_HEUN_DT,
    chaos_dt=_HEUN_DT,
    dtype="float64",
)


def figure(number: int, *, full: bool = False) -> Figure:
    """Compute and draw one of the five figures of the paper on the block and pendulum.

    1. A sketch of the system.
    2. The Lyapunov exponents: a map of the single mode's stability over σ and ζ₂, and the top
       exponents against σ.
    3. The random attractor at σ = 2.
    4. The attractor under one noise path, at four step sizes.
    5. The attractor against the strength σ of the noise.

    All but the first are computed from the model, with fixed seeds, and a caption gives the sizes
    that were used.

    Parameters
    ----------
    number : int
        Which figure, from 1 to 5.
    full : bool, optional
        Whether to use the paper's own steps and numbers of points, which takes much longer. By
        default the sizes are reduced, and most clouds move in float32.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, to be written with its ``savefig``. It does not belong to pyplot, so it opens no
        window and need not be closed.

    Raises
    ------
    ValueError
        If there is no figure of that number.

    See Also
    --------
    rds.models.Autoparametric : The model.

    References
    ----------
    Chen, Hong and Wang, *Random attractors and almost-sure stability under discretization of a
    stochastic autoparametric system*.

    Examples
    --------
    >>> from rds.models.autoparametric.figures import figure
    >>> figure(1).get_suptitle()
    'Figure 1. The block and pendulum'
    """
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
    phi = model.discretize(dt, "heun")
    return rds.lyapunov_spectrum(phi, _MODEL.box, time=time, paths=paths, count=1)


@functools.cache
def _thresholds(sizes: _Sizes) -> tuple[float, float, tuple[float, float]]:
    """Return where the single mode turns unstable, and where chaos sets in, with its interval."""
    analysis = functools.partial(
        _top_exponent, dt=sizes.chaos_dt, time=sizes.chaos_time, paths=_CHAOS_PATHS
    )
    chaos = rds.threshold(analysis, _MODEL, "sigma", _CHAOS_BRACKET)
    return _MODEL.critical_sigma(_TOLERANCE), chaos.value, (chaos.interval[0], chaos.interval[1])


def _mark_regimes(ax: Axes, sizes: _Sizes) -> None:
    critical, chaos, (low, high) = _thresholds(sizes)
    for sigma in (critical, chaos):
        ax.axvline(sigma, color="0.3", linewidth=0.8, linestyle="--")
    ax.axvspan(low, high, color="0.3", alpha=0.25, linewidth=0)
    names = "one point", "two\npoints", "strange attractor"
    regimes = itertools.pairwise([0, critical, chaos, 2])
    for name, ends in zip(names, regimes, strict=True):
        middle = sum(ends) / 2
        ax.text(
            middle, 0.98, name, transform=ax.get_xaxis_transform(), ha="center", va="top", size=9
        )
    labels = f"{critical:.3f}\n", f"{chaos:.3f}\n[{low:.3f}, {high:.3f}]"
    ax.secondary_xaxis("top").set_xticks([critical, chaos], labels)


def _system(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    schematic.draw(page.add_subplot())
    return "The block and pendulum", ""


def _exponents(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    left, right = page.subplots(1, 2)
    dt, time = sizes.dt, sizes.time
    sigmas = np.linspace(0, 2, sizes.cells)
    dampings = np.linspace(0.02, 0.5, sizes.cells)
    sampled = functools.partial(swing_exponents, dt=dt, time=time)
    grid = {"sigma": sigmas, "zeta2": dampings}
    plane = rds.sweep(functools.partial(sampled, paths=4), Swing(), grid, vectorized=True)
    plane["value"].attrs["long_name"] = r"$\lambda^\tau$"
    rds.plot.stability_map(plane, ax=left)
    marked = np.linspace(dampings[0], dampings[-1], 5)
    edge = rds.Family(_MODEL, zeta2=marked).critical_sigma(_TOLERANCE)
    left.plot(edge, marked, "o", color="gold", mec="k", label=r"$\lambda_0 = 0$, spectral")
    left.plot([], [], "k", label=r"$\lambda^\tau = 0$")
    left.legend(loc="upper left")

    grid = {"sigma": sigmas}
    single = rds.sweep(functools.partial(sampled, paths=16), Swing(), grid, vectorized=True)
    whole = _off_the_plane(sigmas, sizes)
    rds.plot.curve(single, ax=right, label=r"single mode, $\lambda^\tau$")
    rds.plot.curve(whole, ax=right, label="four-dimensional system", color="C1")
    right.plot(sigmas[::2], _exact(sigmas[::2]), "k.", label=r"single mode, spectral $\lambda_0$")
    _mark_regimes(right, sizes)
    right.set(xlim=(0, 2), ylabel=r"top exponent at $\zeta_2 = 0.1$")
    right.legend(loc="upper center", bbox_to_anchor=(0.585, 0.95), fontsize="small")
    _draw_cusp(right.inset_axes((0.6, 0.08, 0.38, 0.34)), whole)
    return "Lyapunov exponents", (
        f"τ = {dt:g}, T = {time:g}; 4 paths a cell and 16 on the curves. Off the plane, Heun's "
        f"scheme at {_HEUN_DT:g}; at the cusp {sizes.cusp_dt:g}, with T up to "
        f"{sizes.cusp_time:,.0f}.\nBands and dotted lines are two whole errors; the second "
        f"threshold, at the step {sizes.chaos_dt:g}, has its 95% interval"
    )


def _off_the_plane(sigmas: rds.Array, sizes: _Sizes) -> "xarray.Dataset":
    """Return the top exponent of the whole system at `sigmas`, and on a finer grid at the cusp."""
    import xarray

    is_apart = (sigmas < _CUSP_SIGMAS[0]) | (sigmas > _CUSP_SIGMAS[-1])
    sigmas = np.union1d(sigmas[is_apart], _CUSP_SIGMAS)
    # Paths linger near the plane for a time like the inverse square of the distance.
    longer = np.maximum((_CUSP_WIDTH / (sigmas - _thresholds(sizes)[0])) ** 2, 1)
    times, parts = np.minimum(sizes.time * longer, sizes.cusp_time).round(-2), []
    with warnings.catch_warnings():
        # At the cusp the sign is in doubt by nature, and the band shows by how much.
        warnings.filterwarnings("ignore", ".*The sign of", rds.AccuracyWarning)
        for time in np.unique(times):
            own = sigmas[times == time]
            dt = sizes.cusp_dt if np.isin(own, _CUSP_SIGMAS).all() else _HEUN_DT
            analysis = functools.partial(_top_exponent, dt=dt, time=time, paths=16)
            part = rds.sweep(analysis, _MODEL, {"sigma": own}, vectorized=True)
            parts.append(part[["value", "stderr", "error"]])
    return xarray.concat(parts, "sigma").sortby("sigma")


def _exact(sigmas: rds.Array) -> rds.Array:
    return np.asarray(rds.Family(_MODEL, sigma=sigmas).single_mode_exponent(_TOLERANCE).value)


def _draw_cusp(ax: Axes, whole: "xarray.Dataset") -> None:
    near = whole.sel(sigma=slice(_CUSP_SIGMAS[1], _CUSP_SIGMAS[-2]))
    rds.plot.curve(near, ax=ax, color="C1", marker=".")
    sigmas = np.array([_CUSP_SIGMAS[1], _CUSP_SIGMAS[2], _CUSP_SIGMAS[-4]])
    ax.plot(sigmas, _exact(sigmas), "k", linewidth=0.7)
    ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)
    ax.set(xlabel="", ylabel="")
    ax.set_title(r"the cusp, with $\lambda_0$", fontsize="small")
    ax.tick_params(labelsize="x-small")


@functools.cache
def _cloud(dt: float, sizes: _Sizes) -> rds.Cloud:
    """Return the cloud at σ = 2. Figures 3 and 4 share that of the finest step."""
    phi = _MODEL.discretize(dt, dtype=sizes.dtype)
    return rds.PullbackAttractor(phi, _MODEL.box, sizes.points, 50)(_OMEGA)


def _attractor(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    cloud = _cloud(5e-4, sizes)
    cloud.plot(page.add_subplot(1, 2, 1, projection="3d"), coordinates=("v1", "v2", "u2"))
    block, bob = _MODEL.positions(cloud.points)
    ax = rds.Cloud(bob, rds.Space("horizontal position", "height")).plot(page.add_subplot(1, 2, 2))
    ax.plot(*block.T, "s", color="C0", markersize=5, markeredgewidth=0, alpha=0.02, rasterized=True)
    ax.plot(*np.stack([block[0], bob[0]]).T, "o-", color="C2", label="one of the states")
    ax.plot([], [], "s", color="C0", label="blocks")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(loc="upper left")
    return (
        "The random attractor at σ = 2",
        f"{sizes.points:,} points in {sizes.dtype}, τ = 0.0005, T = 50",
    )


def _steps(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    page.set_figheight(6.8)
    panels = page.subplots(2, 4, sharex="row", sharey="row")
    clouds = {dt: _cloud(dt, sizes) for dt in (5e-4, 1e-3, 2e-3, 4e-3)}
    for (upper, lower), (dt, cloud) in zip(panels.T, clouds.items(), strict=True):
        cloud.plot(upper, coordinates=("u1", "u2"), bins=250, colorbar=False)
        cloud.plot(lower, coordinates=("v1", "v2"), bins=250, colorbar=False)
        upper.set_title(f"τ = {dt:g}")
    return "One noise path at four step sizes", f"{sizes.points:,} points in {sizes.dtype}, T = 50"


def _columns(model: Autoparametric | rds.Family, sizes: _Sizes) -> rds.Cloud | list[rds.Cloud]:
    """Return the cloud of a model, or those of all the members of a family from one run."""
    sigmas, points = np.atleast_1d(model.sigma), sizes.column_points
    is_slow, is_delicate = (
        (low < sigmas) & (sigmas < high) for low, high in (_SLOW_SIGMAS, _DELICATE_SIGMAS)
    )
    times = np.where(is_slow, sizes.time, sizes.short_time)
    dtypes = np.where(is_delicate, "float64", sizes.dtype)
    ends = np.tile(_MODEL.box.sample(_MODEL.space, points), (len(sigmas), 1, 1))
    for time, dtype in dict.fromkeys(zip(times.tolist(), dtypes.tolist(), strict=True)):
        own = (times == time) & (dtypes == dtype)
        family = rds.Family(_MODEL, sigma=np.repeat(sigmas[own], points))
        phi = family.discretize(sizes.column_dt, dtype=dtype)
        ends[own] = np.split(phi.pullback(time, _OMEGA, np.concatenate(ends[own])), own.sum())
    clouds = [rds.Cloud(each, _MODEL.space) for each in ends]
    return clouds if isinstance(model, rds.Family) else clouds[0]


def _bifurcations(page: Figure, sizes: _Sizes) -> tuple[str, str]:
    dt, points, time = sizes.column_dt, sizes.column_points, sizes.time
    grid = {"sigma": np.linspace(0, 2, sizes.columns)}
    clouds = rds.sweep(functools.partial(_columns, sizes=sizes), _MODEL, grid, vectorized=True)
    for ax, coordinate in zip(page.subplots(1, 2), ("u2", "v2"), strict=True):
        rds.plot.bifurcation_diagram(clouds, coordinate, ax=ax)
        _mark_regimes(ax, sizes)
    caption = f"{points:,} points for each σ, τ = {dt:g}, T = {time:g}"
    if sizes.short_time != time:
        low, high = _SLOW_SIGMAS
        caption += f" for {low:g} < σ < {high:g} and {sizes.short_time:g} elsewhere"
    if sizes.dtype != "float64":
        caption += f"; {sizes.dtype} away from the onset of chaos"
    return "The attractor against the noise", caption


#: Each draws on a page, and returns its title and a caption that gives its sizes.
_DRAWERS = {1: _system, 2: _exponents, 3: _attractor, 4: _steps, 5: _bifurcations}
