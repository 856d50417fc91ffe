"""The two analyses that the command offers, as functions of a model that a sweep can send."""

from collections.abc import Collection
from typing import Any

import attrs

import rds
from rds.cli import models
from rds.diagnostics.settling import SMALL_SYSTEM, settling_time
from rds.estimation.options import Way
from rds.theory.noise import Sample
from rds.theory.time import nearest_time

ATTRACTOR_STEP = 5e-4
EXPONENT_STEP = 1e-3
ATTRACTOR_TIME = 50
#: The default number of points shrinks for a large system or a long time, but not below this.
FEWEST_POINTS = 200
#: The size of the pilot cloud that tries the time. That of a large system is the smaller one.
_FEWEST_PILOT_POINTS, _MOST_PILOT_POINTS = 16, 128


@attrs.frozen
class Attractor:
    """Pull a cloud back under the noise of a seed."""

    dt: float | None
    scheme: str | None
    backend: str | None
    seed: int
    time: float | None
    points: int
    dtype: str | None

    def __call__(self, model: models.System, **varied: Any) -> rds.Cloud:
        return attrs.evolve(self, **varied).run(model)

    def run(self, model: models.System, *, may_thin: bool = False, **where: Any) -> rds.Cloud:
        """Return the cloud. `where` may hold a store and an executor.

        If it `may_thin` the cloud, a longer time than the usual one is paid for by fewer points.
        """
        phi = models.cocycle(model, self.dt, self.scheme, self.backend, ATTRACTOR_STEP, self.dtype)
        omega, box = phi.base.sample(self.seed), models.box(model)
        time = nearest_time(ATTRACTOR_TIME, phi.dt) if self.time is None else self.time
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


def system_of(
    model: models.System,
    dt: float | None,
    scheme: str | None,
    backend: str | None,
    sampling_only: bool,
) -> models.System:
    """Return what an average gets: the model itself, unless an option says how to step it."""
    if dt is None and scheme is None and backend is None and not sampling_only:
        return model
    return models.cocycle(model, dt, scheme, backend, EXPONENT_STEP)


@attrs.frozen
class Exponents:
    """Estimate Lyapunov exponents, from `start` or else from the model's box."""

    dt: float | None
    scheme: str | None
    backend: str | None
    seed: int
    time: float | None
    paths: int | None
    count: int | None
    start: list[float] | None
    tolerance: float | None
    rtol: float | None
    extrapolate: bool
    #: Whether to refuse the options that keep the library from choosing the step.
    auto: bool
    sampling_only: bool
    method: Way | None

    def __attrs_post_init__(self) -> None:
        if not self.auto:
            return
        if self.sampling_only:
            raise ValueError("--auto needs the whole error. Leave out --sampling-only.")
        if self.dt is not None or self.scheme is not None:
            raise ValueError("--auto chooses the step and the scheme. Leave out --dt and --scheme.")
        if self.backend is not None:
            raise ValueError("--auto chooses the back end. Leave out --backend, or use --dt.")

    def moves_in_families(self, model: models.System, varied: Collection[str]) -> bool:
        """Return whether many cells can share a run, since it makes no choices for each."""
        is_a_map = isinstance(model, rds.RandomMap) and self.sampling_only
        has_size = self.time is not None and self.tolerance is None and self.rtol is None
        return has_size and (self.dt is not None or "dt" in varied or is_a_map)

    def __call__(self, model: models.System, **varied: Any) -> rds.Spectrum:
        return attrs.evolve(self, **varied).run(model)

    def run(self, model: models.System, **where: Any) -> rds.Spectrum:
        """Return the exponents of `model`. `where` may hold a store and an executor."""
        if self.auto and isinstance(model, rds.Cocycle):
            raise ValueError("--auto needs a model, and this is a cocycle. Leave it out.")
        return rds.lyapunov_spectrum(
            system_of(model, self.dt, self.scheme, self.backend, self.sampling_only),
            models.start(model, self.start),
            time=self.time,
            paths=self.paths,
            seed=self.seed,
            count=self.count,
            extrapolate=self.extrapolate,
            tolerance=self.tolerance,
            rtol=self.rtol,
            whole_error=not self.sampling_only,
            method=self.method,
            **where,
        )
