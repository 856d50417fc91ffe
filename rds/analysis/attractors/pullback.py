"""The attractor as a cloud of points that were released long ago."""

from typing import Any

from rds import checks, progress
from rds.analysis.attractors.settling import settling_time
from rds.checks import Array
from rds.results.sets import Cloud
from rds.theory.attractor import RandomAttractor
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.noise import Sample, Samples
from rds.theory.provenance import describe_noise, provenance
from rds.theory.sets import Box, corners
from rds.theory.time import duration


class PullbackAttractor(RandomAttractor):
    """A(ω) ≈ φ(T, θ₋ₜω, B), for points drawn uniformly from a box B.

    The cloud settles where typical points go, on the support of the sample measure μ_ω. The
    whole attractor may be larger: it also holds unstable orbits and what joins them. For
    that, see `BoxAttractor`.

    Parameters
    ----------
    phi
        The cocycle.
    initial
        The box B.
    points
        How many points to draw from it.
    time
        How long ago they are released, T. If None, T is doubled on a pilot cloud until the change
        is down to the sampling floor. An `AccuracyWarning` says if that fails, or if B is too
        small to hold the attractor.
    seed
        The seed of the starting points. The noise is the ω that the attractor is called with.
    """

    def __init__(
        self,
        phi: Cocycle,
        initial: Box,
        points: int = 10_000,
        time: float | None = None,
        seed: int = 0,
    ) -> None:
        check_cocycle_type(phi)
        corners(initial, phi.space)
        self._phi, self.initial = phi, initial
        self.points, self.seed = checks.whole("points", points), checks.seed(seed)
        self.time = None if time is None else duration(time, phi.dt)
        checks.fits_in_memory(
            f"A cloud of {self.points:,} points",
            5 * self.points * phi.space.dim,
            "Use fewer, or rds.sample_measure, which counts any number of points in batches.",
        )

    @property
    def cocycle(self) -> Cocycle:
        """The cocycle whose attractor this is."""
        return self._phi

    def __call__(self, omega: Sample) -> Cloud:
        """Return the cloud at ω."""
        record, phi = noise_record(omega), self._phi
        time, converged = self._time_at(omega)
        with progress.Task("Pulling back", self.points * time):
            points = self._points(omega, time)
        record |= {"time": time, "converged": converged, **self._record(self.points)}
        return Cloud(points, phi.space, provenance=provenance(phi, **record))

    def _record(self, points: int) -> dict[str, Any]:
        box = [list(self.initial.low), list(self.initial.high)]
        return {"points": points, "points_seed": self.seed, "initial": box}

    def _points(
        self, omega: Sample, time: float, sample: int = 0, phi: Cocycle | None = None
    ) -> Array:
        """Pull back the `sample`-th independent set of starting points, under `phi` if given."""
        start = self.initial._sample(self._phi.space, sample * self.points, self.points, self.seed)
        return (phi or self._phi).pullback(time, omega, start)

    def _time_at(self, omega: Sample) -> tuple[float, bool | None]:
        """Return the time to pull back for, and whether the search for it succeeded."""
        if self.time is not None:
            return self.time, None
        return settling_time(
            self._phi, omega, self.initial, min(max(self.points, 1000), 4000), self.seed
        )

    def __repr__(self) -> str:
        settings = f"points={self.points}, time={self.time}, seed={self.seed}"
        return f"PullbackAttractor({self._phi!r}, {self.initial!r}, {settings})"


def check_pullback(attractor: Any) -> PullbackAttractor:
    """Return `attractor`, if it has starting points that can be pulled back again."""
    if not isinstance(attractor, PullbackAttractor):
        raise TypeError(f"Expected an rds.PullbackAttractor, not {attractor!r:.80}.")
    return attractor


def noise_record(omega: Sample) -> dict[str, Any]:
    """Return what a result records of the single ω that it belongs to."""
    if isinstance(omega, Samples):
        raise TypeError("This belongs to one noise path. Pass base.sample(seed), or omega[i].")
    return describe_noise(omega)
