"""A rough top exponent from a few points of a cloud, which tells whether it must collapse."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rds._support import progress
from rds._support.blas import factorize
from rds._support.checks import Array
from rds._support.parameters import Record
from rds.analysis.attractors.clusters import find_clusters
from rds.errors import collected
from rds.estimation.doubts import Doubt
from rds.estimation.sampling import mean_and_error
from rds.theory.cocycle import Cocycle
from rds.theory.distances import Neighbours
from rds.theory.noise import Sample
from rds.theory.space import Space
from rds.theory.time import divide, nearest_time
from rds.work.moves import move

#: The seed of the noise paths that are compared with the user's own.
OTHER_SEED = 2**31 - 1
#: So many points of a cloud are looked at.
_LOOKED_AT = 128
#: One point in so many gets a tangent vector, which costs at most about 1% of moving them all.
_ONE_IN, _FEWEST_FOLLOWED = 10_000, 16
#: The time is cut into batches. The first ones only let the vectors turn to the top direction.
_BATCHES, _BURN_IN_BATCHES = 6, 1
#: An exponent is negative if it is so many standard errors below 0, and may be unless it is so
#: many above.
_SURELY_BELOW, _ABOVE = 2.5, 2
#: A growth of less than this over the whole time, as a logarithm, counts as none.
_NEUTRAL_GROWTH = 0.1
#: The growth in one batch of a vector that a singular derivative has annihilated.
_LEAST_GROWTH = -700.0


class Contraction(NamedTuple):
    """The top exponent over a `time`, with its error, and whether noise moves the points at all."""

    exponent: float
    stderr: float
    time: float
    noisy: bool

    @property
    def negative(self) -> bool:
        """Whether nearby points surely meet, so that the sample measure is a few points."""
        return self.exponent < -max(_SURELY_BELOW * self.stderr, _NEUTRAL_GROWTH / self.time)

    @property
    def perhaps_negative(self) -> bool:
        """Whether noise may yet bring nearby points together.

        Without noise, an exponent that cannot be told from 0 is that of a cycle or a torus.
        """
        lowest = self.exponent - _ABOVE * self.stderr
        return self.negative or (self.noisy and lowest < -_NEUTRAL_GROWTH / self.time)

    def __str__(self) -> str:
        return f"{self.exponent:.2g} ± {self.stderr:.1g}"


def sign_in_doubt(contraction: Contraction) -> Doubt:
    """Return the doubt about a cloud that is spread out, with an exponent that may be negative."""
    return Doubt(
        "the exponent may be negative",
        f"An exponent of the cloud, {contraction}, cannot be told from 0. If it is negative, the "
        "cloud has not converged, and will yet collapse in that direction. Pass a longer `time`.",
    )


class Stretching(NamedTuple):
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
    found = measure_stretching(phi, omega, cloud, radius, time, 1)
    return None if found is None else found.contraction(0)


def measure_stretching(
    phi: Cocycle, omega: Sample, cloud: Array, radius: Array, time: float, vectors: int
) -> Stretching | None:
    """Follow a few points of `cloud` for `time`. Return None if that cannot be done.

    Points within `radius` of another have met already, so the others are preferred.
    """
    try:
        with progress.muted(), collected(), np.errstate(all="ignore"):
            return _measure(phi, omega, _loose_points(cloud, phi.space, radius), time, vectors)
    except Exception:
        # This runs a user's derivative, and times and noise that nobody asked for. Whatever goes
        # wrong there must not cost the cloud.
        return None


def _loose_points(cloud: Array, space: Space, radius: Array) -> Array:
    points = cloud[:_LOOKED_AT]
    tree = Neighbours(points, space).tree
    gaps = np.asarray(tree.query(tree.data, k=2)[0])[:, 1]
    loose = points[gaps > radius.min()]
    count = np.clip(len(cloud) // _ONE_IN, _FEWEST_FOLLOWED, _LOOKED_AT)
    return np.resize(loose if len(loose) else points, (count, space.dim))


def _measure(phi: Cocycle, omega: Sample, x: Array, time: float, vectors: int) -> Stretching | None:
    frames = _random_frames(x, vectors)
    run = phi.start_run(omega, x, frames)
    noisy = is_noisy(phi, x[:1], nearest_time(time / _BATCHES, phi.dt))
    independent = noisy and run.exact_derivative
    if independent:
        # Independent paths give a smaller error, and cost little more in a compiled run.
        run = phi.start_run(phi.base.samples(len(x), OTHER_SEED), x, frames)
    run.allow_divergence()
    ends = divide(time, phi.dt, _BATCHES)
    growth = np.array([move.stretch(run, end) for end in ends.tolist()])
    if phi.space.walls is not None and np.isneginf(growth[:, :, 0]).any():
        # Neighbours have merged at a wall, as they will on any path that lasts long enough.
        return Stretching(np.full_like(growth, -math.inf), time, noisy, independent)
    growth = np.where(np.isneginf(growth), _LEAST_GROWTH, growth)[_BURN_IN_BATCHES:]
    rates = growth / np.diff(ends, prepend=0)[_BURN_IN_BATCHES:, None, None]
    rates = rates[:, np.isfinite(rates).all(axis=(0, 2))]
    return Stretching(rates, time, noisy, independent) if min(rates.shape[:2]) > 1 else None


def growth_under(phi: Cocycle, omega: Sample, x: Array, time: float) -> Array:
    """Return the logarithmic growth along the top direction at each of `x`, under one `omega`."""
    run = phi.start_run(omega, x, _random_frames(x, 1)).allow_divergence()
    middle, end = divide(time, phi.dt, 2).tolist()
    with progress.muted(), collected(), np.errstate(all="ignore"):
        # The first half only lets the vectors turn to the top direction.
        move.stretch(run, middle)
        return move.stretch(run, end)[:, 0]


def _random_frames(x: Array, vectors: int) -> Array:
    """Return so many orthonormal vectors at each of the states `x`."""
    drawn = np.random.default_rng(OTHER_SEED).normal(size=(len(x), vectors, x.shape[1]))
    return factorize(drawn)[0]


def is_noisy(phi: Cocycle, x: Array, time: float) -> bool:
    """Return whether two samples of the noise take the states `x` to different places."""
    others = phi.base.samples(2, OTHER_SEED)
    return not np.array_equal(phi(time, others[0], x), phi(time, others[1], x))


def collapse_record(
    phi: Cocycle, omega: Sample, cloud: Array, radius: Array, time: float
) -> Record:
    """Return what a cloud records of its exponent and of the clusters among its first points."""
    clusters = find_clusters(cloud[:_LOOKED_AT], phi.space, radius)
    contraction = measure_contraction(phi, omega, cloud, radius, time)
    return {
        "clusters": None if clusters is None else len(clusters.rows),
        "contraction": None if contraction is None else contraction._asdict(),
    }


def recorded_contraction(record: Mapping[str, Any]) -> Contraction | None:
    """Return the exponent that `collapse_record` put in a provenance, if it is there."""
    found = record.get("contraction")
    return Contraction(**found) if found else None
