"""The laws of the four definitions, tried on seeded random cases."""

import dataclasses
import functools
import operator
import pickle
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.differences import check_jacobians_fit, one_sided_along, one_sided_differences
from rds.testing.cases import MOST_AXES, POINTS, UNIT, seeded_cases
from rds.theory.attractor import RandomAttractor, cocycle_of, points_at
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.conjugacy import Conjugacy
from rds.theory.noise import MetricDynamicalSystem, Sample, factors_of
from rds.theory.numerics.channels import OwnSignal, signal_names
from rds.theory.numerics.neighbours import nearest_distances
from rds.theory.sets import Box
from rds.theory.space import Space, clipped
from rds.theory.time import nearest_time

#: The relative errors that are allowed in differences, and in a round trip through a conjugacy.
_DERIVATIVE_TOLERANCE, _INVERSE_TOLERANCE = 1e-5, 1e-6
#: A time that stands for t → 0, and how far a state may move in it, as noise moves it by √t.
_MOMENT, _MOVE_IN_A_MOMENT = 1e-14, 1e-3
#: The shift is tried over up to so many steps. Its law is compared on so many samples a side,
#: after an odd number of steps, and fails below this p-value.
_LONGEST_SHIFT, _LAW_SAMPLES, _LAW_SHIFT, _LAW_LEVEL = 5000, 300, 3701, 1e-7
#: A signal is read so many steps from a time, and so many samples show whether it has a memory.
_LAGS, _WHITE_SAMPLES = np.array([1, 2, 8, 64, 512]), 2000
#: How many states a case has for the derivative, which may fail in few places.
_DERIVATIVE_POINTS = 24
#: Beyond `MOST_AXES` coordinates, the derivative is tried along so many random vectors only.
_VECTORS = 2


