"""The rate of an event."""

import functools
from collections.abc import Iterator, Sequence
from typing import Self, Unpack

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Indices
from rds.analysis.averages import ErgodicAverage
from rds.analysis.generator import statistics
from rds.diagnostics.mixing import not_mixed, still_drifting
from rds.diagnostics.rare_noise import rare_noise
from rds.estimation.counting import EventCounts, count_in_one_move, count_until, find_event
from rds.estimation.doubts import Doubt
from rds.estimation.driver import Call
from rds.estimation.estimator import RARE, Average, Measurement
from rds.estimation.options import Keywords, Options, with_options
from rds.estimation.paths import Paths
from rds.estimation.series import Moved, Series
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.traits import KnownEvent
from rds.work.moves.blocks import Output, Piece, Span

#: From this share of unresolved firings on, they pile up.
_CHATTERING = 0.02


@attrs.frozen(eq=False)
class _EventRate(ErgodicAverage[Estimate]):
    """How often some `guards` of an `event` fire, on average over those guards."""

    event: str
    guards: ArrayLike | None
    #: The cocycle that counts the firings, and how many guards it counts.
    counter: Cocycle | None = None
    counted: int = 1

    name = "rate"
    checks = not_mixed, still_drifting, rare_noise
    # A regular train gains or loses one firing at the ends of a batch.
    bounded_part = 1.0

    def on(self, paths: Paths) -> Self:
        guards = chosen_guards(find_event(paths.phi, self.event), self.guards)
        return attrs.evolve(self, counter=paths.phi.with_event_counts(guards), counted=len(guards))

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        assert self.counter is not None
        return self._output(count_until(self.counter, run, piece.end))

    def in_one_move(self, run: Run, spans: Sequence[Span]) -> Iterator[Moved] | None:
        assert self.counter is not None
        found = count_in_one_move(self.counter, run, np.array([span.end for span in spans]))
        return None if found is None else (Moved(self._output(own), state) for own, state in found)

    def _output(self, counts: EventCounts) -> Output:
        fired, unresolved, _ = counts
        return Output({"value": fired / self.counted, "fired": fired, "unresolved": unresolved})

    def amended(self, found: Average, series: Series[object]) -> Average:
        if not series.options.whole_error:
            return found
        # Paths that coincide are as good as one, whose count is off by up to one firing.
        independent = 1 if series.totals().one_state else len(series.paths) * self.counted
        one_firing = 1 / (series.size * independent)
        return attrs.evolve(found, sampling_error=np.maximum(found.sampling_error, one_firing))

    def natural_scales(self, found: Average, measurement: Measurement[object]) -> float:
        return RARE / measurement.scales.unit

    def doubts(self, found: Average, series: Series[object]) -> list[Doubt]:
        fired, unresolved = series.notes("fired").sum(), series.notes("unresolved").sum()
        if not unresolved > _CHATTERING * fired:
            return []
        message = (
            f"The event {self.event!r} chatters: {unresolved / fired:.0%} of its rebounds are "
            "shorter than a step. If a smaller step does not help, the true rate is infinite."
        )
        return [Doubt("the event chatters", message)]

    def conclude(self, found: Average, series: Series[object]) -> Estimate:
        return found.estimate(f"rate of {self.event}", found.announced())


def chosen_guards(event: KnownEvent, guards: ArrayLike | slice | None) -> Indices:
    """Return the positions, among all of a model's guards, of some of an event's."""
    return np.asarray(event.guards)[_places(guards, len(event.guards))]


def _places(guards: ArrayLike | slice | None, count: int) -> Indices:
    """Return the positions that `guards` picks among so many."""
    own = np.arange(count)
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


@with_options
def event_rate(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    event: str,
    *,
    guards: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> Estimate:
    """Estimate how often an event fires in a unit of time, in the long run.

    This is the number of firings, such as a neuron's spikes or an oscillator's impacts, divided by
    the time, and averaged over independent noise paths.

    Parameters
    ----------
    event : str
        The name of a method of the model that is marked with `rds.event`.
    guards : int or sequence of int, optional
        For an event with an array of guards, such as one for each cell of a network, the positions
        of those to count. By default all.

    Returns
    -------
    Estimate
        ``value`` is the rate. For an array of guards it is their mean rate, so for a network that
        of one cell. ``error`` is the whole error, whose parts are ``stderr`` from sampling,
        ``time_error`` from the finite time and ``step_error`` from the scheme. The whole error is
        never less than that of a single firing.

    Raises
    ------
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

    With `inside`, this is the rate along the paths that never leave, under the quasi-ergodic
    measure.

    Examples
    --------
    Siegert's formula gives the rate 0.408433 for this integrate-and-fire neuron.

    >>> import rds
    >>> phi = rds.models.IntegrateAndFire().discretize(0.01)
    >>> rate = rds.event_rate(phi, 0, "spike", time=200)
    >>> abs(rate.value - 0.408433) < 2 * rate.error < 0.02
    True
    """
    call = Call("event_rate", phi, x0, Options(**options))
    solver = functools.partial(
        statistics.event_rate, call, event, functools.partial(_places, guards)
    )
    return call.estimate(_EventRate(event, guards), solver, event=event, guards=guards)
