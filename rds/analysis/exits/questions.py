"""Two numbers of an exit: its mean time, and its chance. They are solved for where they can be."""

import functools
import math
from typing import Unpack, cast, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Indices
from rds.analysis.exits.estimates import NOT_LEFT, FirstPassage
from rds.analysis.exits.passage import Until, targets_of
from rds.analysis.generator import passages
from rds.analysis.grid import Cells
from rds.estimation.doubts import Doubt
from rds.estimation.driver import Call
from rds.estimation.ensemble import Replicates
from rds.estimation.estimator import Average, Estimator
from rds.estimation.options import Keywords, Options, with_options
from rds.results.estimates import Estimate
from rds.results.grids import ExitMap
from rds.theory.calendar import check_date
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import as_condition
from rds.theory.models import Model
from rds.theory.sets import Box
from rds.theory.time import check_time, duration


@attrs.frozen(eq=False)
class _OneNumber(FirstPassage):
    """For each start, the mean time, or the chance of the first target `within` a time."""

    #: None for the mean time. It is infinite for a chance without a deadline.
    within: float | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return "mean exit time" if self.within is None else "exit probability"

    @property
    def _has_deadline(self) -> bool:
        return self.within == self.time

    def for_check(self, time: float) -> "_OneNumber":
        """Return the same from one start, followed for no longer than a `time`."""
        return attrs.evolve(self, grid=None, time=min(self.within or math.inf, time))

    def wanted(self, count: int) -> Indices:
        return np.arange(self.within is not None, count, 1 + len(self.targets))

    def amended(self, found: Average, ensemble: Replicates[object]) -> Average:
        found = super().amended(found, ensemble)
        return attrs.evolve(found, method_error=0 * found.value) if self._has_deadline else found

    def doubts(self, ensemble: Replicates[object]) -> list[Doubt]:
        found = super().doubts(ensemble)
        return [each for each in found if not (self._has_deadline and each.cause == NOT_LEFT)]

    def conclude(self, found: Average, ensemble: Replicates[object]) -> Estimate | ExitMap:  # type: ignore[override]
        record, own = found.announced() | {"time": self.time}, self.wanted(len(found.value))
        record |= {"within": self.within} if self._has_deadline else {}
        record |= {} if self.start is None else {"start": self.start}
        if (grid := self.grid) is None:
            found = attrs.evolve(found, time_error=found.method_error, method_error=0 * found.value)
            return found.estimate(self.name, record, own[0])
        value, error = (each[own].reshape(grid.shape) for each in (found.value, found.error))
        return ExitMap(value, grid.low, grid.high, grid.space, self.name, error, provenance=record)


