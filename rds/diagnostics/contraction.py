"""Rough exponents from a few points of a cloud, which tell whether it must collapse, and how soon.

Along a direction whose exponent is tiny, a cloud looks settled long before it is. So the exponents
are measured for ever longer, until each is told from 0 or the time is beyond any pullback's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.blas import factorize
from rds._support.checks import Array
from rds._support.sizes import LARGE
from rds.diagnostics.trials import OTHER_SEED, are_noisy, system_may_fail, trial
from rds.estimation.doubts import Doubt
from rds.estimation.sampling import mean_and_error
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.noise import Sample, refined_step
from rds.theory.numerics.neighbours import Neighbours
from rds.theory.space import Space
from rds.theory.time import divide, nearest_time
from rds.work.moves import move

#: So many points of a cloud are looked at.
LOOKED_AT = 128
#: One point in so many gets a tangent vector, which costs at most about 1% of moving them all.
_ONE_IN, _FEWEST_FOLLOWED = 10_000, 16
#: The time is cut into batches. The first ones only let the vectors turn to the top direction.
_BATCHES, _BURN_IN_BATCHES = 6, 1
#: An exponent is negative if it is so many standard errors below 0, and may be unless it is so
#: many above.
_SURELY_BELOW, _ABOVE = 2.5, 2
#: A growth of less than this over the whole time, as a logarithm, counts as none.
_NO_GROWTH = 0.1
#: The growth in one batch of a vector that a singular derivative has annihilated.
_LEAST_GROWTH = -700.0
#: So many exponents are measured, from the top.
_VECTORS = 4
#: The most steps of a pullback of two coordinates: compiled, and in Python.
_MOST_STEPS, _MOST_PLAIN_STEPS = 2**23, 2**17
#: Exponents are measured for at most this share of that.
_MEASURED_SHARE = 1 / 8
#: The first measurement takes so many times the pullback's time, and each next so many times more.
_FIRST_LENGTH, _LONGER = 16, 4
#: An exponent is told from 0 by so many standard errors. A growth like a power of the time, as
#: under a shear, makes four.
_TOLD = 5
#: Along a neutral direction the growth stays bounded. Its scatter between paths does not rise so
#: many times over two longer measurements, where that of a random walk rises fourfold.
_WANDERING = 2.5
#: A smaller scatter may be that of rounding or of differences.
_LEAST_SCATTER = 1e-3
#: The growth at so many points is compared, in search of a symmetry.
_COMPARED = 16
#: A direction that needs over so many steps is tried at a step so many times finer. If the scheme
#: alone moves it, its exponent then falls to a fifth, and its scatter to under a half.
_SLOW_STEPS, _FINER, _LESS_SCATTER = 2000, 5, 0.6
#: A cloud has collapsed after so many times 1/|λ₁|, and has its shape along another direction
#: after so many times 1/|λ|.
_COLLAPSE, _SHAPE = 14, 5


class Contraction(NamedTuple):
    """The top exponent over a `time`, with its error, and whether noise moves the points at all."""

    exponent: float
    stderr: float
    time: float
    noisy: bool

    @property
    def negative(self) -> bool:
        """Whether nearby points surely meet, so that the sample measure is a few points."""
        return self.exponent < -max(_SURELY_BELOW * self.stderr, _NO_GROWTH / self.time)

    @property
    def perhaps_negative(self) -> bool:
        """Whether noise may yet bring nearby points together.

        Without noise, an exponent that cannot be told from 0 is that of a cycle or a torus.
        """
        lowest = self.exponent - _ABOVE * self.stderr
        return self.negative or (self.noisy and lowest < -_NO_GROWTH / self.time)

    def __str__(self) -> str:
        return f"{self.exponent:.2g} ± {self.stderr:.1g}"


def not_collapsed(time: float, contraction: Contraction) -> Doubt:
    """Return the doubt about a cloud that is still spread out although its exponent is negative."""
    return Doubt(
        "the cloud has not collapsed",
        f"The pullback has not converged by time={time:g}: the top exponent is {contraction}, so "
        "the sample measure is a few points, but the cloud has not collapsed onto them. Pass a "
        "longer `time`.",
    )


def sign_in_doubt(contraction: Contraction) -> Doubt:
    """Return the doubt about a cloud that is spread out, with an exponent that may be negative."""
    return Doubt(
        "the exponent may be negative",
        f"An exponent of the cloud, {contraction}, cannot be told from 0. If it is negative, the "
        "cloud has not converged, and will yet collapse in that direction. Pass a longer `time`.",
    )


class _Stretching(NamedTuple):
    """The growth `rates` of tangent vectors over a `time`, of shape (batches, points, vectors)."""

    rates: Array
    time: float
    noisy: bool
    #: Whether each point had a noise path of its own.
    independent: bool

    def contraction(self, vector: int) -> Contraction:
        """Return the exponent of one of the vectors."""
        rates = self.rates[:, :, vector]
        exponent, stderr = mean_and_error(rates.mean(axis=0))
        if not self.independent:
            # Points under one ω share their fluctuations, which only batches in time show.
            stderr = np.maximum(stderr, mean_and_error(rates.mean(axis=1))[1])
        return Contraction(float(exponent), float(stderr), self.time, self.noisy)


def measure_contraction(
    phi: Cocycle, omega: Sample, cloud: Array, radius: Array, time: float
) -> Contraction | None:
    """Return the top exponent of a few points of `cloud` over `time`, or None if that fails."""
    found = _stretching(phi, omega, cloud, radius, time, 1)
    return None if found is None else found.contraction(0)


def _stretching(
    phi: Cocycle, omega: Sample, cloud: Array, radius: Array, time: float, vectors: int
) -> _Stretching | None:
    """Follow a few points of `cloud` for `time`. Return None if that cannot be done.

    Points within `radius` of another have met already, so the others are preferred.
    """
    with trial():
        return _measure(phi, omega, _loose_points(cloud, phi.space, radius), time, vectors)
    return None


def _loose_points(cloud: Array, space: Space, radius: Array) -> Array:
    points = cloud[:LOOKED_AT]
    tree = Neighbours(points, space).tree
    gaps = np.asarray(tree.query(tree.data, k=2)[0])[:, 1]
    loose = points[gaps > radius.min()]
    count = np.clip(len(cloud) // _ONE_IN, _FEWEST_FOLLOWED, LOOKED_AT)
    return np.resize(loose if len(loose) else points, (count, space.dim))


def _measure(
    phi: Cocycle, omega: Sample, x: Array, time: float, vectors: int
) -> _Stretching | None:
    frames = _random_frames(x, vectors)
    noisy = bool(are_noisy(phi, x[:1], nearest_time(time / _BATCHES, phi.dt))[0])
    ends = divide(time, phi.dt, _BATCHES)
    with system_may_fail():
        run = phi.start_run(omega, x, frames)
        if independent := noisy and run.exact_derivative:
            # Independent paths give a smaller error, and cost little more in a compiled run.
            run = phi.start_run(phi.base.samples(len(x), OTHER_SEED), x, frames)
        growth = np.array([move.stretch(run.allow_divergence(), end) for end in ends.tolist()])
    if phi.space.walls is not None and np.isneginf(growth[:, :, 0]).any():
        # Neighbours have merged at a wall, as they will on any path that lasts long enough.
        return _Stretching(np.full_like(growth, -math.inf), time, noisy, independent)
    growth = np.where(np.isneginf(growth), _LEAST_GROWTH, growth)[_BURN_IN_BATCHES:]
    rates = growth / np.diff(ends, prepend=0)[_BURN_IN_BATCHES:, None, None]
    rates = rates[:, np.isfinite(rates).all(axis=(0, 2))]
    return _Stretching(rates, time, noisy, independent) if min(rates.shape[:2]) > 1 else None


def _growth_under(phi: Cocycle, omega: Sample, x: Array, time: float) -> Array:
    """Return the logarithmic growth along the top direction at each of `x`, under one `omega`."""
    frames, (middle, end) = _random_frames(x, 1), divide(time, phi.dt, 2).tolist()
    with system_may_fail():
        run = phi.start_run(omega, x, frames).allow_divergence()
        # The first half only lets the vectors turn to the top direction.
        move.stretch(run, middle)
        return move.stretch(run, end)[:, 0]


def _random_frames(x: Array, vectors: int) -> Array:
    """Return so many orthonormal vectors at each of the states `x`."""
    drawn = np.random.default_rng(OTHER_SEED).normal(size=(len(x), vectors, x.shape[1]))
    return factorize(drawn)[0]


class Relaxation(NamedTuple):
    """The `top` exponent, the `time` that a cloud needs at least, and the `longest` to afford."""

    top: Contraction
    time: float
    longest: float
    #: Whether the top exponent is negative, so that the cloud must become a few points.
    collapses: bool
    #: An exponent that is not told from 0, although its direction is not neutral.
    undecided: Contraction | None


#: Measures so many exponents of a cocycle on the cloud, over a time.
_Measure: TypeAlias = Callable[[Cocycle, float, int], _Stretching | None]


def relaxation(
    phi: Cocycle, omega: Sample, cloud: Array, radius: Array, time: float
) -> Relaxation | None:
    """Measure exponents on a `cloud` that has been pulled back for `time`, or else return None."""

    def measure(phi: Cocycle, time: float, vectors: int) -> _Stretching | None:
        return _stretching(phi, omega, cloud, radius, nearest_time(time, phi.dt), vectors)

    longest = _longest(phi, omega, cloud, time)
    if not (series := _ever_longer(measure, phi, _FIRST_LENGTH * time, longest)):
        return None
    found, earlier = series[-1], series[max(len(series) - 3, 0)]
    exponents, is_told, is_open = _signs(found, longest)
    wanders = is_open & (
        _scatter(found) > np.maximum(_WANDERING * _scatter(earlier), _LEAST_SCATTER)
    )
    # A growth that wanders takes as long to tell as an exponent of half its rate of diffusion.
    rates = np.select(
        [is_told, wanders], [np.abs(exponents), _scatter(found) ** 2 / 2 / found.time]
    )
    is_slow = (rates > 0) & (rates * max(time, _SLOW_STEPS * (phi.step or math.inf)) < _SHAPE)
    if is_slow.any():
        rates[is_slow & _made_by_the_scheme(measure, phi, found, is_told, longest)] = 0
    top = found.contraction(0)
    if rates[0] and top.negative and (is_told[0] or top.noisy):
        return Relaxation(top, _COLLAPSE / -top.exponent, longest, True, None)
    undecided = [found.contraction(int(index)) for index in np.flatnonzero(wanders & (rates > 0))]
    if top.noisy and is_open[0] and not wanders[0] and not _is_neutral(phi, cloud, series[0].time):
        undecided.insert(0, top)
    needed = _SHAPE / rates[rates > 0].min(initial=math.inf)
    return Relaxation(top, needed, longest, False, undecided[0] if undecided else None)


def _ever_longer(measure: _Measure, phi: Cocycle, time: float, longest: float) -> list[_Stretching]:
    """Return measurements from `time` on, until the exponents that matter are told from 0."""
    last, series = _MEASURED_SHARE * longest, []
    time = min(time, last / _LONGER**2)
    vectors = min(phi.space.dim, _VECTORS) if phi.space.dim <= LARGE else 1
    # The lower exponents may be beyond the derivative's accuracy.
    found = measure(phi, time, vectors) or measure(phi, time, 1)
    while found is not None:
        series.append(found)
        exponents, is_told, is_open = _signs(found, longest)
        if (is_told[0] and exponents[0] < 0) or not is_open.any() or _LONGER * time > last:
            break
        time *= _LONGER
        found = measure(phi, time, len(exponents))
    return series


def _is_neutral(phi: Cocycle, cloud: Array, time: float) -> bool:
    """Return whether there is a cause for a top exponent of 0 despite noise.

    Weak noise on a cycle makes it negative, by too little to measure. It stays 0 if all the points
    stretch alike, as under a symmetry, or if their stretching does not depend on the noise.
    """
    with trial():
        others = phi.base.samples(2, OTHER_SEED)
        first, second = (_growth_under(phi, other, cloud[:_COMPARED], time) for other in others)
        return bool(min(first.std(), (first - second).std()) < _LEAST_SCATTER)
    return False


def _made_by_the_scheme(
    measure: _Measure, phi: Cocycle, found: _Stretching, is_told: Truths, longest: float
) -> Truths:
    """Return the directions that the equation leaves neutral, since a finer step makes them so."""
    assert phi.step is not None
    time, vectors = min(_LONGER * found.time, _MEASURED_SHARE * longest), len(is_told)
    coarse = fine = None
    with trial():
        with system_may_fail():
            finer = phi.with_step(refined_step(phi.base, phi.step, _FINER))
        coarse, fine = (measure(each, time, vectors) for each in (phi, finer))
    if coarse is None or fine is None:
        return np.zeros(vectors, dtype=bool)
    before, after = (np.abs(each.rates.mean(axis=(0, 1))) for each in (coarse, fine))
    return np.where(is_told, after < before / 2, _scatter(fine) < _LESS_SCATTER * _scatter(coarse))


def _longest(phi: Cocycle, omega: Sample, cloud: Array, time: float) -> float:
    """Return the longest pullback that can be afforded. A cocycle with no step gets `time`."""
    if (unit := phi.dt or phi.step) is None:
        return time * _FIRST_LENGTH * _LONGER**2 / _MEASURED_SHARE
    is_compiled = phi.start_run(omega, cloud[:1]).exact_derivative
    return unit * (_MOST_STEPS if is_compiled else _MOST_PLAIN_STEPS) * min(2 / phi.space.dim, 1)


def _signs(found: _Stretching, longest: float) -> tuple[Array, Truths, Truths]:
    """Return the exponents, those told from 0, and others that may act in the `longest` time."""
    with np.errstate(invalid="ignore"):
        exponents, over_paths = mean_and_error(found.rates.mean(axis=0))
        margin = _TOLD * np.maximum(over_paths, mean_and_error(found.rates.mean(axis=1))[1])
    is_told = np.abs(exponents) > np.maximum(margin, _NO_GROWTH / found.time)
    return exponents, is_told, ~is_told & ((np.abs(exponents) + margin) * longest > _LEAST_SCATTER)


def _scatter(found: _Stretching) -> Array:
    """Return the standard deviation between the paths of each vector's logarithmic growth."""
    with np.errstate(invalid="ignore"):
        return np.asarray(found.time * found.rates.mean(axis=0).std(axis=0))
