"""The rate at which paths leave a region."""

import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds._support.files import PathLike
from rds.analysis.conditioning import (
    PATHS,
    TIME,
    Conditioned,
    check_conditioned,
    conditioned_average,
)
from rds.estimation.confined import Inside
from rds.estimation.doubts import Doubt
from rds.estimation.loop import Settings
from rds.estimation.populations import POPULATIONS, Generation
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import leaving
from rds.theory.sets import Box
from rds.theory.time import DefaultTime
from rds.work.workplace import working

#: Fewer escapes than this do not give a rate whose error is normal.
_FEW_ESCAPES = 10


class _Escape(Conditioned):
    """−ln ℙ(no exit yet), and nothing else."""

    name = "escape rate"
    measure = "quasi-stationary"
    wanted = slice(None)

    def integrals(self, generation: Generation) -> tuple[Array, Array]:
        return np.zeros((POPULATIONS, 0)), np.zeros((POPULATIONS, 0))


def escape_rate(
    phi: Cocycle,
    x0: ArrayLike | Box,
    *,
    inside: Inside,
    time: float = DefaultTime(TIME),
    paths: int = PATHS,
    seed: int = 0,
    transient: float | None = None,
    tolerance: float | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
) -> Estimate:
    r"""Estimate the rate at which paths leave a region, in the long run.

    With T for the time at which a path first leaves, the chance that it has not yet left falls
    exponentially, at the rate

    .. math:: \kappa = -\lim_{t \to \infty} \frac{1}{t} \ln P(T > t).

    The survivors settle to the quasi-stationary distribution. From that, T is exponentially
    distributed, with the mean 1/κ.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``. Its noise must be white or a Markov chain,
        since paths are copied.
    x0 : array_like or Box
        Where the paths start: one state for all of them, one for each, or a box from which the
        states are drawn uniformly. All must be inside the region.
    inside : callable
        The region, as a function of one state that returns True or False, such as
        ``lambda x: abs(x[0]) < 1``.
    time : float, optional
        How long the populations are measured after the transient, in the model's unit of time. At a
        step above 0.1 the default is longer: 1,000 steps, up to a time of 1,000.
    paths : int, optional
        The number of paths in all 16 populations together: at least 64, and rounded down to a
        multiple of 16.
    seed : int, optional
        The seed of the noise paths, of starts in a box, and of the choice of paths to copy.
    transient : float, optional
        The burn-in: how long the populations settle before the measurement begins. By default a
        tenth of `time`.
    tolerance : float, optional
        If given, the paths run on beyond `time` until no standard error is larger than this.
    whole_error : bool, optional
        Whether to measure the errors from the finite time and from the step too, which takes
        further runs. If false, ``error`` is the sampling error alone, and the printout says so.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. A call with a longer `time` or a tighter `tolerance` extends the run. By
        default nothing is written.

    Returns
    -------
    Estimate
        ``value`` is the rate κ, in inverse units of time. ``error`` is the whole error, whose parts
        are ``stderr`` from sampling, ``time_error`` from the finite time and ``step_error`` from
        the scheme.

    Raises
    ------
    ValueError
        If a start is not inside, if a whole population leaves within one step, or if the noise does
        not allow paths to be copied. Also if the survivors do not settle in `time`, as when they
        have no quasi-stationary distribution, or if the populations are far too small.

    Warns
    -----
    AccuracyWarning
        If hardly any path left, so that the result is only an upper bound. Also if the populations
        are too small or have not settled, or if steps can cross a gap in the region unseen.

    See Also
    --------
    rds.first_passage : The time and the place of each path's exit.
    rds.stationary_density : With `inside`, the quasi-stationary density.
    rds.lyapunov_spectrum : With `inside`, the exponents of the paths that never leave.

    Notes
    -----
    This is the particle method of Fleming and Viot. The paths form 16 independent populations.
    Every few steps, the paths that have left are replaced by copies of those in their population
    that stayed, so the chance of survival can be followed however small it gets. The spread between
    the populations gives the standard error. The bias of a finite population is measured and taken
    out, and half of it counts towards ``error``. Where survivors stray far from the boundary, the
    bias falls much more slowly, and ``error`` has a bound on all of it.

    References
    ----------
    Del Moral, *Feynman–Kac Formulae* (2004).

    Collet, Martínez and San Martín, *Quasi-Stationary Distributions* (2013).

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW leaves the half-line x > 0 at the rate 1.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.02)
    >>> rate = rds.escape_rate(phi, 1, inside=lambda x: x[0] > 0, time=20, paths=512)
    >>> abs(rate.value - 1) < 2 * rate.error < 0.1
    True
    """
    check_conditioned(phi, leaving(inside))
    settings = Settings(
        time=time, transient=transient, whole_error=whole_error, tolerance=tolerance
    )
    with working(store, None, "escape_rate", settings.call(phi, x0, paths, seed, inside=inside)):
        found = conditioned_average(_Escape, inside, phi, x0, paths, seed, settings)
    rate, doubts = found.value.item() + 0.0, []
    if (escapes := rate * found.record["paths"] * found.record["time"]) < _FEW_ESCAPES:
        message = (
            f"In all, {escapes:.0f} of the paths left the region, so the result is only "
            "an upper bound on the rate. Raise `time` or `paths`."
        )
        doubts.append(Doubt("hardly any path left", message))
    record = found.conclude(*doubts) | {"populations": POPULATIONS}
    stderr = found.stderr.item()
    return Estimate(rate, stderr, _Escape.name, **found.errors_of_one(), provenance=record)
