"""Lifts: cocycles that also count how far an angle has moved, with its whole turns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.errors import DivergenceError
from rds.theory.cocycle import Cocycle
from rds.theory.derived.cocycles import WrappedCocycle
from rds.theory.derived.conjugated import ConjugatedCocycle
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.runs.plain import PlainRun
from rds.theory.space import Space
from rds.theory.state import RunState
from rds.theory.traits import TURNS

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
    """Return `phi` with the part `TURNS`, which adds up the turns that its steps give `phase`.

    Under a conjugacy the phase itself may differ from that by a smooth part. The paths of `omega`
    from `x` are for trials. The result is None if the steps do not tell the turns.
    """
    if isinstance(phi, ConjugatedCocycle):
        h, dim = phi.h, phi.space.dim
        own = Phase(lambda y: phase.function(h.forward_rows(omega[0], y)), range(dim))
        inner = lifted(phi.inner, own, omega, h.inverse_rows(omega, x))
        return None if inner is None else phi.around(inner)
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


def _is_continuous(lift: Cocycle, weights: Array, omega: Samples, x: Array) -> bool:
    """Return whether a lift counts the same turns from both sides of each seam.

    It does not if the step reduces an angle itself, and so takes a whole turn off it.
    """
    omega, x = omega[:_TRIED_PATHS], x[:_TRIED_PATHS]
    for axis in np.flatnonzero(weights).tolist():
        sides = [_turns_from_seam(lift, omega, x, axis, side) for side in (1, -1)]
        if (np.abs(sides[0] - sides[1]) > 1 / 2).any():
            return False
    return True


def _turns_from_seam(lift: Cocycle, omega: Samples, x: Array, axis: int, side: int) -> Array:
    """Return the turns of one step from one `side` of an angle's seam, or NaN where it fails."""
    start = x.copy()
    start[:, axis] = side * lift.space.periods[axis] * (1 - _SEAM) / 2
    run = lift.start_run(omega, start).allow_divergence()
    try:
        run.advance(lift.dt or 1)
    except (DivergenceError, OverflowError):
        return np.full((len(x), 1), np.nan)
    return run.state.parts[TURNS]


class _LiftOfEvolve(WrappedCocycle):
    """Counts the moves that a cocycle's own `evolve` returns, before they are wrapped."""

    def __init__(self, inner: Cocycle, weights: Array) -> None:
        super().__init__(inner)
        self._weights = weights

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return _LiftedRun(self.inner, omega, x, frames, self._weights)


class _LiftedRun(PlainRun):
    def __init__(
        self, phi: Cocycle, omega: Sample, x: Array, frames: Array | None, weights: Array
    ) -> None:
        super().__init__(phi, omega, x, frames)
        self._weights = weights
        self.state = self.state.with_parts(**{TURNS: np.zeros((len(x), 1))})

    def _noting_move(self, state: RunState, moved: Array) -> RunState:
        turns = ((moved - state.states) * self._weights).sum(axis=1, keepdims=True)
        return state.with_parts(**{TURNS: state.parts[TURNS] + turns})
