"""A few steps of one state, without the planning that a run does. The bits are the same.

It gives up on anything unusual, and leaves the errors to the run that is then made.
"""

import weakref
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.engine.system import CompiledSystem
from rds.engine.tiles import fill_noise
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.time import SECOND

#: A call is short if it takes at most so many operations, and reads so many numbers a step.
_MOST_OPERATIONS, _MOST_INPUTS = 100_000, 64
#: A caller who follows one path step by step has the noise of so many steps made at once.
_STEPS_AHEAD = 256


class _NoiseAhead(NamedTuple):
    """The noise of some steps of so many `ticks`, along a `path` from the tick `start` on."""

    path: Hashable
    ticks: int
    start: int
    rows: Array


#: The latest noise of each system. Threads share it without a lock, since no entry is changed.
_latest: weakref.WeakKeyDictionary[CompiledSystem, _NoiseAhead] = weakref.WeakKeyDictionary()


def most_steps(system: CompiledSystem) -> int:
    """Return how many steps a short call of `system` may take. That may be none."""
    is_plain = system.carried_noise is None and system.readings is None and not system.parts
    if not is_plain or system.space.walls or system.inputs > _MOST_INPUTS:
        return 0
    kernel = system.kernel
    return _MOST_OPERATIONS // kernel.cost if kernel.is_compiled and not kernel.is_float32 else 0


def moved(
    system: CompiledSystem,
    base: MetricDynamicalSystem,
    omega: Sample,
    x: Array,
    ticks: int,
    dt: float,
    steps: int,
) -> Array | None:
    """Return the state `x`, of shape (1, d), after some `steps`, or None if it diverges."""
    ensemble = system.kernel.load(x, np.empty((1, 0, x.shape[1])), 1)
    start = base.clock_ticks(omega)
    ensemble.advance(_noise(system, base, omega, start, ticks, steps), dt)
    states = ensemble.states()
    time = start / SECOND
    return states if system.check.visit_ends(x, states, time, time + steps * dt) else None


def _noise(
    system: CompiledSystem,
    base: MetricDynamicalSystem,
    omega: Sample,
    start: int,
    ticks: int,
    steps: int,
) -> Array:
    path, count = base.path_key(omega), steps
    latest = _latest.get(system)
    if path is not None and latest is not None and latest.path == path and latest.ticks == ticks:
        first, rest = divmod(start - latest.start, ticks)
        if rest == 0 and 0 <= first <= len(latest.rows):
            if first + steps <= len(latest.rows):
                return latest.rows[first : first + steps]
            count = max(steps, _STEPS_AHEAD)
    rows = np.empty((count, system.inputs, 1))
    fill_noise(system, base.noise_reader(omega, 1), start, ticks, rows)
    _latest[system] = _NoiseAhead(path, ticks, start, rows)
    return rows[:steps]
