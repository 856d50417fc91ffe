"""The noise of short moves, which is made ahead for a caller who goes on along the same paths."""

import weakref
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.engine.segments import EqualSteps
from rds.engine.system import CompiledSystem
from rds.theory.noise import MetricDynamicalSystem, Sample

#: The noise is made ahead for at most so many steps, and so many numbers.
_MOST_STEPS, _MOST_NUMBERS = 256, 2**13
#: It goes so many times further each time, so that a caller who stops soon wastes little.
_GROWTH = 8


class _Made(NamedTuple):
    """The noise of some steps of so many `ticks`, along some `paths` from the tick `start` on."""

    paths: Hashable
    ticks: int
    start: int
    rows: Array


#: The latest noise of each system. Threads share it without a lock, since no entry is changed.
_latest: weakref.WeakKeyDictionary[CompiledSystem, _Made] = weakref.WeakKeyDictionary()


def steps_ahead(system: CompiledSystem, lanes: int) -> int:
    """Return for at most how many steps the noise of so many `lanes` is made at once."""
    return min(_MOST_STEPS, _MOST_NUMBERS // max(system.inputs * lanes, 1))


def noise_of(
    system: CompiledSystem,
    base: MetricDynamicalSystem,
    omega: Sample,
    segment: EqualSteps,
    lanes: int = 1,
) -> Array:
    """Return all that `system` reads in a short `segment`. The result must not be changed."""
    start, ticks, _, steps = segment
    paths, latest = (base.path_key(omega), lanes), _latest.get(system)
    if paths[0] is not None and latest and latest.paths == paths and latest.ticks == ticks:
        first, rest = divmod(start - latest.start, ticks)
        if rest == 0 and 0 <= first <= len(latest.rows):
            if first + steps <= len(latest.rows):
                return latest.rows[first : first + steps]
            more = min(_GROWTH * len(latest.rows), steps_ahead(system, lanes))
            segment = segment._replace(steps=max(steps, more))
    rows = np.empty((segment.steps, system.inputs, lanes))
    segment.fill(system, base.noise_reader(omega, lanes), 0, rows)
    _latest[system] = _Made(paths, ticks, start, rows)
    return rows[:steps]
