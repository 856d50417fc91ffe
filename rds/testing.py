"""Check the laws of a subclass in one line, or write property tests of your own.

Each ``check_`` function tries seeded random cases, and raises `AssertionError` with the law and
the case that broke it. They need nothing else installed. The strategies need Hypothesis.
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.checks import Array
from rds.theory.attractor import RandomAttractor, points_at
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.conjugacy import Conjugacy
from rds.theory.distances import nearest_distances
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.rows import central_differences
from rds.theory.sets import Box, box_about_zero, corners
from rds.theory.space import Space
from rds.theory.time import nearest_time

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

__all__ = [
    "check_attractor",
    "check_cocycle",
    "check_conjugacy",
    "check_shift",
    "samples",
    "states",
    "times",
]


def check_shift(
    base: MetricDynamicalSystem,
    *,
    observable: Callable[[Sample], ArrayLike] | None = None,
    examples: int = 10,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> None:
    """Check that θ₀ = id, θₜ₊ₛ = θₜ ∘ θₛ and θₜ preserves ℙ, and that samples repeat and pickle.

    `observable` turns a sample into numbers to compare. By default they are its values at two
    times if it can be called, else its fields. Times are multiples of ``base.dt``, if there is one.
    """
    from scipy.stats import ks_2samp

    look, theta = observable or _observe, base.shift
    unit, generator = getattr(base, "dt", None) or 0.001, np.random.default_rng(seed)

    def same(law: str, first: Sample, second: Sample, case: str) -> None:
        _require(law, np.asarray(look(first)), np.asarray(look(second)), tolerance, case)

    for index, omega in enumerate(base.samples(checks.whole("examples", examples), seed)):
        s, t = generator.integers(-5000, 5000, 2).tolist()
        case = f"ω={omega!r}, s={s * unit:.15g}, t={t * unit:.15g}"
        same("a seed gives one ω", base.samples(index + 1, seed)[index], omega, case)
        same("ω pickles", pickle.loads(pickle.dumps(omega)), omega, case)
        same("θ₀ω = ω", theta(0, omega), omega, case)
        twice = theta(t * unit, theta(s * unit, omega))
        same("θₜ₊ₛω = θₜθₛω", theta((t + s) * unit, omega), twice, case)
    many = base.samples(600, seed)
    before = np.array([np.ravel(look(omega)) for omega in many[:300]])
    after = np.array([np.ravel(look(omega)) for omega in theta(3701 * unit, many[300:])])
    if (chance := np.min(ks_2samp(before, after).pvalue, initial=1)) < 1e-7:
        raise AssertionError(
            f"The law 'θₜ preserves ℙ' fails for t={3701 * unit:g}: p={chance:.1g}."
        )


def check_cocycle(
    phi: Cocycle,
    *,
    box: Box | None = None,
    time: float = 1,
    examples: int = 10,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> None:
    """Check φ(t + s, ω) = φ(t, θₛω) ∘ φ(s, ω), that points do not interact, and the Jacobian.

    States come from `box`, by default ±2, and times are up to `time` or five steps.
    """
    derivatives = []
    for s, t, omega, x, case in _cases(phi, box, time, examples, seed):
        law, middle = "φ(t + s, ω, x) = φ(t, θₛω, φ(s, ω, x))", phi(s, omega, x)
        parts = phi(t, phi.base.shift(s, omega), middle)
        _require(law, phi(t + s, omega, x), parts, tolerance, case, phi.space)
        law = "a point moves alike alone and in a batch"
        _require(law, phi(s, omega, x[1]), middle[1], tolerance, case, phi.space)
        numeric = central_differences(functools.partial(phi, s, omega), x, phi.space)
        derivatives.append((phi.jacobian(s, omega, x), numeric, case))
    _require_derivatives(derivatives)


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
    """Check `h`'s inverse and Jacobian, and h(θₜω) ∘ φ(t, ω) = ψ(t, ω) ∘ h(ω) if `psi` is given.

    If ψ is computed by another scheme than φ, set `tolerance` from their errors.
    """
    space, derivatives = h.conjugate(phi).space, []
    for _, t, omega, x, case in _cases(phi, box, time, examples, seed):
        y, later = h.forward(omega, x), phi.base.shift(t, omega)
        _require(
            "h⁻¹(ω, h(ω, x)) = x", h.inverse(omega, y), x, min(tolerance, 1e-6), case, phi.space
        )
        if h.deterministic:
            _require("a deterministic h ignores ω", h.forward(later, x), y, 0, case)
        if psi is not None:
            law, moved = "h(θₜω, φ(t, ω, x)) = ψ(t, ω, h(ω, x))", phi(t, omega, x)
            _require(law, h.forward(later, moved), psi(t, omega, y), tolerance, case, space)
        numeric = central_differences(functools.partial(h.forward, omega), x, space)
        derivatives.append((h.jacobian(omega, x), numeric, case))
    _require_derivatives(derivatives)


def check_attractor(
    attractor: RandomAttractor,
    *,
    box: Box | None = None,
    time: float = 50,
    examples: int = 3,
    seed: int = 0,
    tolerance: float = 1e-3,
) -> None:
    """Check that φ(t, ω, A(ω)) = A(θₜω), and that points released from `box` a `time` ago are on A.

    A finite set stands for A, so the mean distance to its nearest point is held to `tolerance`
    plus three times its own spacing.
    """
    phi = attractor.cocycle
    for _, t, omega, x, case in _cases(phi, box, 1, examples, seed, points=100):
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


def samples(base: MetricDynamicalSystem) -> "SearchStrategy[Sample]":
    """Return a Hypothesis strategy for points ω of `base`."""
    from hypothesis import strategies

    return strategies.integers(0, 2**64 - 1).map(base.sample)


def times(phi: Cocycle, longest: float = 1) -> "SearchStrategy[float]":
    """Return a Hypothesis strategy for times at which the laws of `phi` hold to rounding."""
    from hypothesis import strategies

    unit = _unit(phi)
    return strategies.integers(0, int(longest / unit + 1e-9)).map(lambda steps: steps * unit)


def states(space: Space, box: Box | None = None) -> "SearchStrategy[Array]":
    """Return a Hypothesis strategy for single states in `box`, by default ±2."""
    from hypothesis import strategies

    sides = zip(*corners(box or box_about_zero(space, 2), space), strict=True)
    return strategies.tuples(*(strategies.floats(*side) for side in sides)).map(np.array)


def _unit(phi: Cocycle) -> float:
    return phi.dt or phi.step or 0.001


def _cases(
    phi: Cocycle, box: Box | None, time: float, examples: int, seed: int, points: int = 3
) -> Iterator[tuple[float, float, Sample, Array, str]]:
    check_cocycle_type(phi)
    unit, generator = _unit(phi), np.random.default_rng(seed)
    most = max(round(checks.positive("time", time) / unit), 5)
    for omega in phi.base.samples(checks.whole("examples", examples), seed):
        s, t = (generator.integers(1, most + 1, 2) * unit).tolist()
        chosen = box or box_about_zero(phi.space, 2)
        x = chosen.sample(phi.space, points, int(generator.integers(2**32)))
        yield s, t, omega, x, f"ω={omega!r}, s={s:.15g}, t={t:.15g}"


def _observe(omega: Sample) -> ArrayLike:
    if callable(omega):
        return np.asarray(omega(np.array([-1.0, 2.0])))
    if dataclasses.is_dataclass(omega) or attrs.has(type(omega)):
        fields: Any = dataclasses if dataclasses.is_dataclass(omega) else attrs
        omega = fields.astuple(omega)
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


def _require_derivatives(found: list[tuple[Array, Array, str]]) -> None:
    """Differences go wrong across a kink or a jump, so most cases must agree, not all."""
    found.sort(key=lambda each: np.abs(each[0] - each[1]).max() / np.abs(each[1]).max(initial=1))
    exact, numeric, case = found[len(found) // 2]
    _require("the Jacobian is the derivative", exact, numeric, 1e-5, case)
