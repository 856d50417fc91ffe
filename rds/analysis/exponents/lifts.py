"""Lifts: cocycles that also count how far an angle has moved, with its whole turns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.conjugacy import ConjugatedCocycle, TalliedMap
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples
from rds.theory.space import Space, with_turns

#: A circle is followed through so many points, to see how often another angle turns meanwhile.
_POINTS_ON_A_CIRCLE = 128
#: The two sides of the seam of a circle are this share of its period apart.
_SEAM = 1e-9
#: So many paths are tried on both sides of it.
_TRIED_PATHS = 8


class Phase(NamedTuple):
    """An angle in turns. It is a `function` of rows of states, and depends on some `axes` only."""

    function: Callable[[Array], Array]
    axes: Sequence[int]


def lifted(phi: Cocycle, phase: Phase, omega: Samples, x: Array) -> Cocycle | None:
    """Return `phi` with one more coordinate, which adds up the turns that its steps give `phase`.

    Under a conjugacy the phase itself may differ from that by a smooth part. The paths of `omega`
    from `x` are for trials. The result is None if the steps do not tell the turns.
    """
    if isinstance(phi, ConjugatedCocycle):
        h, dim = phi.h, phi.space.dim
        own = Phase(lambda y: phase.function(h.forward_rows(omega[0], y)), range(dim))
        inner = lifted(phi.inner, own, omega, h.inverse_rows(omega, x))
        return inner and ConjugatedCocycle(TalliedMap(h, dim, (0,)), inner, with_turns(phi.space))
    if not (weights := _turns_by_axis(phi.space, phase, x[0])).any():
        return None
    lifts = phi.candidate_lifts(weights)
    if type(phi).start_run is Cocycle.start_run:
        lifts = iter([_LiftOfEvolve(phi, weights)])
    elif phi.step is not None:
        # A scheme adds to the state. Only a map can take whole turns off it, as by x % 1.
        return next(lifts, None)
    return next((lift for lift in lifts if _is_continuous(lift, weights, omega, x)), None)


def _turns_by_axis(space: Space, phase: Phase, x: Array) -> Array:
    """Return the turns of `phase` for a unit of each angle, once round its circle from `x`."""
    weights = np.zeros(space.dim)
    for axis in filter(space.periods.__getitem__, phase.axes):
        circle, period = np.tile(x, (_POINTS_ON_A_CIRCLE, 1)), space.periods[axis]
        circle[:, axis] += period * np.arange(len(circle)) / len(circle)
        with np.errstate(all="ignore"):
            values = phase.function(space.wrap(circle))
        # The moves add up to 0, so the turns are what going the short way round adds to them.
        weights[axis] = np.nan_to_num(np.rint(values - np.roll(values, -1)).sum()) / period
    return weights


def _is_continuous(longer: Cocycle, weights: Array, omega: Samples, x: Array) -> bool:
    """Return whether a lift counts the same turns from both sides of each seam.

    It does not if the step reduces an angle itself, and so takes a whole turn off it.
    """
    omega, x = omega[:_TRIED_PATHS], x[:_TRIED_PATHS]
    starts = np.column_stack([x, np.zeros(len(x))])
    for axis in np.flatnonzero(weights):
        turns = []
        for side in (1, -1):
            start = starts.copy()
            start[:, axis] = side * longer.space.periods[axis] * (1 - _SEAM) / 2
            turns.append(longer(longer.dt or 1, omega, start, diverged="nan")[:, -1])
        if (np.abs(turns[0] - turns[1]) > 1 / 2).any():
            return False
    return True


class _LiftOfEvolve(Cocycle):
    """Counts the moves that a cocycle's own `evolve` returns, before they are wrapped."""

    def __init__(self, inner: Cocycle, weights: Array) -> None:
        self._inner, self._weights, self.dt = inner, weights, inner.dt
        self._space = with_turns(inner.space)

    @property
    def base(self) -> MetricDynamicalSystem:
        return self._inner.base

    @property
    def space(self) -> Space:
        return self._space

    def evolve(self, t: float, omega: Sample, x: Array) -> Array:
        start, turns = x[:, :-1], x[:, -1]
        end = np.asarray(self._inner.evolve(t, omega, start.copy()))
        return np.column_stack([end, turns + ((end - start) * self._weights).sum(axis=1)])
