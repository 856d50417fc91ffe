"""The cocycles that count and log the events of a compiled one."""

import functools
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing.values import Values
from rds.engine.cocycle import CompiledCocycle
from rds.systems.transforms.outcome import KeptStep, StepOutcome, StepParts, with_parts
from rds.theory.cocycle import Cocycle, EventLog
from rds.theory.state import NamedParts
from rds.theory.traits import EVENT_COUNTS, FIRING_SHARES


def with_counts(phi: CompiledCocycle, kept: KeptStep, guards: Indices) -> Cocycle:
    """Return `phi`, whose step is `kept`, with counts of how some `guards` fire."""
    return with_parts(phi, kept, dict.fromkeys(EVENT_COUNTS, 1), functools.partial(_count, guards))


def _count(
    guards: Indices, x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
) -> tuple[Values, StepParts]:
    fields = zip(EVENT_COUNTS, [outcome.fired, outcome.unresolved, outcome.late], strict=True)
    return outcome.following, {
        name: parts[name] + np.sum(field[guards], keepdims=True) for name, field in fields
    }


def with_log(phi: CompiledCocycle, kept: KeptStep, guards: Indices, *, places: bool) -> EventLog:
    """Return `phi` with a log of when in its last step some `guards` fired, and at what places."""
    event = next(each for each in phi.system.events.values() if guards[0] in each.guards)
    log = _Logger(guards, phi.space.dim, event.chords * places, event.is_noisy and places)
    return EventLog(with_parts(phi, kept, log.sizes, log.rule), [*log.sizes], log.places)


class _Logger(NamedTuple):
    """Logs the shares at which some `guards` fire, and what their places need of the step."""

    guards: Indices
    dim: int
    chords: int
    is_noisy: bool

    @property
    def sizes(self) -> dict[str, int]:
        count, trials = len(self.guards), 2 * self.is_noisy
        sizes = {
            FIRING_SHARES: count,
            "chords": 2 * self.chords * self.dim,
            "chord_numbers": count * (self.chords > 1),
            "trial_kicks": trials * self.dim,
            "trial_weights": trials * count,
        }
        return {name: size for name, size in sizes.items() if size}

    def rule(
        self, x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
    ) -> tuple[Values, StepParts]:
        guards = self.guards
        log = {FIRING_SHARES: np.where(outcome.fired[guards] > 0, outcome.shares[guards], -1.0)}
        if self.chords:
            later = [outcome.later_chords] if self.chords > 1 else []
            log["chords"] = np.concatenate([outcome.start, outcome.end, *later])
        if self.chords > 1:
            log["chord_numbers"] = outcome.chord_numbers[guards]
        if self.is_noisy and len(weights := outcome.trial_weights):
            log["trial_kicks"] = np.concatenate(outcome.trials())
            log["trial_weights"] = weights[np.concatenate([guards, len(outcome.fired) + guards])]
        return outcome.following, {**parts, **log}

    def places(self, log: NamedParts, guards: Indices) -> Array:
        count, rows = len(guards), np.arange(len(guards))
        if not self.chords:
            return np.empty((count, 0))
        number = log["chord_numbers"][rows, guards].astype(np.int64) if self.chords > 1 else 0
        ends = log["chords"].reshape(count, self.chords, 2, self.dim)[rows, number]
        places = ends[:, 0] + log[FIRING_SHARES][rows, guards, None] * (ends[:, 1] - ends[:, 0])
        if self.is_noisy:
            weights = log["trial_weights"].reshape(count, 2, len(self.guards))[rows, :, guards]
            kicks = log["trial_kicks"].reshape(count, 2, self.dim)
            places += np.einsum("nk,nkd->nd", weights, kicks)
        return np.asarray(places)
