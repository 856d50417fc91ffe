"""What a run says once: that its noise is costly at its step, or that it leaves recorded data."""

import weakref
from collections import Counter

from rds.compiler.kernels.backend import Readings
from rds.engine.system import CompiledSystem
from rds.engine.tiles import EqualSteps
from rds.errors import warn_caller
from rds.theory.noise import MetricDynamicalSystem

#: So many numbers of costly noise take a second or more.
_LONG_RUN = 2e7
#: How many each system has drawn, by the step's ticks and the advice on it, if it is costly.
_drawn: weakref.WeakKeyDictionary[CompiledSystem, Counter[tuple[int, str | None]]]
_drawn = weakref.WeakKeyDictionary()
_announced: weakref.WeakSet[CompiledSystem] = weakref.WeakSet()

_BEFORE_A_RECORD = (
    "This run starts before the recorded data that the model reads, as a long pullback does. There "
    "it gets what NumPy or SciPy make up: the first value, an extrapolation, or the record's end. "
    "Pull back less far, or from a later ω = base.shift(t, omega), or extend the record."
)
_OUTSIDE_A_RECORD = (
    "This run {} the recorded data that the model reads. There it gets what NumPy or SciPy make "
    "up: the nearest value, or an extrapolation. {} If you mean to go beyond the record, say what "
    "holds there, with `left=` and `right=` of np.interp, or read it at np.clip(t, first, last)."
)
_STARTS_OUTSIDE = _OUTSIDE_A_RECORD.format(
    "starts outside",
    "The time of a new sample is 0, so subtract the record's first time from its times, or start "
    "from ω = base.shift(first, omega).",
)
_LEAVES = _OUTSIDE_A_RECORD.format(
    "goes beyond the end of",
    "Give a shorter `time`, to which an average adds its transient, or extend the record.",
)


def announce_costly_noise(
    system: CompiledSystem, base: MetricDynamicalSystem, segment: EqualSteps, paths: int
) -> None:
    """Count the noise of a move, and give the notice before the one that makes the run long.

    An analysis also runs at other steps, to measure its error. Advice on those would not suit the
    caller's own step, so only the step that has drawn the most is named.
    """
    # A single step is the end of a flow's move, off its grid.
    if system in _announced or segment.steps == 1:
        return
    advice = base.cheaper_step(segment.start, segment.ticks, segment.steps)
    drawn, step = _drawn.setdefault(system, Counter()), (segment.ticks, advice)
    drawn[step] += paths * segment.steps * system.inputs
    if advice is not None and drawn[step] >= max(_LONG_RUN, *drawn.values()):
        _announced.add(system)
        warn_caller(
            f"At the step {segment.dt:.6g}, most of the time of this run goes into the noise of "
            f"its independent paths, which can be many times cheaper. {advice}",
            UserWarning,
        )


def outside_records(readings: Readings, start: float, time: float) -> str | None:
    """Return the warning for a run from ω's clock `start`, if it is outside the data at `time`."""
    if not time and start and readings.is_before_start(start):
        return _BEFORE_A_RECORD
    if readings.is_made_up(start + time):
        return _LEAVES if time else _STARTS_OUTSIDE
    return None
