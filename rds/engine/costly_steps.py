"""Say once that the noise of independent paths is costly at their step."""

import weakref
from collections import Counter

from rds.engine.system import CompiledSystem
from rds.engine.tiles import Segment
from rds.errors import warn_caller
from rds.theory.noise import MetricDynamicalSystem

#: So many numbers of costly noise take a second or more.
_LONG_RUN = 2e7
#: How many each system has drawn, by the step's ticks and the advice on it, if it is costly.
_drawn: weakref.WeakKeyDictionary[CompiledSystem, Counter[tuple[int, str | None]]]
_drawn = weakref.WeakKeyDictionary()
_announced: weakref.WeakSet[CompiledSystem] = weakref.WeakSet()


def announce(
    system: CompiledSystem, base: MetricDynamicalSystem, segment: Segment, paths: int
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
