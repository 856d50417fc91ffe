"""The mean, the spread and the quantiles of observables over time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Unpack, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds.analysis.ensembles.estimator import Ensembles, OverTime
from rds.analysis.ensembles.members import Members
from rds.analysis.ensembles.systems import family_of, for_driver
from rds.analysis.observables import Observable, Observables, OneOrSeveral
from rds.estimation.driver import Call, check_system
from rds.estimation.options import Keywords, Options, with_options
from rds.results.passages import Ensemble
from rds.theory.calendar import check_date, times_since
from rds.theory.cocycle import Cocycle
from rds.theory.derived.cocycles import check_can_finish
from rds.theory.models import Model
from rds.theory.sets import Box
from rds.theory.space import Space, clipped

#: The levels of the quantiles by default.
_LEVELS = 0.05, 0.95


@overload
def ensemble(
    system: Cocycle | Model,
    x0: ArrayLike | Box,
    times: ArrayLike,
    observable: Mapping[str, Observable],
    *,
    quantiles: ArrayLike = ...,
    parameters: Mapping[str, ArrayLike] | None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> dict[str, Ensemble]: ...


@overload
def ensemble(  # type: ignore[overload-overlap]
    system: Cocycle | Model,
    x0: ArrayLike | Box,
    times: ArrayLike,
    observable: str | Callable[..., ArrayLike],
    *,
    quantiles: ArrayLike = ...,
    parameters: Mapping[str, ArrayLike] | None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Ensemble: ...


@overload
def ensemble(
    system: Cocycle | Model,
    x0: ArrayLike | Box,
    times: ArrayLike,
    observable: Sequence[Observable],
    *,
    quantiles: ArrayLike = ...,
    parameters: Mapping[str, ArrayLike] | None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> list[Ensemble]: ...


@with_options
def ensemble(
    system: Cocycle | Model,
    x0: ArrayLike | Box,
    times: ArrayLike,
    observable: OneOrSeveral,
    *,
    quantiles: ArrayLike = _LEVELS,
    parameters: Mapping[str, ArrayLike] | None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Ensembles:
    """Estimate the mean, the spread and the quantiles of an observable at each of some times.

    These are taken over many paths, each with its own noise, and perhaps its own start and its own
    parameters. Nothing need be stationary, so this suits a forecast, or the response to a forcing.

    Parameters
    ----------
    system : Cocycle or model
        The model itself, whose scheme and step are then chosen so that the step's error is no
        larger than that of sampling. Or a cocycle such as ``model.discretize(dt)``, which keeps its
        step.
    times : array_like
        When to look, in rising order. They are dates if there is a `start`, and otherwise count
        from 0. For a cocycle in discrete time, each is a whole number of steps from the start.
    observable : str or callable, or a list or a dict of those
        The name of a coordinate, or a function of the state with one value, such as
        ``lambda x: x[0] > 2``. It is written like a drift, and may take the time `t`. The name of
        a block stands for the mean of its coordinates. Several are measured in one run.
    quantiles : array_like, optional
        The levels of the quantiles, each between 0 and 1. An empty list saves their cost.
    parameters : dict, optional
        For some parameters of the model, by name, an array with a value for each path, such as
        draws from a prior. The others keep the model's values.
    start : float, optional
        The date of `x0`. The time `t` of the model and of the observables is then the date.
    time : None
        It is refused, since the run ends at the last of `times`.
    paths : int, optional
        The number of paths. By default one for each draw of the parameters or each start, and
        otherwise 10,000, or fewer for a large system.
    omega : sample or Samples, optional
        The noise itself, in place of `paths`: a batch, or one sample under which all the starts or
        draws move. The result and its errors are then conditional on the noise that they share.
    transient : None
        It is refused. To let the paths settle first, start earlier than the first of `times`.
    tolerance : float, optional
        The whole error that is wanted of the mean, at every time. Further paths are drawn until
        that is met. If it cannot be, a warning says what it would take.
    rtol : float, optional
        The same as a share of the mean's largest size.
    whole_error : bool, optional
        Whether to measure the error from the step, by running some paths again at other steps.
    inside : None
        It is refused, since every path counts. For those that stay in a region, see
        `first_passage`.
    store : str or path, optional
        A folder for checkpoints, which hold the observed values of every path. The same call then
        resumes after Ctrl-C or a crash, and gives the same result, which `load` reads from there.

    Returns
    -------
    Ensemble
        ``value`` is the mean at each time, ``std`` the standard deviation, and ``quantiles`` has a
        row for each level. Their whole errors are ``error``, ``std_error`` and ``quantiles_error``.
    list or dict of Ensemble
        For a list or a dict of observables. A function with several values gives a list too.

    Raises
    ------
    ValueError
        If `parameters` has an unknown name, NaN, or arrays of unequal length, or a date lies before
        the `start`. Also if all the paths together expect under ten jumps of their noise.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the observable has so heavy a tail at the last time that the errors of its mean and its
        spread cannot be trusted. Those of the quantiles still can. Also if `tolerance` is out of
        reach.

    See Also
    --------
    rds.stationary_mean : The mean in the long run.
    rds.first_passage : When the paths first reach a target.
    rds.Cocycle.orbit : The single paths.

    Notes
    -----
    The paths run in blocks, of which only sums are kept, so the memory does not grow with their
    number. With one block the quantiles are those of ``np.quantile``. With more blocks, each is
    found in a fine histogram about its value in the first, and the width of its bin is part of its
    error. Its sampling error comes from the order statistics on either side, and assumes no law.

    An angle has the statistics of the circle. Its mean is the direction of the mean of exp(iθ),
    and its spread is √(−2 ln R), where R is the length of that. Its quantiles are those of the
    circle cut opposite the mean.

    Examples
    --------
    From x = 2, the process dX = −X dt + dW has the mean 2 exp(−t) and the variance
    (1 − exp(−2t)) / 2.

    >>> import rds
    >>> found = rds.ensemble(rds.models.OrnsteinUhlenbeck(), 2, [0, 1, 3], "x")
    >>> found.value.round(1).tolist(), found.std.round(1).tolist()
    ([2.0, 0.7, 0.1], [0.0, 0.7, 0.7])
    >>> found.levels.tolist(), found.quantiles[:, -1].round(1).tolist()
    ([0.05, 0.95], [-1.1, 1.3])
    """
    check_system(system, given := Options(**options))
    if given.time is not None or given.transient is not None:
        raise TypeError(
            "An ensemble runs from its start to the last of `times`, so it has no `time` or "
            "`transient`. To let the paths settle, start earlier than the first of those."
        )
    start, levels = check_date(start), _levels(quantiles)
    elapsed = times_since(start, times, system.dt if isinstance(system, Cocycle) else None)
    if isinstance(system, Cocycle):
        check_can_finish(system, elapsed[-1], "times")
    family = None if parameters is None else family_of(system, parameters)
    members = Members.of(system.space, x0, given, None if family is None else len(family))
    estimator = OverTime(
        members,
        _without_blocks_of_angles(Observables.of(observable, system.space), system.space),
        levels,
        start,
        elapsed,
        checks.reals("times", times).copy(),
        has_tolerance=bool(given.tolerance or given.rtol),
    )
    driven = for_driver(system, family, 0 if members.order is None else int(members.order[0]))
    # Walls may move with the parameters. Each path's own start is checked when it sets out.
    starts = clipped(driven.space, members.starts(0, estimator.path_count(None), driven.space))
    # Given a time, the driver makes no pilot run of a cocycle to look for one.
    call = Call("ensemble", driven, starts, attrs.evolve(given, paths=None, time=elapsed[-1] or 1))
    arguments = {"times": times, "observable": observable, "quantiles": levels, "start": start}
    return call.estimate(estimator, x0=x0, count=given.paths, parameters=parameters, **arguments)


def _levels(quantiles: ArrayLike) -> Array:
    levels = np.atleast_1d(checks.reals("quantiles", quantiles)).copy()
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"quantiles={quantiles!r:.80} must be a list of levels strictly between 0 and 1, such "
            "as [0.05, 0.95]."
        )
    return levels


def _without_blocks_of_angles(observables: Observables, space: Space) -> Observables:
    for each in observables.each:
        block = space.blocks.get(name := getattr(each, "name", ""))
        if block is not None and space.periods[block.slice.start]:
            raise ValueError(
                f"The angles of {name!r} have no plain mean. Name one of them, or give a "
                "function such as `lambda x: np.mean(np.cos(x), axis=0)`."
            )
    return observables
