"""Independent noise paths with their starts, and the single ω of an attractor."""

from typing import Self

import attrs
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.parameters import Record
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.noise import Sample, Samples
from rds.theory.provenance import describe_noise, provenance
from rds.theory.run import pair
from rds.theory.sets import Box
from rds.theory.walls import check_start


class DefaultPaths(int):
    """A default number of paths. The user did not choose it, so a method may take more."""


@attrs.frozen(eq=False)
class Paths:
    """A cocycle, with a sample of the noise and a start for each path."""

    phi: Cocycle
    omega: Samples
    starts: Array
    seed: int

    @classmethod
    def of(cls, phi: Cocycle, x0: ArrayLike | Box, paths: int, seed: int) -> Self:
        """Read the arguments of an analysis."""
        phi = for_measuring(phi)
        omega = phi.base.samples(checks.whole("paths", paths), seed)
        starts = x0.sample(phi.space, len(omega), seed) if isinstance(x0, Box) else x0
        states = pair(phi.space, omega, starts, "x0")[0]
        check_start(phi.space, states)
        return cls(phi, omega, states, checks.seed(seed))

    def __len__(self) -> int:
        return len(self.omega)

    def at_step(self, step: float) -> Self:
        """Return the same paths under the same system at another `step`."""
        return attrs.evolve(self, phi=self.phi.with_step(step))

    def record(self, **settings: object) -> Record:
        """Return the provenance of a result on these paths."""
        return provenance(self.phi, **settings, paths=len(self), seed=self.seed)


def noise_record(omega: Sample) -> Record:
    """Return what a result records of the single ω that it belongs to."""
    if isinstance(omega, Samples):
        raise TypeError("This belongs to one noise path. Pass base.sample(seed), or omega[i].")
    return describe_noise(omega)
