"""Runs that nobody asked for, from states, times and noise that a check has made up.

A user's cocycle or observable may fail there in any way, and that must not cost the result. But a
bug in a check must not pass for a clean result either. So a check runs in a `trial`, which forgives
only the failures that `system_may_fail` has marked, around the calls of the system alone.
"""

import contextlib
from collections.abc import Iterator

import attrs
import numpy as np

from rds import errors
from rds._support import progress
from rds._support.checks import Array, Indices
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.runs.diverged import Diverged
from rds.work import resources

#: The seed of the noise paths that are compared with the user's own.
OTHER_SEED = 2**31 - 1
#: The length of a move, where the cocycle suggests none.
_DEFAULT_MOVE = 0.1


class UndefinedError(Exception):
    """The system has failed in a trial."""


@contextlib.contextmanager
def system_may_fail() -> Iterator[None]:
    """Turn any failure inside into an `UndefinedError`. Put only calls of the system here."""
    try:
        yield
    except Exception as error:
        raise UndefinedError from error


@contextlib.contextmanager
def trial() -> Iterator[None]:
    """Run a check in silence, and leave it at the first `UndefinedError`.

    It gets no workers, since it has few paths, and a cluster's failure must not pass for its own.
    """
    here = resources.at(attrs.evolve(resources.current(), executor=None))
    quiet = np.errstate(all="ignore")
    with here, quiet, progress.muted(), errors.collected(), contextlib.suppress(UndefinedError):
        yield


def are_noisy(phi: Cocycle, x: Array, time: float, diverged: Diverged = "raise") -> Truths:
    """Return for each of the states `x` whether two samples of the noise take it to two places."""
    with system_may_fail():
        samples = phi.base.samples(2, OTHER_SEED)
        first, second = (phi(time, omega, x, diverged=diverged) for omega in samples)
    return np.asarray((first != second).any(axis=1))


def replay(phi: Cocycle, omega: Sample, x: Array, times: Array, is_exact: bool) -> Array:
    """Return the states at the start and at each of `times`."""
    # With a tangent vector, a compiled run uses the kind of kernel that the analysis has made.
    frames = np.zeros((1, x.shape[1])) if is_exact else None
    with system_may_fail():
        orbit = phi.start_run(omega, x, frames).record(times)
    return np.concatenate([x[None], orbit])


def shortest_move(phi: Cocycle, run: Run) -> float:
    """Return one step, or a short time if the cocycle has no steps."""
    return phi.dt or phi.step or min(run.state.qr_interval or _DEFAULT_MOVE, _DEFAULT_MOVE)


def spaced(total: int, most: int) -> Indices:
    """Return at most so many of `total` positions, from the first to the last."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(np.int64)


def spaced_paths(rows: int, most: int, members: int) -> Indices:
    """Return the rows of at most so many paths, each of which has one for so many `members`."""
    return (spaced(rows // members, most)[:, None] * members + np.arange(members)).ravel()


def noise_of(omega: Sample, rows: Indices) -> Sample:
    """Return the noise of some rows of a run."""
    return omega[rows] if isinstance(omega, Samples) else omega
