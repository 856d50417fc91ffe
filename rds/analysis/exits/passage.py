"""First passage: from one start, from a grid of them, and under one noise path."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, Unpack, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from rds import errors
from rds.analysis.exits.estimates import FirstPassage, divergence_doubts
from rds.analysis.grid import Cells
from rds.estimation.doubts import announce
from rds.estimation.driver import Call, scales_of
from rds.estimation.options import Keywords, Options, with_options
from rds.estimation.paths import Paths
from rds.results.passages import Basins, Passage, PassageMap
from rds.theory.calendar import check_date
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Condition, as_condition
from rds.theory.models import Model
from rds.theory.noise import Samples
from rds.theory.runs.provenance import describe_noise, provenance
from rds.theory.sets import Box
from rds.theory.time import check_time, duration

_Function: TypeAlias = Callable[..., object]
Until: TypeAlias = _Function | Sequence[_Function] | Mapping[str, _Function]


@overload
def first_passage(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    until: Until,
    *,
    resolution: None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Passage: ...


@overload
def first_passage(
    phi: Cocycle | Model,
    x0: Box,
    until: Until,
    *,
    resolution: int,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> PassageMap | Basins: ...


@with_options
def first_passage(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    until: Until,
    *,
    resolution: int | None = None,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Passage | PassageMap | Basins:
    """Find when and where paths first reach a target, and which of several they reach first.

    A target is the set of states at which a condition holds. Each path is followed until its
    first-passage time, the first t ≥ 0 at which φ(t, ω, x0) is in a target. That gives the mean
    time to tip or to die out, the probability of each outcome and, from a grid of starts, maps of
    those.

    Parameters
    ----------
    until : callable, list of callable or dict
        The target: a function of one state that returns True or False, such as
        ``lambda x: x[0] > 0``. It may take the time `t` too. Several targets are a list of such
        functions, or a dict from their names to them. Where two hold at once, the first counts.
    time : float, optional
        How long a path is followed at the most, in the model's unit of time. A path that has
        finished is dropped, so a generous time costs little. By default it is about 1,000 of the
        system's own times, or longer if a pilot run finds that the exits need it.
    paths : int, optional
        The number of independent noise paths. By default it is 10,000, or fewer for a large system;
        one for each start if `x0` is several; and 100 for each cell of a grid.
    omega : sample or Samples, optional
        The noise itself, in place of `paths`: one noise path under which all the starts move, or a
        batch of them.
    resolution : int, optional
        Start from the centres of a grid with so many cells along each side. `x0` must then be a box
        with width in one or two coordinates, which the grid spans. Every cell gets the same noise
        paths. By default there is no grid.
    start : float, optional
        The date of `x0`. The time `t` of the model and of the targets is then the date, and so are
        the times in the result. `time` is still a duration, and `rtol` a share of one.
    whole_error : bool, optional
        Whether to measure the error from the step, by running some paths again at other steps.
        Leaving that out saves up to a quarter of the time, as a rule.
    transient : float, optional
        How long each start moves before the clock and the watch begin, so that it has settled. By
        default not at all. The starts of a grid cannot have one.
    tolerance : float, optional
        The whole error that is wanted of the mean time, or on a grid with several targets of the
        first one's probability. Further paths are drawn until that is met. If it cannot be, as when
        a cocycle's step is too large, a warning says what it would take.
    extrapolate : bool, optional
        Whether to run the same paths at half the step too, and extrapolate the mean time and the
        probabilities to step zero. The single paths of the result are those at half the step.
    inside : callable, optional
        A region, such as ``lambda x: x[0] > -1``. The result is then conditioned on not leaving it
        before a target is reached: the paths that do are left out.

    Returns
    -------
    Passage
        Without `resolution`. ``value`` is the mean time, and ``error`` its whole error.
        ``samples``, shape (paths,), and ``states``, shape (paths, d), hold each path's time and
        place. ``probabilities``, shape (targets,), says how often each target came first, and
        ``survival()`` gives the chance of having reached none against time.
    PassageMap
        With `resolution`. ``probabilities`` holds a grid for each target, and ``mean_time`` the
        grid of the mean times.
    Basins
        With `resolution` and a single `omega`. ``value`` is the grid of the index of the target
        that each cell reaches under that noise, and ``samples`` that of the times.

    Raises
    ------
    TypeError
        If there is a `resolution` and `x0` is not a box.
    ValueError
        If both `omega` and `paths` are given, or a box under a single `omega` has no `resolution`.
        Also if a target is smaller than the noise of one step in two directions, as a tiny disc is.

    Warns
    -----
    AccuracyWarning
        If some paths have reached no target within `time`, so that the mean is a lower bound. Also
        if paths diverge, or if a condition cannot be compiled.

    See Also
    --------
    rds.escape_rate : The long-run rate at which paths leave a region.
    rds.event_times : Every firing of an event, not only the first.

    Notes
    -----
    A path can cross a boundary and return between two steps. Looking only at the ends of the steps
    would bias the times by the square root of the step. So each comparison in a condition is
    crossed with the chance that a Brownian bridge between the step's ends has, and at that bridge's
    mean time. That is exact for a constant drift and diffusion and a flat boundary, and otherwise
    leaves a bias of the order of the step. A path that passes through a target has met it, however
    thin that is.

    References
    ----------
    Gobet, *Weak approximation of killed diffusion using Euler schemes* (2000).

    Examples
    --------
    In this double well, the exact mean time from the bottom at −1 to the barrier at 0 is 18.426.

    >>> import rds
    >>> phi = rds.models.AdditivePitchfork(sigma=0.5).discretize(0.01)
    >>> tipping = rds.first_passage(phi, -1, until=lambda x: x[0] > 0, paths=1000)
    >>> abs(tipping.value - 18.426) < 2 * tipping.error, tipping.unfinished
    (True, 0)

    From the barrier, both wells are equally likely to come first.

    >>> wells = {"left": lambda x: x[0] < -1, "right": lambda x: x[0] > 1}
    >>> rds.first_passage(phi, 0, wells, paths=1000).probabilities.round(1)
    array([0.5, 0.5])
    """
    call = Call("first_passage", phi, x0, given := Options(**options))
    dt = phi.dt if isinstance(phi, Cocycle) else None
    time = 0.0 if given.time is None else duration(given.time, dt)
    grid = None if resolution is None else Cells(x0, phi.space, resolution)
    if grid is not None and given.transient:
        raise ValueError(
            "A grid maps the starts themselves, which a transient would move. Drop it."
        )
    transient = check_time(given.transient or 0, dt, "transient")
    estimator = FirstPassage(
        phi.space, *targets_of(until), time, transient, grid, check_date(start)
    )
    arguments = {"until": until, "resolution": resolution, "start": start}
    if given.omega is None or isinstance(given.omega, Samples) or not isinstance(x0, Box):
        return call.estimate(estimator, **arguments)
    with call.using(1, **arguments) as place:
        return place.keep(_basins(call, estimator))


def targets_of(until: Until, argument: str = "until") -> tuple[tuple[str, ...], list[Condition]]:
    """Return the name and the condition of each target."""
    if isinstance(until, Mapping):
        names, functions = [*map(str, until)], [*until.values()]
    else:
        functions = [*until] if isinstance(until, list | tuple) else [cast("_Function", until)]
        names = [getattr(function, "__name__", "<lambda>") for function in functions]
        if "<lambda>" in names or len(set(names)) < len(names):
            names = [f"target {index}" for index in range(len(names))]
    if not functions:
        raise ValueError(
            f"{argument} is empty. Give at least one target, as in `lambda x: x[0] > 0`."
        )
    return tuple(names), [as_condition(function, argument) for function in functions]


def _basins(call: Call, estimator: FirstPassage) -> Basins:
    """Return the target that each cell reaches under one ω, which is no average."""
    phi, grid, options = call.system, estimator.grid, call.options
    if grid is None:
        raise ValueError(
            "Under one ω, give a box a `resolution` such as 200 for its basins, or pass the starts "
            "themselves."
        )
    if options.tolerance or options.rtol or options.extrapolate or options.inside is not None:
        raise ValueError(
            "Under one ω each cell has one orbit, so there is no average for a tolerance, "
            "`extrapolate` or `inside`. Pass a cocycle without them, and make a region's outside a "
            "target of its own."
        )
    estimator.check_size(1)
    paths = Paths.of(cast("Cocycle", phi), grid.centres()[0], 1, options.seed, options.omega)
    estimator = estimator.on(paths)
    if not estimator.time:
        estimator = estimator.timed(scales_of(estimator, paths), paths)
    exits, step = estimator.exits(paths, None), estimator.step(paths)
    estimator.check_resolved(exits)
    changed = 0.0 if step is None else math.nan
    if step is not None and options.whole_error:
        with contextlib.suppress(ArithmeticError, ValueError), errors.collected():
            changed = float(np.mean(estimator.exits(paths, 2 * step).reached != exits.reached))
    date = {} if estimator.start is None else {"start": estimator.start}
    record = provenance(paths.phi, time=estimator.time, **date, **describe_noise(options.omega))
    return Basins(
        exits.reached.reshape(grid.shape).astype(np.float64),
        grid.low,
        grid.high,
        grid.space,
        targets=estimator.targets,
        samples=exits.times.reshape(grid.shape) + (estimator.start or 0),
        step_error=changed,
        provenance=record | announce(divergence_doubts(exits.reached)),
    )
