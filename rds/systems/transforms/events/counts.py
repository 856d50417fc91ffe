"""The cocycles that count and log the events of a compiled one."""

import functools
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing.values import Values
from rds.engine.cocycle import CompiledCocycle
from rds.systems.transforms.outcome import KeptStep, StepOutcome, with_tally
from rds.theory.cocycle import Cocycle, EventLog
from rds.theory.space import Space, space_of


def with_counts(phi: CompiledCocycle, kept: KeptStep, guards: Indices) -> Cocycle:
    """Return `phi`, whose step is `kept`, with counts of how some `guards` fire."""
    return with_tally(phi, kept, _longer(phi.space, 3), functools.partial(_count, guards))


def with_log(phi: CompiledCocycle, kept: KeptStep, guards: Indices, *, places: bool) -> EventLog:
    """Return the same with a log of when in its last step they fired, and of their `places`."""
    event = next(each for each in phi.system.events.values() if guards[0] in each.guards)
    layout = _LogFormat(guards, phi.space.dim, event.chords * places, event.is_noisy and places)
    return EventLog(
        with_tally(phi, kept, _longer(phi.space, sum(layout.sizes)), layout.log), layout.places
    )


class _LogFormat(NamedTuple):
    """What is logged of some `guards`: their shares, and what their places need of the step."""

    guards: Indices
    dim: int
    chords: int
    is_noisy: bool

    @property
    def sizes(self) -> list[int]:
        """Those of the shares, the chords, their numbers, the trial kicks and their weights."""
        count, trials = len(self.guards), 2 * self.is_noisy
        numbers = count * (self.chords > 1)
        return [count, 2 * self.chords * self.dim, numbers, trials * self.dim, trials * count]

    def log(
        self, x: Values, tally: Values, outcome: StepOutcome, t: Values, dt: Values
    ) -> tuple[Values, Values]:
        guards = self.guards
        parts = [np.where(outcome.fired[guards] > 0, outcome.shares[guards], -1.0)]
        if self.chords:
            parts += [outcome.start, outcome.end]
        if self.chords > 1:
            parts += [outcome.later_chords, outcome.chord_numbers[guards]]
        if self.is_noisy and len(weights := outcome.trial_weights):
            parts += [*outcome.trials(), weights[guards], weights[len(outcome.fired) + guards]]
        elif self.is_noisy:
            parts.append(np.zeros(sum(self.sizes[3:])))
        return outcome.following, np.concatenate(parts)

    def places(self, logs: Array, guards: Indices) -> Array:
        count, rows = len(logs), np.arange(len(logs))
        if not self.chords:
            return np.empty((count, 0))
        shares, chords, numbers, trials, weights = np.split(
            logs, np.cumsum(self.sizes)[:-1], axis=1
        )
        number = numbers[rows, guards].astype(np.int64) if self.chords > 1 else 0
        ends = chords.reshape(count, self.chords, 2, self.dim)[rows, number]
        places = ends[:, 0] + shares[rows, guards, None] * (ends[:, 1] - ends[:, 0])
        if self.is_noisy:
            own = weights.reshape(count, 2, len(self.guards))[rows, :, guards]
            places += np.einsum("nk,nkd->nd", own, trials.reshape(count, 2, self.dim))
        return np.asarray(places)


def _longer(space: Space, count: int) -> Space:
    names = [f"(tally {number})" for number in range(count)]
    return space_of([*space.names, *names], [*space.periods, *[0.0] * count])


def _count(
    guards: Indices, x: Values, tally: Values, outcome: StepOutcome, t: Values, dt: Values
) -> tuple[Values, Values]:
    fields = outcome.fired, outcome.unresolved, outcome.late
    sums = [np.sum(field[guards], keepdims=True) for field in fields]
    return outcome.following, tally + np.concatenate(sums)
