"""The rate of an event."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array, Indices
from rds._support.files import PathLike
from rds.estimation.accumulator import Accumulator
from rds.estimation.accuracy import average_of_system, check_system
from rds.estimation.counting import FIRED, UNRESOLVED, count_until, find_event
from rds.estimation.doubts import Doubt
from rds.estimation.loop import Settings
from rds.estimation.paths import Paths
from rds.estimation.sampling import Sums, Visit
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.time import DefaultTime, elapsed
from rds.theory.traits import KnownEvent
from rds.work.moves import move, pieces
from rds.work.moves.blocks import Output
from rds.work.workplace import working

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

#: From this share of unresolved firings on, they pile up.
_CHATTERING = 0.02


class _Firings(Accumulator):
    """How often some guards of an event fire, on average over those guards."""

    name = "rate"
    unbounded = False
    # A regular train gains or loses one firing at the ends of a segment.
    bounded_part = 1.0

    def __init__(self, event: str, guards: ArrayLike | None, paths: Paths) -> None:
        self.run, self._event = paths.phi.start_run(paths.omega, paths.starts), event
        self._known = find_event(paths.phi, event)
        self.guards = chosen_guards(self._known, guards)
        self._action = functools.partial(_count, paths.phi.with_event_counts(self.guards))
        self._counts = np.zeros(3)

    def settle(self, end: float) -> Sums:
        sums = self.integrate(end)
        self._counts = np.zeros(3)
        return sums

    def integrate(self, end: float) -> Sums:
        length = elapsed(self.run.time, end, self.run.cocycle.dt)
        counts = move.move(self.run, pieces.stops_until(self.run, end), self._action, "count").rows
        self._counts = self._counts + counts.sum(axis=0)
        return Sums(counts[:, [FIRED]] / len(self.guards), length)

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        fired, unresolved = self._counts[[FIRED, UNRESOLVED]]
        if unresolved > _CHATTERING * fired:
            message = (
                f"The event {self._event!r} chatters: {unresolved / fired:.0%} of its rebounds are "
                "shorter than a step. If a smaller step does not help, the true rate is infinite."
            )
            return [Doubt("the event chatters", message)]
        return []


def _count(counting: Cocycle, run: Run, times: Array, first: int) -> Output:
    return Output(count_until(counting, run, float(times[0])))


def chosen_guards(event: KnownEvent, guards: ArrayLike | slice | None) -> Indices:
    """Return the positions, among all of a model's guards, of some of an event's."""
    own = np.asarray(event.guards)
    try:
        chosen = own if guards is None else np.atleast_1d(own[guards])  # type: ignore[index]
    except IndexError:
        chosen = own[:0]
    if not chosen.size or chosen.ndim > 1:
        raise ValueError(
            f"guards must pick some of the event's {len(own):,} guards, by their positions from 0, "
            f"not {guards!r:.80}."
        )
    return chosen


def event_rate(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    event: str,
    *,
    guards: ArrayLike | None = None,
    time: float = DefaultTime(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
    tolerance: float | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
) -> Estimate:
    """Estimate how often an event fires in a unit of time, in the long run.

    This is the number of firings, such as a neuron's spikes or an oscillator's impacts, divided by
    the time, and averaged over independent noise paths.

    Parameters
    ----------
    phi : Cocycle or model
        The system, such as ``model.discretize(dt)``. Or the model itself, together with a
        `tolerance`: the scheme, the step and the times are then chosen to bring the whole error
        under that.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    event : str
        The name of a method of the model that is marked with `rds.event`.
    guards : int or sequence of int, optional
        For an event with an array of guards, such as one for each cell of a network, the positions
        of those to count. By default all.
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

    Returns
    -------
    Estimate
        ``value`` is the rate. For an array of guards it is their mean rate, so for a network that
        of one cell. ``error`` is the whole error, whose parts are ``stderr`` from sampling,
        ``time_error`` from the finite time and ``step_error`` from the scheme. The whole error is
        never less than that of a single firing.

    Raises
    ------
    TypeError
        If `phi` is a model and there is no `tolerance`.
    ValueError
        If the model has no such event, or the event has no such guards. Also if noise drives the
        guard, and neither a reset nor `rearm` keeps it from firing again and again.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the event chatters, with rebounds that are shorter than a step. Also if the paths have
        not mixed, a well was not visited, or `tolerance` is out of reach.

    See Also
    --------
    rds.event : Declares an event in a model.
    rds.event_times : The time and the state of each firing.

    Notes
    -----
    The firings are counted inside the compiled step and are not kept, so the memory does not grow
    with their number.

    Examples
    --------
    Siegert's formula gives the rate 0.408433 for this integrate-and-fire neuron.

    >>> import rds
    >>> phi = rds.models.IntegrateAndFire().discretize(0.01)
    >>> rate = rds.event_rate(phi, 0, "spike", time=200)
    >>> abs(rate.value - 0.408433) < 2 * rate.error < 0.02
    True
    """
    check_system(phi, tolerance)
    settings = Settings(
        time=time, transient=transient, whole_error=whole_error, tolerance=tolerance
    )
    start = functools.partial(_Firings, event, guards)
    call = settings.call(phi, x0, paths, seed, event=event, guards=guards)
    with working(store, executor, "event_rate", call):
        found = average_of_system(start, phi, x0, paths, seed, settings, "Counting")
    if whole_error:
        counter = cast("_Firings", found.accumulator)
        # Paths that coincide are as good as one, whose count is off by up to one firing.
        independent = 1 if found.totals.one_state else paths * len(counter.guards)
        one_firing = 1 / (found.record["time"] * independent)
        found = attrs.evolve(found, sampling_error=np.maximum(found.sampling_error, one_firing))
    name, errors = f"rate of {event}", found.errors_of_one()
    return Estimate(found.value[0], found.stderr[0], name, **errors, provenance=found.conclude())
