"""How results depend on the step of a scheme."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array
from rds.analysis.exponents.spectrum import lyapunov_spectrum
from rds.diagnostics.tails import tail_doubts
from rds.estimation.doubts import announce
from rds.estimation.paths import Paths, visit
from rds.estimation.sampling import mean_and_error
from rds.results.curves import Bias, Convergence, Moments
from rds.results.estimates import Estimate, Spectrum
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.noise import reference_step
from rds.theory.sets import Box
from rds.theory.time import check_times, duration
from rds.work.families.analyses import for_each_member

#: The shape of a tail from which on a mean over a thousand paths or so cannot be trusted.
_HEAVY = 0.7
#: The same for an order. The largest errors are on the same paths at each step, and mostly cancel.
_HEAVY_FOR_AN_ORDER = 1.4


def at_steps(phi: Cocycle, steps: ArrayLike, time: float | None) -> tuple[Array, list[Cocycle]]:
    """Return `steps` from the largest down, and `phi` at each, all able to stop at `time`."""
    check_cocycle_type(phi)
    sizes = np.unique(checks.reals("steps", steps))[::-1]
    if not sizes.size:
        raise ValueError("steps is empty. Give at least one step size.")
    cocycles = [phi.with_step(size) for size in sizes.tolist()]
    for each in cocycles if time is not None else ():
        duration(time, each.dt)
    return sizes, cocycles


@for_each_member
def strong_error(
    phi: Cocycle,
    x0: ArrayLike | Box,
    steps: ArrayLike,
    *,
    time: float = 1,
    paths: int = 1000,
    seed: int = 0,
    reference: Cocycle | None = None,
) -> Convergence:
    r"""Measure a scheme's pathwise error at several steps, and fit its strong order.

    With φₕ for the cocycle at the step h, the strong error at time t is the root-mean-square
    distance to a reference under the same noise:

    .. math:: e(h) = \sqrt{E \|\varphi_h(t, \omega, x) - \varphi_\mathrm{ref}(t, \omega, x)\|^2}.

    The order is the power of h with which that falls.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt, scheme)``. Its scheme is run at each of `steps`,
        so its own step does not matter.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    steps : array_like
        The step sizes to try. `time` must be a whole number of each.
    time : float, optional
        The time t at which the states are compared.
    paths : int, optional
        The number of independent noise paths, at least 2. All the steps run on the same ones.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.
    reference : Cocycle, optional
        The exact cocycle, or one with a very fine step. By default it is `phi` at a hundredth of
        the smallest step, as far as the noise resolves that, and in float64.

    Returns
    -------
    Convergence
        ``x`` holds the steps from the largest down, and ``value`` and ``stderr`` the error at each
        with its standard error. ``order`` and ``order_stderr`` are the fitted order and its
        standard error, or NaN if there is one step or an error is zero.

    Raises
    ------
    ValueError
        If `time` is not a whole number of each step.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the squared errors have tails so heavy that their mean cannot be trusted.

    See Also
    --------
    rds.exponent_bias : The error of the top exponent against the step.
    rds.step_convergence : The error of an attractor against the step.

    Notes
    -----
    The order is the least-squares slope of ln e against ln h. Its standard error is by the
    jackknife over the paths, and does not include the bend of the curve at large steps.

    References
    ----------
    Kloeden and Platen, *Numerical Solution of Stochastic Differential Equations*.

    Examples
    --------
    Under additive noise Euler's scheme has the strong order 1.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.1, "euler")
    >>> found = rds.strong_error(phi, 1, steps=[0.1, 0.05, 0.02], paths=200)
    >>> print(f"{found.order:.1f}")
    1.0
    """
    sizes, cocycles = at_steps(phi, steps, time)
    launched = Paths.of(phi, x0, checks.whole("paths", paths, least=2), seed)
    omega, starts = launched.omega, launched.starts
    checks.fits_in_memory(
        f"{len(starts):,} paths at {len(sizes)} steps",
        (len(sizes) + 1) * (3 * starts.size + 2 * len(starts)),
        "Use fewer paths.",
    )
    if reference is not None and not callable(reference):
        raise TypeError(
            f"reference must be a cocycle, not {reference!r:.80}. For a finer step, pass "
            "phi.with_step(step)."
        )
    reference = reference or launched.phi.with_step(reference_step(phi.base, sizes[-1], 100))
    with progress.Task("Strong error", (len(sizes) + 1) * len(starts) * time):
        exact = reference(time, omega, starts)
        ends = [each(time, omega, starts) for each in cocycles]
    squares = phi.space.distance(ends, exact).T ** 2
    mean, error = mean_and_error(squares)
    order = spread = np.nan
    if len(sizes) > 1 and ((squares > 0).sum(axis=0) > 1).all():
        others = np.vstack([mean, (squares.sum(axis=0) - squares) / (len(starts) - 1)])
        order, *left_out = np.polyfit(np.log(sizes), np.log(others.T) / 2, 1)[0]
        spread = np.std(left_out) * np.sqrt(len(starts) - 1)
    root = np.sqrt(mean)
    record = launched.record(time=time, reference=repr(reference))
    doubts = [
        doubt
        for each in squares.T
        for doubt in tail_doubts(each, "the squared error", _HEAVY_FOR_AN_ORDER)
    ]
    record |= announce(doubts)
    stderr = error / (2 * np.where(root > 0, root, 1))
    return Convergence(
        sizes, root, stderr, "step", "strong error", order, spread, provenance=record
    )


@for_each_member
def exponent_bias(
    phi: Cocycle,
    x0: ArrayLike | Box,
    steps: ArrayLike,
    exact: float | Estimate | Spectrum,
    *,
    time: float | None = None,
    **options: Any,
) -> Bias:
    """Measure how far a scheme's top Lyapunov exponent is from the true one, at several steps.

    The bias at the step h is λ₁(h) − `exact`. This fits the power of h with which it falls, and
    tells at which steps the exponent keeps its sign, so that the scheme is stable if and only if
    the equation is.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt, scheme)``. Its scheme is run at each of `steps`,
        so its own step does not matter.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    steps : array_like
        The step sizes to try.
    exact : float, Estimate or Spectrum
        The top exponent of the equation itself. If it has a standard error, that counts towards the
        bias's. If you do not know it, use `lyapunov_spectrum` with ``extrapolate=True`` instead.
    time : float, optional
        How long each path is measured after the transient. If given, it must be a whole number of
        each step. By default 1,000.
    **options
        Further arguments of `lyapunov_spectrum`, such as `paths`, `seed`, `transient` and `across`,
        but not `count`. Here `whole_error` is false by default.

    Returns
    -------
    Bias
        ``x`` holds the steps from the largest down, ``value`` and ``stderr`` the bias at each with
        its standard error, and ``sign_preserved`` whether the sign is clearly that of `exact`.
        ``order`` and ``order_stderr`` are the fitted power and its standard error, or NaN if the
        bias cannot be told from zero at two steps.

    Raises
    ------
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If an exponent is in doubt, as when the paths have not mixed.

    See Also
    --------
    rds.lyapunov_spectrum : Estimates the step's error without an exact value.
    rds.strong_error : The pathwise error against the step.

    Notes
    -----
    The order is a weighted fit on logarithmic axes, to the steps at which the bias is over two
    standard errors. It treats the errors at different steps as independent.

    Examples
    --------
    For dX = −X dt + dW the exponent is −1, and that of Euler's scheme is ln(1 − h)/h. So the bias
    is about −h/2.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.1, "euler")
    >>> bias = rds.exponent_bias(phi, 0, steps=[0.04, 0.02, 0.01], exact=-1, time=10)
    >>> bias.value.round(3)
    array([-0.021, -0.01 , -0.005])
    >>> print(f"{bias.order:.1f}", bias.sign_preserved.all())
    1.0 True
    """
    sizes, cocycles = at_steps(phi, steps, time)
    limit = checks.real("exact", np.ravel(getattr(exact, "value", exact))[0])
    # The step's error is what is measured here.
    options.setdefault("whole_error", False)
    if options.pop("count", 1) != 1:
        raise ValueError("This measures the bias of the top exponent only. Leave out `count`.")
    with progress.Task("Bias", float(np.sum(1 / sizes)), manual=True) as task:
        spectra = []
        for size, each in zip(sizes, cocycles, strict=True):
            spectra.append(lyapunov_spectrum(each, x0, time=time, count=1, **options))
            task.add(1 / size)
    bias = np.array([each.value[0] for each in spectra]) - limit
    stderr = np.hypot(
        [each.stderr[0] for each in spectra], np.ravel(getattr(exact, "stderr", 0))[0]
    )
    order = spread = np.nan
    if (clear := np.abs(bias) > 2 * stderr).sum() > 1:
        weights = np.abs(bias[clear]) / np.maximum(stderr[clear], 1e-6 * np.abs(bias[clear]))
        logs = np.log(sizes[clear]), np.log(np.abs(bias[clear]))
        fit, covariance = np.polyfit(*logs, 1, w=weights, cov="unscaled")
        order, spread = fit[0], np.sqrt(covariance[0, 0])
    record = {**spectra[0].provenance, "dt": None, "step": None}
    return Bias(sizes, bias, stderr, "step", "bias", order, spread, limit, provenance=record)


@for_each_member
def second_moments(
    phi: Cocycle, x0: ArrayLike | Box, times: ArrayLike, *, paths: int = 1000, seed: int = 0
) -> Moments:
    """Measure the mean square of the state against time, and count the paths that diverge.

    This is E‖φ(t, ω, x0)‖², the mean over noise paths of the sum of the squared coordinates. It
    tests a scheme's stability: if the equation keeps it bounded, so does a scheme that is stable at
    its step. A path that diverges is counted, and raises no error.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    times : array_like
        The times at which to measure: from 0 on, in rising order and in whole steps.
    paths : int, optional
        The number of independent noise paths. The standard error comes from their spread.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.

    Returns
    -------
    Moments
        ``x`` holds the times, and ``value`` and ``stderr`` the mean square at each with its
        standard error. ``diverged`` is the share of the paths that have become infinite or NaN by
        each time. Once one has, the mean is infinite.

    Warns
    -----
    AccuracyWarning
        If the squares have tails so heavy that their mean cannot be trusted.

    See Also
    --------
    rds.stationary_mean : The long-run mean of any function of the state.
    rds.moment_exponent : The growth rate of the moments of a perturbation.

    Examples
    --------
    From 0, the Ornstein–Uhlenbeck process has the mean square (1 − exp(−2t))/2. That is 0.2 at
    t = 0.25, and tends to 0.5.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> moments = rds.second_moments(phi, 0, times=[0, 0.25, 5], paths=4000)
    >>> moments.value.round(1)
    array([0. , 0.2, 0.5])
    >>> moments.diverged
    array([0., 0., 0.])
    """
    launched = Paths.of(phi, x0, paths, seed)
    times = check_times(times, phi.dt)
    floats = 3 * (launched.starts.size + len(launched))
    checks.fits_in_memory(f"{len(launched):,} paths", floats, "Use fewer.")
    rows, doubts = [], []
    run = launched.phi.start_run(launched.omega, launched.starts).allow_divergence()
    with np.errstate(all="ignore"), visit(run, times, "Moments") as orbit:
        for states in orbit:
            lost = ~np.isfinite(states).all(axis=1)
            squares = np.where(lost, np.inf, np.square(states).sum(axis=1))
            rows.append((*mean_and_error(squares), lost.mean()))
            doubts += tail_doubts(squares, "the squared norm", _HEAVY)
    value, stderr, diverged = np.transpose(rows)
    record = launched.record() | announce(doubts)
    return Moments(times, value, stderr, "time", "second moment", diverged, provenance=record)
