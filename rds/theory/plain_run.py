"""The run of a cocycle that is given by its `evolve` and `linearize` alone."""

import functools
from typing import Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import progress
from rds.checks import Array
from rds.errors import DivergenceError
from rds.theory.noise import Sample
from rds.theory.rows import for_each_sample
from rds.theory.run import Run, Setting
from rds.theory.time import check_later, elapsed


class Evolving(Setting, Protocol):
    """A cocycle's own formulas."""

    def evolve(self, t: float, omega: Sample, x: Array) -> ArrayLike: ...

    def linearize(self, t: float, omega: Sample, x: Array) -> ArrayLike: ...


class PlainRun(Run):
    """Calls the cocycle's own methods, once for each move and each sample of the noise."""

    cocycle: Evolving

    def advance(self, time: float) -> None:
        phi, state = self.cocycle, self.state
        dim = phi.space.dim
        t = elapsed(state.time, check_later(time, state.time, phi.dt), phi.dt)
        x, frames = state.states, state.frames
        if t and len(x):
            omega = phi.base.shift(state.time, self.omega)
            with np.errstate(all="ignore"):
                moved = for_each_sample(functools.partial(phi.evolve, t), omega, x, (dim,))
                if not self.may_diverge:
                    _check_finite(moved, state.time, time)
                if frames.shape[1]:
                    linearize = functools.partial(phi.linearize, t)
                    frames = frames @ for_each_sample(linearize, omega, x, (dim, dim)).mT
                x = phi.space.wrap(moved)
            progress.report(len(x) * t)
        self.state = attrs.evolve(state, time=time, states=x, frames=frames)


def _check_finite(x: Array, start: float, end: float) -> None:
    if not np.isfinite(x).all():
        point = int(np.argmin(np.isfinite(x).all(axis=1)))
        raise DivergenceError(
            f"Point {point} became infinite or NaN between t={start:.6g} and t={end:.6g}. "
            "Check the parameters, and the step if there is one.",
            end,
            point,
        )
