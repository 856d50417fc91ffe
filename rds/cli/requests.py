"""The two analyses that the command offers, as functions of a model that a sweep can send.

A store records the names of these classes and of their fields, and resumes only if they match.
"""

from typing import Any

import attrs

import rds
from rds.cli import models
from rds.theory.time import DefaultTime

ATTRACTOR_STEP = 5e-4
EXPONENT_STEP = 1e-3
ATTRACTOR_TIME = DefaultTime(50)
EXPONENT_TIME = DefaultTime(1000)


@attrs.frozen
class Attractor:
    """Pull a cloud back under the noise of a seed."""

    dt: float | None
    scheme: str | None
    seed: int
    time: float | None
    points: int

    def __call__(self, model: models.System, **varied: Any) -> rds.Cloud:
        own = attrs.evolve(self, **varied)
        phi = models.cocycle(model, own.dt, own.scheme, ATTRACTOR_STEP)
        time = ATTRACTOR_TIME if own.time is None else own.time
        attractor = rds.PullbackAttractor(phi, models.box(model), own.points, time)
        return attractor(phi.base.sample(own.seed))


@attrs.frozen
class Exponents:
    """Estimate Lyapunov exponents, from `start` or else from the model's box."""

    dt: float | None
    scheme: str | None
    seed: int
    time: float | None
    paths: int
    count: int | None
    start: list[float] | None
    tolerance: float | None
    extrapolate: bool

    def __call__(self, model: models.System, **varied: Any) -> rds.Spectrum:
        own = attrs.evolve(self, **varied)
        phi = models.cocycle(model, own.dt, own.scheme, EXPONENT_STEP)
        return rds.lyapunov_spectrum(
            phi,
            models.box(model) if own.start is None else own.start,
            time=EXPONENT_TIME if own.time is None else own.time,
            paths=own.paths,
            seed=own.seed,
            count=own.count,
            tolerance=own.tolerance,
            extrapolate=own.extrapolate,
        )
