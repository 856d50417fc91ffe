"""The rate at which paths leave a region."""

import functools
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from rds.analysis.conditioned import Conditioned
from rds.analysis.generator import statistics
from rds.estimation.driver import Call
from rds.estimation.estimator import Average, Estimator
from rds.estimation.options import Keywords, Options, with_options
from rds.estimation.series import Series, TimeAverage
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.work.moves.blocks import Output, Piece


class _EscapeRate(TimeAverage[Estimate]):
    """No quantity of its own: the escape rate is what every conditioned average ends with."""

    name = "escape rate"

    def conditioned(self, inside: object) -> Estimator[Estimate]:
        return Conditioned(self, inside)

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        run.advance(piece.end)
        return Output({"value": np.zeros((len(run.state.states), 0))})

    def conclude(self, found: Average, series: Series[object]) -> Estimate:
        return found.estimate(self.name, found.announced())


@with_options
def escape_rate(phi: Cocycle | Model, x0: ArrayLike | Box, **options: Unpack[Keywords]) -> Estimate:
    r"""Estimate the rate at which paths leave a region, in the long run.

    With T for the time at which a path first leaves, the chance that it has not yet left falls
    exponentially, at the rate

    .. math:: \kappa = -\lim_{t \to \infty} \frac{1}{t} \ln P(T > t).

    The survivors settle to the quasi-stationary distribution. From that, T is exponentially
    distributed, with the mean 1/κ.

    Parameters
    ----------
    x0 : array_like or Box
        Where the paths start: one state for all of them, one for each, or a box from which the
        states are drawn uniformly. All must be inside the region.
    inside : callable
        The region, as a function of one state that returns True or False, such as
        ``lambda x: abs(x[0]) < 1``. It is required. The noise must be white or a Markov chain,
        since paths are copied.
    time : float, optional
        How long the populations are measured after the transient, in the model's unit of time. By
        default about 100 of the system's own times, and at least 1,000 steps.
    paths : int, optional
        The number of paths in all 16 populations together: at least 64, and rounded down to a
        multiple of 16. By default 4,096.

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
        If the populations are too small or have not settled, or if steps can cross a gap in the
        region unseen.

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
    if options.get("inside") is None:
        raise TypeError("escape_rate needs the region, as in `inside=lambda x: abs(x[0]) < 1`.")
    call = Call("escape_rate", phi, x0, Options(**options))
    return call.estimate(_EscapeRate(), functools.partial(statistics.escape_rate, call))
