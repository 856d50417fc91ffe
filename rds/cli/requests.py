"""The two analyses that the command offers, as functions of a model that a sweep can send.

A store records the names of these classes and of their fields, and resumes only if they match.
"""

from collections.abc import Callable
from typing import Any

import attrs

import rds
from rds.analysis.attractors.settling import SMALL_SYSTEM, settling_time
from rds.cli import models
from rds.theory.noise import Sample
from rds.theory.time import DefaultTime, nearest_time

ATTRACTOR_STEP = 5e-4
EXPONENT_STEP = 1e-3
ATTRACTOR_TIME = DefaultTime(50)
EXPONENT_TIME = DefaultTime(1000)
AUTO_TOLERANCE = 0.001
#: The default number of points shrinks for a large system or a long time, but not below this.
FEWEST_POINTS = 200
#: The size of the pilot cloud that tries the time. That of a large system is the smaller one.
_FEWEST_PILOT_POINTS, _MOST_PILOT_POINTS = 16, 128


@attrs.frozen
class Attractor:
    """Pull a cloud back under the noise of a seed."""

    dt: float | None
    scheme: str | None
    seed: int
    time: float | None
    points: int

    def __call__(self, model: models.System, **varied: Any) -> rds.Cloud:
        return attrs.evolve(self, **varied).run(model)

    def run(
        self,
        model: models.System,
        backend: str | None = None,
        dtype: str | None = None,
        *,
        may_thin: bool = False,
        **where: Any,
    ) -> rds.Cloud:
        """Return the cloud. `where` may hold a store and an executor.

        If it `may_thin` the cloud, a longer time than the usual one is paid for by fewer points.
        """
        phi = models.cocycle(model, self.dt, self.scheme, backend, ATTRACTOR_STEP, dtype)
        omega, box = phi.base.sample(self.seed), models.box(model)
        time = ATTRACTOR_TIME if self.time is None else self.time
        attractor = rds.PullbackAttractor(phi, box, self.points, time)
        if self.time is None and (longer := _longer_time(attractor, omega)) is not None:
            points = attractor.points
            if may_thin:
                points = max(round(points * ATTRACTOR_TIME / longer), FEWEST_POINTS)
            attractor = rds.PullbackAttractor(phi, box, points, longer)
        return attractor(omega, **where)


def _longer_time(attractor: rds.PullbackAttractor, omega: Sample) -> float | None:
    """Return the time in which a pilot cloud settles, or None if the usual one is enough."""
    phi, usual = attractor.cocycle, nearest_time(ATTRACTOR_TIME, attractor.cocycle.dt)
    most = min(max(attractor.points, _FEWEST_PILOT_POINTS), _MOST_PILOT_POINTS)
    points = most if phi.space.dim <= SMALL_SYSTEM else _FEWEST_PILOT_POINTS
    found = settling_time(
        phi, omega, attractor.initial, points, attractor.seed, first=usual, thorough=False
    )
    if not found.converged:
        raise ValueError(
            f"{found.doubts[0].message} With --time, the cloud is drawn as it is then."
        )
    # The search ends at twice the time whose cloud it has found unchanged.
    return found.time if found.time > 2 * usual else None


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
        return attrs.evolve(self, **varied).run(model)

    def run(self, model: models.System, backend: str | None = None, **where: Any) -> rds.Spectrum:
        """Return the exponents of `model`. `where` may hold a store and an executor."""
        phi = models.cocycle(model, self.dt, self.scheme, backend, EXPONENT_STEP)
        return self.spectrum(phi, model, **where)

    def spectrum(self, system: models.System, model: models.System, **more: Any) -> rds.Spectrum:
        """Return the exponents of `system`, which is `model` or a cocycle of it."""
        return rds.lyapunov_spectrum(
            system,
            models.start(model, self.start),
            time=EXPONENT_TIME if self.time is None else self.time,
            paths=self.paths,
            seed=self.seed,
            count=self.count,
            extrapolate=self.extrapolate,
            tolerance=self.tolerance,
            **more,
        )


@attrs.frozen
class SampledExponents(Exponents):
    """The same, with the sampling error alone."""

    def spectrum(self, system: models.System, model: models.System, **more: Any) -> rds.Spectrum:
        return super().spectrum(system, model, whole_error=False, **more)


@attrs.frozen
class AutoExponents(Exponents):
    """The same, with the scheme, the step and the time chosen for a tolerance."""

    def run(self, model: models.System, backend: str | None = None, **where: Any) -> rds.Spectrum:
        if self.dt is not None or self.scheme is not None:
            raise ValueError("--auto chooses the step and the scheme. Leave out --dt and --scheme.")
        if backend is not None:
            raise ValueError("--auto chooses the back end. Leave out --backend, or use --dt.")
        if isinstance(model, rds.Cocycle):
            raise ValueError("--auto needs a model, and this is a cocycle. Use --tolerance alone.")
        tolerance = AUTO_TOLERANCE if self.tolerance is None else self.tolerance
        return attrs.evolve(self, tolerance=tolerance).spectrum(model, model, **where)


@attrs.frozen
class OnBackend:
    """A request on a chosen back end. As a field of requests, it would bar older stores."""

    request: Attractor | Exponents
    backend: str

    def __call__(self, model: models.System, **varied: Any) -> rds.Cloud | rds.Spectrum:
        return attrs.evolve(self.request, **varied).run(model, self.backend)


@attrs.frozen
class InPrecision:
    """A request for a cloud in a chosen `dtype`, and perhaps on a chosen back end."""

    request: Attractor
    backend: str | None
    dtype: str

    def __call__(self, model: models.System, **varied: Any) -> rds.Cloud:
        return attrs.evolve(self.request, **varied).run(model, self.backend, self.dtype)


def with_options(
    request: Attractor | Exponents, backend: str | None, dtype: str | None
) -> Callable[..., rds.Cloud | rds.Spectrum]:
    """Return the analysis of a sweep's cells."""
    if dtype is None or dtype == "float64":
        return request if backend is None else OnBackend(request, backend)
    if not isinstance(request, Attractor):
        raise ValueError("--dtype is for attractors. Exponents are always computed in float64.")
    return InPrecision(request, backend, dtype)


def exponents_kind(*, auto: bool, sampling_only: bool) -> type[Exponents]:
    """Return the request that the flags ask for."""
    if auto and sampling_only:
        raise ValueError("--auto needs the whole error. Leave out --sampling-only.")
    if auto:
        return AutoExponents
    return SampledExponents if sampling_only else Exponents