@overload
def mean_exit_time(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    until: Until,
    *,
    resolution: None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Estimate: ...


@overload
def mean_exit_time(
    phi: Cocycle | Model,
    x0: Box,
    until: Until,
    *,
    resolution: int,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> ExitMap: ...


@with_options
def mean_exit_time(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    until: Until,
    *,
    resolution: int | None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Estimate | ExitMap:
    """Find the mean time until a path first reaches a target.

    For an SDE of one or two coordinates this solves L T = −1 on a grid, with T = 0 on the target.
    That keeps its relative accuracy for times far too long to simulate. Any other system is
    simulated, as by `first_passage`.

    Parameters
    ----------
    x0 : array_like or Box
        The start. Several states, or a box without a `resolution`, give the mean over them.
    until : callable, list of callable or dict
        The target: a function of one state that returns True or False, such as
        ``lambda x: x[0] > 0``. Of several, any counts.
    resolution : int, optional
        Start from the centres of so many cells along each side of the box `x0`, and return a map.
    start : float, optional
        The date of `x0`, for a model that reads the time. The result is still a duration.
    time : float, optional
        How long a simulated path is followed at the most.
    paths : int, optional
        The number of simulated paths, as for `first_passage`.
    transient : float, optional
        How long each simulated path moves before the clock begins. By default not at all.
    inside : callable, optional
        A region. Simulated paths that leave it before they reach a target are left out.

    Returns
    -------
    Estimate
        ``value`` is the mean time, and ``error`` its whole error.
    ExitMap
        With a `resolution`: the same for each cell.

    Raises
    ------
    ValueError
        With ``method="grid"``, if the model does not fit a grid, or the mean time is infinite.

    Warns
    -----
    AccuracyWarning
        If some simulated paths have reached no target in time, or a tolerance is out of reach.

    See Also
    --------
    rds.exit_probability : The chance of an exit within a time, or before another.
    rds.first_passage : The time and the place of each path's exit.
    rds.escape_rate : The long-run rate at which paths leave a region.

    Examples
    --------
    Under weak noise, the double well takes some 700 million units of time to reach its barrier.

    >>> import rds
    >>> model = rds.models.AdditivePitchfork(sigma=0.16)
    >>> print(f"{rds.mean_exit_time(model, -1, lambda x: x[0] > 0).value:.6g}")
    6.88286e+08
    """
    call = Call("mean_exit_time", phi, x0, Options(**options))
    return _answer(call, until, None, None, resolution, start)


@overload
def exit_probability(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    until: Until,
    *,
    within: float | None = None,
    before: Until | None = None,
    resolution: None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Estimate: ...


@overload
def exit_probability(
    phi: Cocycle | Model,
    x0: Box,
    until: Until,
    *,
    within: float | None = None,
    before: Until | None = None,
    resolution: int,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> ExitMap: ...


@with_options
def exit_probability(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    until: Until,
    *,
    within: float | None = None,
    before: Until | None = None,
    resolution: int | None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Estimate | ExitMap:
    """Find the chance that a path reaches a target within a time, or before another target.

    For an SDE of one or two coordinates this solves the backward equation on a grid. That keeps its
    relative accuracy for chances far too small to simulate. Any other system is simulated, as by
    `first_passage`.

    Parameters
    ----------
    x0 : array_like or Box
        The start. Several states, or a box without a `resolution`, give the mean over them.
    until : callable
        The target: a function of one state that returns True or False, such as
        ``lambda x: x[0] > 0``.
    within : float, optional
        The time by which the target must be reached. By default there is no limit.
    before : callable, list of callable or dict, optional
        Another target, or several, which must not be reached first.
    resolution : int, optional
        Start from the centres of so many cells along each side of the box `x0`, and return a map.
        With `before` and no time, that is the *committor*.
    start : float, optional
        The date of `x0`, for a model that reads the time.
    time : float, optional
        Without `within`, how long a simulated path is followed at the most.
    paths : int, optional
        The number of simulated paths, as for `first_passage`.
    transient : float, optional
        How long each simulated path moves before the clock begins. By default not at all.
    inside : callable, optional
        A region. Simulated paths that leave it before they reach a target are left out. To count
        them as failures, use `before`.

    Returns
    -------
    Estimate
        ``value`` is the probability, and ``error`` its whole error.
    ExitMap
        With a `resolution`: the same for each cell.

    Raises
    ------
    ValueError
        If both `within` and `time` are given. With ``method="grid"``, if the model does not fit.

    Warns
    -----
    AccuracyWarning
        If some simulated paths are undecided at the end, or a tolerance is out of reach.

    See Also
    --------
    rds.mean_exit_time : The mean time until a target.
    rds.first_passage : The time and the place of each path's exit.

    Examples
    --------
    Near the bottom of one well, the other is reached first about once in 160 million times.

    >>> import rds
    >>> model = rds.models.AdditivePitchfork(sigma=0.16)
    >>> right, left = (lambda x: x[0] > 0.9), (lambda x: x[0] < -0.9)
    >>> chance = rds.exit_probability(model, -0.8, right, before=left)
    >>> print(f"{chance.value:.5g}")
    6.1862e-09
    """
    call = Call("exit_probability", phi, x0, Options(**options))
    if within is not None and call.options.time is not None:
        raise ValueError("`within` is how long the paths are followed already. Leave out `time`.")
    as_condition(until, "until")
    deadline = math.inf if within is None else checks.positive("within", within)
    return _answer(call, until, before, deadline, resolution, start)


def _answer(
    call: Call,
    until: Until,
    before: Until | None,
    within: float | None,
    resolution: int | None,
    start: float | None,
) -> Estimate | ExitMap:
    phi, options = call.system, call.options
    dt, (names, conditions) = phi.dt if isinstance(phi, Cocycle) else None, targets_of(until)
    if before is not None:
        conditions += targets_of(before, "before")[1]
        names = "until", *["before"] * (len(conditions) - 1)
    time = 0.0 if options.time is None else duration(options.time, dt)
    if within is not None and within < math.inf:
        time = within
    cells = None if resolution is None else Cells(call.x0, phi.space, resolution)
    transient = check_time(options.transient or 0, dt, "transient")
    estimator = _OneNumber(
        phi.space, names, conditions, time, transient, cells, check_date(start), within=within
    )
    solver = functools.partial(
        passages.exits, call, estimator.name, conditions, cells, within, estimator.for_check
    )
    return call.estimate(
        cast("Estimator[Estimate | ExitMap]", estimator),
        solver,
        until=until,
        before=before,
        within=within,
        resolution=resolution,
        start=start,
    )
