"""How long a cloud takes to settle, by the exponents that are nearest to 0.

Along a direction whose exponent is tiny, a cloud looks settled long before it is. So the exponents
are measured for ever longer, until each is told from 0 or the time is beyond any pullback's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.checks import Array
from rds._support.sizes import LARGE
from rds.analysis.attractors.contraction import (
    OTHER_SEED,
    Contraction,
    Stretching,
    growth_under,
    measure_stretching,
)
from rds.estimation.sampling import mean_and_error
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.noise import Sample, refined_step
from rds.theory.time import nearest_time

#: So many exponents are measured, from the top.
_VECTORS = 4
#: The most steps of a pullback of two coordinates: compiled, and in Python.
_MOST_STEPS, _MOST_PLAIN_STEPS = 2**23, 2**17
#: Exponents are measured for at most this share of that.
_MEASURED_SHARE = 1 / 8
#: The first measurement takes so many times the pullback's time, and each next so many times more.
_FIRST_LOOK, _LONGER = 16, 4
#: An exponent is told from 0 by so many standard errors. A growth like a power of the time, as
#: under a shear, makes four.
_TOLD = 5
#: A growth of less than this, as a logarithm, counts as none.
_NO_GROWTH = 0.1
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
_Measure: TypeAlias = Callable[[Cocycle, float, int], Stretching | None]


def relaxation(
    phi: Cocycle, omega: Sample, cloud: Array, radius: Array, time: float
) -> Relaxation | None:
    """Measure exponents on a `cloud` that has been pulled back for `time`, or else return None."""

    def measure(phi: Cocycle, time: float, vectors: int) -> Stretching | None:
        return measure_stretching(phi, omega, cloud, radius, nearest_time(time, phi.dt), vectors)

    longest = _longest(phi, omega, cloud, time)
    if not (series := _ever_longer(measure, phi, _FIRST_LOOK * time, longest)):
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


def _ever_longer(measure: _Measure, phi: Cocycle, time: float, longest: float) -> list[Stretching]:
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
    others = phi.base.samples(2, OTHER_SEED)
    first, second = (growth_under(phi, others[path], cloud[:_COMPARED], time) for path in (0, 1))
    return bool(min(first.std(), (first - second).std()) < _LEAST_SCATTER)


def _made_by_the_scheme(
    measure: _Measure, phi: Cocycle, found: Stretching, is_told: Truths, longest: float
) -> Truths:
    """Return the directions that the equation leaves neutral, since a finer step makes them so."""
    assert phi.step is not None
    time, vectors = min(_LONGER * found.time, _MEASURED_SHARE * longest), len(is_told)
    finer = phi.with_step(refined_step(phi.base, phi.step, _FINER))
    coarse, fine = (measure(each, time, vectors) for each in (phi, finer))
    if coarse is None or fine is None:
        return np.zeros(vectors, dtype=bool)
    before, after = (np.abs(each.rates.mean(axis=(0, 1))) for each in (coarse, fine))
    return np.where(is_told, after < before / 2, _scatter(fine) < _LESS_SCATTER * _scatter(coarse))


def _longest(phi: Cocycle, omega: Sample, cloud: Array, time: float) -> float:
    """Return the longest pullback that can be afforded. A cocycle with no step gets `time`."""
    if (unit := phi.dt or phi.step) is None:
        return time * _FIRST_LOOK * _LONGER**2 / _MEASURED_SHARE
    is_compiled = phi.start_run(omega, cloud[:1]).exact_derivative
    return unit * (_MOST_STEPS if is_compiled else _MOST_PLAIN_STEPS) * min(2 / phi.space.dim, 1)


def _signs(found: Stretching, longest: float) -> tuple[Array, Truths, Truths]:
    """Return the exponents, those told from 0, and others that may act in the `longest` time."""
    with np.errstate(invalid="ignore"):
        exponents, over_paths = mean_and_error(found.rates.mean(axis=0))
        margin = _TOLD * np.maximum(over_paths, mean_and_error(found.rates.mean(axis=1))[1])
    is_told = np.abs(exponents) > np.maximum(margin, _NO_GROWTH / found.time)
    return exponents, is_told, ~is_told & ((np.abs(exponents) + margin) * longest > _LEAST_SCATTER)


def _scatter(found: Stretching) -> Array:
    """Return the standard deviation between the paths of each vector's logarithmic growth."""
    with np.errstate(invalid="ignore"):
        return np.asarray(found.time * found.rates.mean(axis=0).std(axis=0))