def check_shift(
    base: MetricDynamicalSystem,
    *,
    observable: Callable[[Sample], ArrayLike] | None = None,
    examples: int = 10,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> None:
    """Check that a noise obeys the laws of a metric dynamical system.

    Use it to test a subclass of `MetricDynamicalSystem`. It tries these laws on seeded random
    cases, and returns nothing if they hold:

    - A shift by 0 changes nothing: θ₀ω = ω.
    - Shifts add, forwards and backwards in time: θₜ₊ₛω = θₜθₛω.
    - A shift preserves the distribution of ω.
    - The same seed gives the same ω, and pickling does not change it.
    - Its ``value`` or ``path`` depends on ω and the time alone, and follows the shift:
      z(θₛω, t) = z(ω, s + t). For a path, that holds for the increments.
    - If it declares itself ``white``, the noise after time 0 is independent of that before.

    Parameters
    ----------
    base : MetricDynamicalSystem
        The noise to check. The times are multiples of ``base.dt``, if it has one.
    observable : callable, optional
        A function that turns a sample ω into the numbers by which samples are compared. By default
        those are its values at two times if it can be called, and else its fields.
    examples : int, optional
        How many random cases to try.
    seed : int, optional
        The seed of the cases.
    tolerance : float, optional
        The largest difference that is allowed between the two sides of a law. For numbers larger
        than 1 it is relative to the largest.

    Raises
    ------
    AssertionError
        If a law fails. The message names the law and the case.
    TypeError
        If the samples cannot be turned into numbers without an `observable`. A white base needs
        one unless it has a ``value`` or a ``path``, or its samples can be called.

    See Also
    --------
    rds.MetricDynamicalSystem : The class whose laws these are.
    rds.testing.check_cocycle : The laws of a system that the noise drives.

    Notes
    -----
    The distribution is checked by a Kolmogorov–Smirnov test of each number, between 300 samples and
    300 shifted ones. It fails at a p-value below 10⁻⁷, so it finds only gross faults. Independence
    is tested at the same level on 2,000 samples, which show a correlation from about 0.15 on. An
    `observable` may read both past and future, so it shows only a memory of thousands of steps.

    Examples
    --------
    A rotation of the circle, from a uniformly distributed phase, obeys the laws.

    >>> import numpy as np
    >>> import rds
    >>> class Rotation(rds.MetricDynamicalSystem):
    ...     def draw(self, seed, index):
    ...         return np.random.default_rng([seed, index]).uniform(0, 2 * np.pi)
    ...
    ...     def translate(self, t, omega):
    ...         return (omega + t) % (2 * np.pi)
    >>> rds.testing.check_shift(Rotation())
    """
    checks.instance(base, MetricDynamicalSystem, "phi.base")
    import cloudpickle
    from scipy.stats import ks_2samp

    look, theta = observable or _observe, base.shift
    unit, generator = getattr(base, "dt", None) or UNIT, np.random.default_rng(seed)

    def same(law: str, first: Sample, second: Sample, case: str) -> None:
        _require(law, np.asarray(look(first)), np.asarray(look(second)), tolerance, case)

    for index, omega in enumerate(base.samples(checks.whole("examples", examples), seed)):
        s, t = generator.integers(-_LONGEST_SHIFT, _LONGEST_SHIFT, 2).tolist()
        case = f"ω={omega!r}, s={s * unit:.15g}, t={t * unit:.15g}"
        same("a seed gives one ω", base.samples(index + 1, seed)[index], omega, case)
        # Samples travel to workers in this way, together with any class that cannot be imported.
        same("ω pickles", pickle.loads(cloudpickle.dumps(omega)), omega, case)
        same("θ₀ω = ω", theta(0, omega), omega, case)
        twice = theta(t * unit, theta(s * unit, omega))
        same("θₜ₊ₛω = θₜθₛω", theta((t + s) * unit, omega), twice, case)
        for factor in filter(signal_names, factors_of(base)):
            own = omega if factor is base else factor.draw(seed, index)
            _require_signal(factor, own, s * unit, unit, tolerance, case)
    many = base.samples(2 * _LAW_SAMPLES, seed)
    before = np.array([np.ravel(look(omega)) for omega in many[:_LAW_SAMPLES]])
    after = np.array(
        [np.ravel(look(omega)) for omega in theta(_LAW_SHIFT * unit, many[_LAW_SAMPLES:])]
    )
    if (chance := np.min(ks_2samp(before, after, method="asymp").pvalue, initial=1)) < _LAW_LEVEL:
        raise AssertionError(
            f"The law 'θₜ preserves ℙ' fails for t={_LAW_SHIFT * unit:g}: p={chance:.1g}."
        )
    if base.white:
        _require_white(base, observable, unit, seed)


def check_cocycle(
    phi: Cocycle,
    *,
    box: Box | None = None,
    time: float = 1,
    examples: int = 10,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> None:
    """Check that a system obeys the laws of a cocycle, and that its derivative is right.

    Use it to test a subclass of `Cocycle`, or the cocycle of a model. It tries these laws on seeded
    random cases, and returns nothing if they hold:

    - Nothing moves in no time: φ(0, ω, x) = x.
    - The cocycle property: φ(t + s, ω, x) = φ(t, θₛω, φ(s, ω, x)).
    - A point moves in the same way alone and in a batch.
    - A `Run` goes on correctly from its pickled state.
    - The Jacobian agrees with finite differences.

    Parameters
    ----------
    phi : Cocycle
        The system to check. One in float32 is checked in float64.
    box : Box, optional
        Where the states are drawn from. By default from −2 to 2 in each coordinate, all the way
        round each angle, and within any walls.
    time : float, optional
        The largest of the times s and t. If five steps are longer, it is five steps.
    examples : int, optional
        How many random cases to try.
    seed : int, optional
        The seed of the cases.
    tolerance : float, optional
        The largest difference that is allowed between the two sides of a law. For states larger
        than 1 it is relative to the largest coordinate. It does not apply to the Jacobian.

    Raises
    ------
    AssertionError
        If a law fails. The message names the law and the case.

    See Also
    --------
    rds.Cocycle : The class whose laws these are.
    rds.testing.check_shift : The laws of the noise.
    rds.testing.times : A strategy for property tests of your own.

    Notes
    -----
    The Jacobian must match central differences at every state that is tried, to a relative 10⁻⁵
    plus the amount by which the differences from the two sides disagree. So a kink does not fail
    the check. Beyond 64 coordinates, it is tried along random vectors only. What the jumps of a
    drift add to it is left out, since no difference of steps sees that.

    Examples
    --------
    >>> import rds
    >>> rds.testing.check_cocycle(rds.models.OrnsteinUhlenbeck().discretize(0.05))

    The map x ↦ x/(1 + t) is no cocycle, since two short moves do not make one long one.

    >>> class Wrong(rds.Cocycle):
    ...     base, space = rds.WienerShift(), rds.Space("x")
    ...
    ...     def evolve(self, t, omega, x):
    ...         return x / (1 + t)
    >>> rds.testing.check_cocycle(Wrong())  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: The law 'φ(t + s, ω, x) = φ(t, θₛω, φ(s, ω, x))' fails by ...
    """
    phi = for_measuring(phi)
    slopes = phi.without_saltation()
    for s, t, omega, many, case in seeded_cases(phi, box, time, examples, seed, _DERIVATIVE_POINTS):
        x = many[:POINTS]
        law, middle = "φ(t + s, ω, x) = φ(t, θₛω, φ(s, ω, x))", phi(s, omega, x)
        whole, parts = phi(t + s, omega, x), phi(t, phi.base.shift(s, omega), middle)
        _require(law, whole, parts, tolerance, case, phi.space)
        law = "a point moves alike alone and in a batch"
        _require(law, phi(s, omega, x[1]), middle[1], tolerance, case, phi.space)
        _require_identity(phi, omega, x, tolerance, case)
        law = "a run goes on from its state"
        _require(law, _resumed(phi, s, t, omega, x), whole, tolerance, case, phi.space)
        vectors = _random_vectors(many)
        frames = np.eye(phi.space.dim) if vectors is None else vectors
        run = slopes.start_run(omega, many, frames).allow_divergence()
        run.advance(s)
        move = functools.partial(_lenient, phi, s, omega)
        _require_derivative(run.frames.mT, move, many, vectors, phi.space, case)


def check_conjugacy(
    h: Conjugacy,
    phi: Cocycle,
    psi: Cocycle | None = None,
    *,
    box: Box | None = None,
    time: float = 1,
    examples: int = 10,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> None:
    """Check a random change of coordinates, and that it turns one cocycle into another.

    Use it to test a subclass of `Conjugacy`. It tries these laws on seeded random cases, and
    returns nothing if they hold:

    - The inverse undoes it: h⁻¹(ω, h(ω, x)) = x.
    - Its Jacobian agrees with finite differences.
    - If it declares itself ``deterministic``, it ignores ω.
    - If `psi` is given, it turns φ into ψ: h(θₜω, φ(t, ω, x)) = ψ(t, ω, h(ω, x)).

    Parameters
    ----------
    h : Conjugacy
        The change of coordinates to check.
    phi : Cocycle
        The system in the old coordinates. It supplies the noise and the space.
    psi : Cocycle, optional
        The system in the new coordinates, as derived by other means. By default the last law is not
        tried.
    box : Box, optional
        Where the states are drawn from, in the old coordinates. By default from −2 to 2 in each,
        all the way round each angle, and within any walls.
    time : float, optional
        The largest time t. If five steps are longer, it is five steps.
    examples : int, optional
        How many random cases to try.
    seed : int, optional
        The seed of the cases.
    tolerance : float, optional
        The largest difference that is allowed between the two sides of a law. For states larger
        than 1 it is relative to the largest coordinate. If ψ is computed by another scheme than φ,
        set it from their errors. The inverse is held to 10⁻⁶ even then, and the Jacobian always to
        10⁻⁵.

    Raises
    ------
    AssertionError
        If a law fails. The message names the law and the case.

    See Also
    --------
    rds.Conjugacy : The class whose laws these are.
    rds.testing.check_cocycle : The laws of each of the two systems.

    Examples
    --------
    Doubling the state of an Ornstein–Uhlenbeck process doubles the strength of its noise.

    >>> import rds
    >>> class Double(rds.Conjugacy):
    ...     def forward(self, omega, x):
    ...         return 2 * x
    ...
    ...     def inverse(self, omega, y):
    ...         return y / 2
    >>> phi = rds.models.OrnsteinUhlenbeck(sigma=1).discretize(0.05)
    >>> psi = rds.models.OrnsteinUhlenbeck(sigma=2).discretize(0.05)
    >>> rds.testing.check_conjugacy(Double(), phi, psi)
    """
    checks.instance(h, Conjugacy, "model.ou_conjugacy()")
    phi, psi = for_measuring(phi), None if psi is None else for_measuring(psi)
    space = h.conjugate(phi).space
    for _, t, omega, many, case in seeded_cases(phi, box, time, examples, seed, _DERIVATIVE_POINTS):
        x = many[:POINTS]
        y, later = h.forward(omega, x), phi.base.shift(t, omega)
        _require(
            "h⁻¹(ω, h(ω, x)) = x",
            h.inverse(omega, y),
            x,
            min(tolerance, _INVERSE_TOLERANCE),
            case,
            phi.space,
        )
        if h.deterministic:
            _require("a deterministic h ignores ω", h.forward(later, x), y, 0, case)
        if psi is not None:
            law, moved = "h(θₜω, φ(t, ω, x)) = ψ(t, ω, h(ω, x))", phi(t, omega, x)
            _require(law, h.forward(later, moved), psi(t, omega, y), tolerance, case, space)
        vectors, formulas = _random_vectors(many), h.for_runs()
        if vectors is not None and type(h).jacobian is Conjugacy.jacobian:
            # That would hold differences to differences, at the price of a large matrix.
            continue
        check_jacobians_fit(len(many), space.dim)
        with np.errstate(all="ignore"):
            exact = formulas.jacobian_rows(omega, many)
            exact = exact if vectors is None else exact @ vectors.mT
        forward = functools.partial(formulas.forward_rows, omega)
        forward = functools.partial(_between_walls, forward, phi.space)
        _require_derivative(exact, forward, many, vectors, space, case)


def check_attractor(
    attractor: RandomAttractor,
    *,
    box: Box | None = None,
    time: float = 50,
    examples: int = 3,
    seed: int = 0,
    tolerance: float = 1e-3,
) -> None:
    """Check that a random set is invariant, and that it attracts from the past.

    Use it to test a subclass of `RandomAttractor`. It tries these laws on seeded random cases, and
    returns nothing if they hold:

    - Invariance: φ(t, ω, A(ω)) = A(θₜω), for times t up to 1, or up to five steps if those are
      longer.
    - Attraction: points that were released from `box` a `time` ago now lie on A(ω).

    Parameters
    ----------
    attractor : RandomAttractor
        The attractor to check.
    box : Box, optional
        Where the points that should be attracted are drawn from. By default from −2 to 2 in each
        coordinate, all the way round each angle, and within any walls.
    time : float, optional
        How long ago those points are released. It is rounded to whole steps.
    examples : int, optional
        How many noise paths to try. The attractor is computed twice for each.
    seed : int, optional
        The seed of the cases.
    tolerance : float, optional
        The mean distance to the nearest point of the set that is allowed. A finite set stands for
        A, so if it has twenty points or more, three times its own spacing is allowed besides.

    Raises
    ------
    AssertionError
        If a law fails. The message names the law and the case.

    See Also
    --------
    rds.RandomAttractor : The class whose laws these are.
    rds.invariance_defect : The distances themselves, against time.

    Examples
    --------
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> attractor = rds.PullbackAttractor(phi, rds.Box(-2, 2), points=10, time=20)
    >>> rds.testing.check_attractor(attractor)
    """
    phi = cocycle_of(attractor)
    for _, t, omega, x, case in seeded_cases(phi, box, 1, examples, seed, points=100):
        now, later = (points_at(attractor, each) for each in (omega, phi.base.shift(t, omega)))
        moved, pulled = phi(t, omega, now), phi.pullback(nearest_time(time, phi.dt), omega, x)
        for law, points, target in [
            ("φ(t, ω, A(ω)) ⊂ A(θₜω)", moved, later),
            ("A(θₜω) ⊂ φ(t, ω, A(ω))", later, moved),
            ("A(ω) attracts the box", pulled, now),
        ]:
            gap, floor = nearest_distances(points, target, phi.space).mean(), 0.0
            if len(target) >= 20:
                floor = nearest_distances(target[::2], target[1::2], phi.space).mean()
            if not gap <= tolerance + 3 * floor:
                raise AssertionError(
                    f"The law '{law}' fails for {case}: the mean distance is {gap:.3g}, and the "
                    f"set's own spacing {floor:.3g}."
                )


def _require_signal(
    base: MetricDynamicalSystem, omega: Sample, s: float, unit: float, tolerance: float, case: str
) -> None:
    """Check that the `value` or `path` of a user's base is a function of θₜω."""
    signal, times = OwnSignal.of(base), unit * np.append(0.0, _LAGS)

    def read(omega: Sample, times: Array) -> Array:
        found = signal.at(omega, times)
        return found - found[0] if signal.is_path else found

    name, later = signal.name, read(omega, s + times)
    _require(f"`{name}` is not random, given ω", read(omega, s + times), later, tolerance, case)
    law = f"`{name}` at one time ignores which others are asked for"
    _require(law, read(omega, s + times[::2]), later[::2], tolerance, case)
    law = f"`{name}` follows the shift"
    _require(law, read(base.shift(s, omega), times), later, tolerance, case)


def _require_white(
    base: MetricDynamicalSystem,
    observable: Callable[[Sample], ArrayLike] | None,
    unit: float,
    seed: int,
) -> None:
    """Check that what the noise does before time 0 says nothing of what it does afterwards."""
    from scipy.stats import norm, rankdata

    samples = base.samples(_WHITE_SAMPLES, seed)
    if signal_names(base) or callable(samples[0]):
        read = OwnSignal.of(base).at if signal_names(base) else operator.call
        times = unit * np.concatenate([-_LAGS, [0], _LAGS])
        values = np.reshape(
            [read(omega, times) for omega in samples], (len(samples), len(times), -1)
        )
        before, after = values[:, : len(_LAGS)], values[:, len(_LAGS) : -1]
        # Of a path, and of a noise of unknown kind, only the increments need be independent.
        kinds = base.noise_components() if base.has_components() else None
        is_path = True if kinds is None else np.array([kind.is_path for kind in kinds], dtype=bool)
        seen = np.stack([side - is_path * side[:, :1] for side in (before, after)], axis=1)
    elif observable is not None:
        sides = (base.shift(t * unit, samples) for t in (-_LAW_SHIFT, _LAW_SHIFT))
        seen = np.stack([[np.ravel(observable(omega)) for omega in side] for side in sides], axis=1)
    else:
        raise TypeError(
            f"Cannot test white = True on samples like {samples[0]!r:.80}. Pass an `observable` "
            "that returns the noise near time 0."
        )
    # The first Legendre polynomials of the ranks show a dependence that is no correlation too.
    ranks = 2 * rankdata(seen, axis=0) / len(samples) - 1
    scores = np.polynomial.legendre.legvander(ranks, 3)[..., 1:].reshape(len(samples), 2, -1)
    scores = (scores - scores.mean(axis=0)) * (np.ptp(scores, axis=0) > 0)
    past, future = scores[:, 0], scores[:, 1]
    # Each sum is measured against its own terms, so that rare events do not pass for a memory.
    sums, squares = past.T @ future, past.T**2 @ future**2
    by_chance = np.outer(*np.sum(scores**2, axis=0)) / len(samples)
    limit = norm.isf(_LAW_LEVEL / 2 / max(sums.size, 1))
    if (np.abs(sums) > limit * np.sqrt(np.maximum(squares, by_chance))).any():
        raise AssertionError(
            "The law 'white noise after time 0 is independent of that before' fails. Leave out "
            "white = True, which lets analyses give a path the future of another."
        )


def _observe(omega: Sample) -> ArrayLike:
    if callable(omega):
        return np.asarray(omega(np.array([-1.0, 2.0])))
    if attrs.has(type(omega)):
        omega = attrs.astuple(omega)
    elif dataclasses.is_dataclass(omega) and not isinstance(omega, type):
        omega = dataclasses.astuple(omega)
    try:
        return np.asarray(omega, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"Cannot compare samples like {omega!r:.80}. Pass `observable`.") from None


def _require(
    law: str, left: Array, right: Array, tolerance: float, case: str, space: Space | None = None
) -> None:
    gap = np.abs(left - right if space is None else space.difference(left, right)).max(initial=0)
    if not gap <= tolerance * np.abs(right).max(initial=1):
        raise AssertionError(f"The law '{law}' fails by {gap:.3g} for {case}:\n{left}\n≠\n{right}")


def _require_identity(phi: Cocycle, omega: Sample, x: Array, tolerance: float, case: str) -> None:
    """Check φ(0, ω) = id on the cocycle's own code, which a call with t = 0 never reaches."""
    run = phi.start_run(omega, x)
    run.advance(0)
    _require("φ(0, ω, x) = x", run.states, x, max(tolerance, _INVERSE_TOLERANCE), case, phi.space)
    if phi.dt is None:
        # A projection obeys the cocycle law for all t > 0, and shows only in this limit.
        moment, room = phi(_MOMENT, omega, x), max(tolerance, _MOVE_IN_A_MOMENT)
        _require("φ(t, ω, x) → x as t → 0", moment, x, room, case, phi.space)


def _resumed(phi: Cocycle, s: float, t: float, omega: Sample, x: Array) -> Array:
    """Return φ(t + s, ω, x), from a new run that is given the pickled state at time `s`."""
    first, second = phi.start_run(omega, x), phi.start_run(omega, x)
    first.advance(s)
    second.state = pickle.loads(pickle.dumps(first.state))
    second.advance(t + s)
    return second.states


def _lenient(phi: Cocycle, t: float, omega: Sample, x: Array) -> Array:
    """Return φ(t, ω, x), with NaN for a state that diverges or is beyond a wall."""
    starts = phi.admissible_starts(omega, x)
    run = phi.start_run(omega, starts).allow_divergence()
    run.advance(t)
    return np.where((starts == x).all(axis=1, keepdims=True), run.states, np.nan)


def _between_walls(function: Callable[[Array], Array], space: Space, x: Array) -> Array:
    """Return the values of a `function` on `space`, with NaN for a state beyond a wall."""
    inside = clipped(space, x)
    return np.where((inside == x).all(axis=1, keepdims=True), function(inside), np.nan)


def _random_vectors(x: Array) -> Array | None:
    """Return a few vectors at each row of `x` and of its size, or None if all axes can be tried."""
    count, dim = x.shape
    if dim <= MOST_AXES:
        return None
    weights = np.random.default_rng(0).uniform(-1, 1, (count, _VECTORS, dim))
    return weights * np.maximum(np.abs(x), 1)[:, None]


def _require_derivative(
    exact: Array,
    function: Callable[[Array], Array],
    x: Array,
    vectors: Array | None,
    space: Space,
    case: str,
) -> None:
    """Hold the Jacobian at each row of `x`, or its product with the `vectors`, to differences.

    Those go wrong across a kink or a jump, but by less than their two sides then disagree.
    """
    with np.errstate(all="ignore"):
        if vectors is None:
            ahead, behind = one_sided_differences(function, x, space.difference)
        else:
            ahead, behind = (
                side.mT for side in one_sided_along(function, x, vectors, space.difference)
            )
        numeric = (ahead + behind) / 2
        sizes = np.abs(np.stack([numeric, ahead - behind, exact - numeric])).max(axis=(2, 3))
    size, disagreement, gap = sizes
    allowed = _DERIVATIVE_TOLERANCE * np.maximum(size, 1) + disagreement
    if (wrong := np.isfinite(allowed) & ~(gap <= allowed)).any():
        row = int(np.argmax(wrong))
        raise AssertionError(
            f"The law 'the Jacobian is the derivative' fails by {gap[row]:.3g} for {case}, "
            f"x={x[row]}:\n{exact[row]}\n≠\n{numeric[row]}"
        )
