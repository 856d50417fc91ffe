"""Means and densities under the stationary measure."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from rds._support.files import PathLike
from rds.analysis.conditioning import check_conditioned, conditioned_average, conditioning_record
from rds.analysis.observables import Observable, one_value, prepared
from rds.analysis.statistics.looks import Density, Mean, SharedGrid
from rds.analysis.statistics.survivors import SurvivorDensity, SurvivorMean
from rds.analysis.statistics.visits import unseen_in_cells, with_unseen_visits
from rds.estimation.accuracy import average_of_system, check_system
from rds.estimation.confined import Inside
from rds.estimation.loop import Settings, average
from rds.estimation.paths import DefaultPaths, Paths
from rds.results.estimates import Estimate
from rds.results.grids import Histogram
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.models import Model
from rds.theory.sets import Box
from rds.theory.time import DefaultTime
from rds.work.workplace import working

if TYPE_CHECKING:
    from rds.work.dispatch import Executor


def stationary_mean(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    time: float = DefaultTime(1000),
    paths: int = DefaultPaths(64),
    seed: int = 0,
    transient: float | None = None,
    tolerance: float | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
    inside: Inside | None = None,
) -> Estimate:
    r"""Estimate the long-run mean of a coordinate, or of a function of the state.

    For an observable f, this is the average over time and over independent noise paths,

    .. math:: \lim_{T \to \infty} \frac{1}{T} \int_0^T E f(\varphi(t, \omega, x))\,dt,

    which is the mean of f under the stationary measure that the start leads to.

    Parameters
    ----------
    phi : Cocycle or model
        The system, such as ``model.discretize(dt)``. Or the model itself, together with a
        `tolerance`: the scheme, the step and the times are then chosen to bring the whole error
        under that.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    observable : str or callable
        The name of a coordinate, or a function of the state with one value, such as
        ``lambda x: x[0] ** 2``. It is written like a drift, and may take the time `t`. The name of
        a block stands for the mean of its coordinates.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. If given,
        it must be a whole number of steps.
    paths : int, optional
        The number of independent noise paths. The standard error comes from their spread.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.
    transient : float, optional
        The burn-in: how long each path runs before the measurement begins. By default a tenth of
        `time`.
    tolerance : float, optional
        The absolute accuracy that is wanted. With a cocycle, the paths run on beyond `time` until
        every standard error is this small. With a model it is required and bounds the whole error,
        and a `time` that you give is the least that is run.
    whole_error : bool, optional
        Whether to measure the errors from the finite time and from the step too, which takes
        further runs. If false, ``error`` is the sampling error alone, and the printout says so.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. A call with a longer `time` or a tighter `tolerance` extends the run. By
        default nothing is written.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the paths among. The result is the same to the last bit. By default the
        work is done by threads of this process.
    inside : callable, optional
        A region, such as ``lambda x: x[0] > 0``. The mean is then under the quasi-stationary
        measure: that of the paths which have not left so far. The method and the defaults become
        those of `escape_rate`: 4,096 paths and, as a rule, a time of 100. It needs a cocycle, and
        does not go with `executor`.

    Returns
    -------
    Estimate
        ``value`` is the mean. ``error`` is the whole error, whose parts are ``stderr`` from
        sampling, ``time_error`` from the finite time and ``step_error`` from the scheme.

    Raises
    ------
    TypeError
        If `phi` is a model and there is no `tolerance`.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the error cannot be trusted: the paths have not mixed, the transient was too short, a
        well was not visited, or the tails are heavy. Also if `tolerance` is out of reach.

    See Also
    --------
    rds.stationary_density : The whole distribution of an observable.
    rds.autocorrelation : How long an observable remembers its past.
    rds.escape_rate : The rate at which paths leave a region.

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has the stationary variance 1/2.

    >>> import rds
    >>> model = rds.models.OrnsteinUhlenbeck()
    >>> variance = rds.stationary_mean(model.discretize(0.05), 0, lambda x: x[0] ** 2, time=200)
    >>> print(f"{variance.value:.1f}")
    0.5

    Pass the model and a tolerance to have the scheme, the step and the time chosen for you.

    >>> variance = rds.stationary_mean(model, 0, lambda x: x[0] ** 2, tolerance=0.005)
    >>> abs(variance.value - 0.5) < 2 * variance.error < 0.01
    True
    """
    check_conditioned(phi, inside, executor)
    check_system(phi, tolerance)
    settings = Settings(
        time=time, transient=transient, whole_error=whole_error, tolerance=tolerance
    )
    observed = one_value(observable, phi.space)
    call = settings.call(phi, x0, paths, seed, observable=observable)
    if inside is not None:
        call["inside"] = inside
    with working(store, executor, "stationary_mean", call):
        if inside is None:
            start = functools.partial(Mean, observed)
            found = average_of_system(start, phi, x0, paths, seed, settings, "Averaging")
        else:
            survivors = functools.partial(SurvivorMean, observed)
            found = conditioned_average(survivors, inside, phi, x0, paths, seed, settings)
    if callable(observed):
        found = with_unseen_visits(found, observed)
    name = f"mean of {cast('Mean | SurvivorMean', found.accumulator).space.names[0]}"
    record = found.conclude() | conditioning_record(found)
    value, stderr = found.value[0], found.stderr[0]
    return Estimate(value, stderr, name, **found.errors_of_one(), provenance=record)


def stationary_density(
    phi: Cocycle,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    bins: int | Sequence[int] | None = None,
    limits: ArrayLike | None = None,
    time: float = DefaultTime(1000),
    paths: int = DefaultPaths(64),
    seed: int = 0,
    transient: float | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
    inside: Inside | None = None,
) -> Histogram:
    """Estimate the stationary density of one or two coordinates, or of a function of the state.

    This is a histogram over time and over independent noise paths: the share of the time that is
    spent in each cell of a regular grid, divided by the size of the cell.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    observable : str, sequence of str or callable
        The names of one or two coordinates, or a function of the state with one or two values. A
        function is written like a drift, and may take the time `t`.
    bins : int or pair of int, optional
        The number of cells along each axis of the histogram. By default 100, but values on a
        lattice, such as counts, get a cell for each site.
    limits : array_like, optional
        The ends of the grid: a (low, high) for each value of the observable. By default the first
        stretch of time sets them, to hold nearly all of its mass.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. If given,
        it must be a whole number of steps.
    paths : int, optional
        The number of independent noise paths. The standard error comes from their spread.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.
    transient : float, optional
        The burn-in: how long each path runs before the measurement begins. By default a tenth of
        `time`.
    whole_error : bool, optional
        Whether to measure the errors from the finite time and from the step too, which takes
        further runs. If false, ``error`` is the sampling error alone, and the printout says so.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. A call with a longer `time` extends the run. By default nothing is written.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the paths among. The result is the same to the last bit. By default the
        work is done by threads of this process.
    inside : callable, optional
        A region, such as ``lambda x: x[0] > 0``. The density is then the quasi-stationary one: that
        of the paths which have not left so far. The method and the defaults become those of
        `escape_rate`: 4,096 paths and, as a rule, a time of 100. It does not go with `executor`.

    Returns
    -------
    Histogram
        ``value`` holds the density, shape (bins,) or (bins, bins), on the cells that ``edges`` and
        ``centres`` give. ``error`` is the whole error of each cell, which even in an empty one is
        that of two visits. ``outside`` is the probability of being beyond the grid or at an
        absorbing wall. ``plot()`` draws the density.

    Raises
    ------
    ValueError
        If the observable has more than two values, or `limits` are not rising pairs.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the error cannot be trusted, as when the paths have not mixed or a well was not visited.

    See Also
    --------
    rds.stationary_mean : The long-run mean of an observable.
    rds.sample_measure : The density of many states at one time, under one noise path.

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has the stationary density exp(−x²)/√π. Its means
    over the three cells here are 0.22, 0.52 and 0.22.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> density = rds.stationary_density(phi, 0, "x", bins=3, limits=(-1.5, 1.5), time=200)
    >>> density.value.round(1)
    array([0.2, 0.5, 0.2])
    """
    check_conditioned(phi, inside, executor)
    grid = SharedGrid(bins, limits)
    settings = Settings(time=time, transient=transient, whole_error=whole_error)
    phi = for_measuring(phi)
    call = settings.call(phi, x0, paths, seed, observable=observable, bins=bins, limits=limits)
    if inside is None:
        launched = Paths.of(phi, x0, paths, seed)
        with working(store, executor, "stationary_density", call):
            start = functools.partial(Density, prepared(observable, phi.space), grid)
            found = average(start, launched, settings, "Averaging")
        counts = np.asarray(cast("Density", found.accumulator).counts)
        shares, looks = counts / counts.sum(), counts.sum()
    else:
        with working(store, None, "stationary_density", call | {"inside": inside}):
            survivors = functools.partial(SurvivorDensity, prepared(observable, phi.space), grid)
            found = conditioned_average(survivors, inside, phi, x0, paths, seed, settings)
        shares, looks = cast("SurvivorDensity", found.accumulator).shares(found.value)
    assert grid.cells is not None
    cells = slice(len(shares))
    errors = found.error_fields(cells)
    errors["error"] = np.hypot(errors["error"], unseen_in_cells(found, grid.cells, shares, looks))
    record = found.conclude() | conditioning_record(found) | grid.record
    return grid.cells.histogram(shares, found.stderr[cells], record, **errors)
