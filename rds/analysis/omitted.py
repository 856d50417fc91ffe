"""Clouds that leave out the points that diverge, and count them."""

from typing import Literal, TypeAlias

import numpy as np

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.errors import DivergenceError
from rds.theory.cocycle import Cocycle
from rds.theory.diverged import has_diverged
from rds.theory.noise import Sample
from rds.work import workplace
from rds.work.moves import move

#: What to do about a point of a cloud that becomes infinite or NaN.
Omitted: TypeAlias = Literal["raise", "omit"]


def wants_omission(diverged: object, time: float | None) -> bool:
    """Return whether the argument `diverged` asks for it, of an attractor with that `time`."""
    if not isinstance(diverged, str) or diverged not in ("raise", "omit"):
        raise ValueError(
            f'diverged must be "raise" or "omit", not {diverged!r:.80}. A cloud holds no NaN.'
        )
    if diverged == "omit" and time is None:
        raise ValueError(
            'diverged="omit" needs an attractor with a `time`. The longer the pullback, the more '
            "points diverge, so the cloud may never settle."
        )
    return diverged == "omit"


def survivors(
    phi: Cocycle, time: float, omega: Sample, starts: Array, *, omit: bool
) -> tuple[Array, Array]:
    """Pull back `starts`. Return those that stay finite, and where they arrive.

    One that does not raises a `DivergenceError`, unless it is to be left out by `omit`.
    """
    if not omit:
        return starts, move.pull_back(phi, time, omega, starts)
    run = phi.start_run(phi.base.shift(-time, omega), starts)
    if workplace.current().is_plain or not run.exact_derivative:
        states = phi.pullback(time, omega, starts, diverged="nan")
        kept = ~has_diverged(states)
    else:
        with np.errstate(all="ignore"):
            move.advance_cloud(run.allow_divergence(), time)
            states = run.states
        kept = ~(has_diverged(states) | has_diverged(run.state.states))
    if not kept.any():
        raise DivergenceError(
            f"All {len(starts):,} points diverged in a pullback of time={time:g}. Use a shorter "
            "time, a smaller box or a smaller step."
        )
    return starts[kept], states[kept]


def with_count(record: Record, diverged: int, points: int) -> Record:
    """Return `record` with the number of `points` that `diverged`, in a form that also prints."""
    if not diverged:
        return record | {"diverged": 0}
    cause = f"{diverged:,} of {points:,} points diverged, and are left out"
    earlier = record.get("doubts")
    doubts = [*earlier, cause] if isinstance(earlier, list) else [cause]
    return record | {"diverged": diverged, "doubts": doubts}
