"""Noise paths with their starts, and the single ω of an attractor."""

import contextlib
from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds._support.parameters import Record
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.derived.cocycles import WrappedCocycle
from rds.theory.derived.conjugated import ConjugatedCocycle
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run, pair
from rds.theory.runs.provenance import describe_noise, provenance
from rds.theory.sets import Box
from rds.theory.space import as_states, check_start
from rds.theory.time import SECOND, short_decimal, to_ticks

#: A step that is no short decimal is one of so many in the unit of the noise that is drawn for it.
_STEPS_IN_A_UNIT = 100


@attrs.frozen(eq=False)
class Paths:
    """A cocycle, with a start for each path, and a sample of the noise for each or one for all."""

    phi: Cocycle
    omega: Sample
    starts: Array
    seed: int
    #: Whether the noise is the caller's, and not drawn from the seed.
    is_given: bool = False
    #: The state or the box from which further paths would start. None if there can be no others.
    x0: ArrayLike | Box | None = None
    #: Whether the starts are drawn at random.
    is_from_box: bool = False
    #: For a family, a row for each member. Each path then has a row for each of those in turn.
    parameters: Array | None = None

    @classmethod
    def of(
        cls, phi: Cocycle, x0: ArrayLike | Box, paths: int, seed: int, omega: Sample | None = None
    ) -> Self:
        """Read the arguments of an analysis. So many `paths` are drawn, or taken from `omega`."""
        phi, paths, is_given = for_measuring(phi), checks.whole("paths", paths), omega is not None
        if omega is None:
            omega = draw(phi, paths, seed)
        elif isinstance(omega, Samples):
            # Samples that share every component are one sample.
            is_one = omega.shared and len(omega.shared) == len(phi.base.noise_components())
            omega = omega[0] if is_one else omega[:paths]
        if isinstance(x0, Box):
            starts, is_open = x0.sample(phi.space, paths, seed), True
        else:
            starts = as_states(phi.space, x0, "x0")[0]
            starts, is_open = (starts[0], True) if len(starts) == 1 else (starts, False)
        states = pair(phi.space, omega, starts, "x0")[0]
        check_start(phi.space, states)
        further = x0 if is_open and not is_given else None
        return cls(phi, omega, states, checks.seed(seed), is_given, further, isinstance(x0, Box))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def members(self) -> int:
        """The number of members of a family that follow each path."""
        return 1 if self.parameters is None else len(self.parameters)

    def for_members(self, parameters: Array) -> Self:
        """Return the same paths for the members of a family that have these `parameters`."""
        rows = np.repeat(np.arange(0, len(self), self.members), len(parameters))
        phi = self.phi.with_parameters(parameters)
        return attrs.evolve(self.take(rows), phi=phi, parameters=parameters)

    @property
    def is_frozen(self) -> bool:
        """Whether the paths have some of their noise in common, or all of it."""
        return not isinstance(self.omega, Samples) or bool(self.omega.shared)

    def start_run(self) -> Run:
        """Return a run of the states alone."""
        return self.phi.start_run(self.omega, self.starts)

    def at_step(self, step: float) -> Self:
        """Return the same paths under the same system at another `step`."""
        return attrs.evolve(self, phi=self.phi.with_step(step))

    def shifted(self, time: float) -> Self:
        """Return the same starts under the noise from a `time` on."""
        return attrs.evolve(self, omega=self.phi.base.shift(time, self.omega))

    def take(self, rows: Indices | slice) -> Self:
        """Return some of the paths."""
        return attrs.evolve(self, omega=rows_of(self.omega, rows), starts=self.starts[rows])

    def with_count(self, paths: int) -> Self:
        """Return so many paths in all, of which these are the first."""
        assert self.x0 is not None
        return self.of(self.phi, self.x0, paths, self.seed)

    def record(self, **settings: object) -> Record:
        """Return the provenance of a result on these paths."""
        noise: Record = describe_noise(self.omega) if self.is_given else {"seed": self.seed}
        if not self.is_given and (unit := self.phi.base.chosen_unit(self.omega)) != 1:
            noise["noise_unit"] = unit
        return provenance(self.phi, **settings, paths=len(self), **noise)


def draw(phi: Cocycle, paths: int, seed: int) -> Samples:
    """Return independent `paths` of which only the law matters, so that any step is a cheap one."""
    batch, step = phi.base.samples(paths, seed), phi.step
    if step is None or short_decimal(step) or not _reads_only_at_its_steps(phi):
        return batch
    return phi.base.samples_in_unit(batch, _STEPS_IN_A_UNIT * to_ticks(step) / SECOND)


def _reads_only_at_its_steps(phi: Cocycle) -> bool:
    """Return whether `phi` is known to read its noise on no other grid, such as a decimal one."""
    if isinstance(phi, ConjugatedCocycle) and not phi.h.deterministic:
        return False
    if isinstance(phi, WrappedCocycle):
        return _reads_only_at_its_steps(phi.inner)
    return phi.step_traits.is_of_a_model


def rows_of(omega: Sample, rows: Indices | slice) -> Sample:
    """Return the noise of some paths, which have a sample each or one for all."""
    return omega[rows] if isinstance(omega, Samples) else omega


def noise_record(omega: Sample) -> Record:
    """Return what a result records of the single ω that it belongs to."""
    if isinstance(omega, Samples):
        raise TypeError("This belongs to one noise path. Pass base.sample(seed), or omega[i].")
    return describe_noise(omega)


@contextlib.contextmanager
def visit(run: Run, times: Array, label: str) -> Iterator[Iterator[Array]]:
    """Give the states of `run` at each of `times`, one after another, under a progress bar."""

    def orbit() -> Iterator[Array]:
        for time in times.tolist():
            run.advance(time)
            yield run.states

    with progress.Task(label, len(run.state.states) * (times[-1] - run.time)):
        yield orbit()
