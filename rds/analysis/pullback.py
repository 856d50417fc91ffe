"""The attractor as a cloud of points that were released long ago."""

from typing import Any

from rds import checks, progress
from rds.results.base import provenance
from rds.results.sets import Cloud
from rds.theory.attractor import RandomAttractor
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.noise import Sample, Samples
from rds.theory.sets import Box, corners
from rds.theory.time import duration


class PullbackAttractor(RandomAttractor):
    """A(ω) ≈ φ(T, θ₋ₜω, B), for points drawn uniformly from a box B.

    The cloud settles where typical points go, on the support of the sample measure μ_ω. The
    whole attractor may be larger: it also holds unstable orbits and what joins them.

    Parameters
    ----------
    phi
        The cocycle.
    initial
        The box B.
    points
        How many points to draw from it.
    time
        How long ago they are released, T.
    seed
        The seed of the starting points. The noise is the ω that the attractor is called with.
    """

    def __init__(
        self, phi: Cocycle, initial: Box, points: int = 10_000, time: float = 50, seed: int = 0
    ) -> None:
        check_cocycle_type(phi)
        corners(initial, phi.space)
        self._phi, self.initial = phi, initial
        self.points, self.seed = checks.whole("points", points), checks.seed(seed)
        self.time = duration(time, phi.dt)
        checks.fits_in_memory(
            f"A cloud of {self.points:,} points",
            5 * self.points * phi.space.dim,
            "Use fewer points.",
        )

    @property
    def cocycle(self) -> Cocycle:
        """The cocycle whose attractor this is."""
        return self._phi

    def __call__(self, omega: Sample) -> Cloud:
        """Return the cloud at ω."""
        phi, record = self._phi, noise_record(omega)
        with progress.Task("Pulling back", self.points * self.time):
            start = self.initial.sample(phi.space, self.points, self.seed)
            points = phi.pullback(self.time, omega, start)
        record |= {"time": self.time, "points": self.points, "points_seed": self.seed}
        record["initial"] = [list(self.initial.low), list(self.initial.high)]
        return Cloud(points, phi.space, provenance=provenance(phi, **record))

    def __repr__(self) -> str:
        settings = f"points={self.points}, time={self.time}, seed={self.seed}"
        return f"PullbackAttractor({self._phi!r}, {self.initial!r}, {settings})"


def noise_record(omega: Sample) -> dict[str, Any]:
    """Return what a result records of the single ω that it belongs to."""
    if isinstance(omega, Samples):
        raise TypeError("This belongs to one noise path. Pass base.sample(seed), or omega[i].")
    return {"omega": repr(omega)[:200], "seed": getattr(omega, "seed", None)}
