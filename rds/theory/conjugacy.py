"""Random changes of coordinates, and the cocycles and attractors that they make of others."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.differences import (
    Bounds,
    Subtraction,
    central_differences,
    directional_differences,
)
from rds._support.labels import labelled
from rds._support.parameters import Record, same_instance
from rds.errors import DivergenceError
from rds.theory.attractor import RandomAttractor, cocycle_of
from rds.theory.cocycle import Cocycle, EventLog, check_cocycle_type
from rds.theory.conditions import MapFormula, WatchRequest
from rds.theory.derived import DerivedCocycle, WrappedCocycle
from rds.theory.noise import Sample, Samples
from rds.theory.plain_run import for_each_sample
from rds.theory.run import Run, Starter, pair
from rds.theory.sets import PointSet
from rds.theory.space import Space, as_states, euclidean, in_order, without_walls
from rds.theory.state import NamedParts, RunState
from rds.theory.traits import SwitchCounts
from rds.theory.walls import check_start, clipped, first_beyond

#: The most that rounding moves a state on its way through h and back, as a share of its size.
_ROUND_TRIP = 1e-13
#: Up to so many coordinates, tangent vectors change coordinates by the Jacobian matrix.
FEW_COORDINATES = 64


class Conjugacy(abc.ABC):
    r"""The abstract class of changes of coordinates, which may depend on the noise.

    A conjugacy is an invertible continuous map y = h(ω, x) for each sample ω of the noise. It turns
    a cocycle φ into the same system in the new coordinates,

    .. math::

        \psi(t, \omega) = h(\theta_t\omega) \circ \varphi(t, \omega) \circ h(\omega)^{-1}.

    A subclass must define `forward` and `inverse`. The library calls them with a single ω and
    states of shape (n, d). It may also define:

    - `domain` and `codomain`, the spaces that `forward` maps from and to, if they are not that of
      the cocycle;
    - ``deterministic = True``, if the map ignores ω, which saves calls;
    - `jacobian`, to give exact derivatives in place of finite differences.

    ``h @ g`` is the composition that applies `g` first.

    See Also
    --------
    rds.TracedConjugacy : A conjugacy that is compiled, and has exact derivatives.
    rds.Cocycle : What a conjugacy acts on.
    rds.testing.check_conjugacy : Tests a conjugacy.

    Notes
    -----
    A conjugated cocycle runs the original one, and converts the states only at the start and where
    they are returned. So saving more times never changes an orbit.

    Examples
    --------
    Subtracting its stationary solution z(ω) from dX = −X dt + dW leaves y′ = −y, without noise. So
    y(1) = y(0)/e:

    >>> import rds
    >>> z = rds.StationaryOU(step=0.001)
    >>> class Centre(rds.Conjugacy):
    ...     def forward(self, omega, x):
    ...         return x - z(omega)
    ...
    ...     def inverse(self, omega, y):
    ...         return y + z(omega)
    >>> psi = Centre().conjugate(rds.models.OrnsteinUhlenbeck().discretize(0.001))
    >>> psi(1, psi.base.sample(1), [1]).round(3)
    array([0.368])
    """

    #: The spaces that `forward` maps from and to. None means that of the cocycle at hand.
    domain: Space | None = None
    codomain: Space | None = None
    #: True if ω is ignored. That spares a call for each path and for each saved time.
    deterministic: bool = False

    @abc.abstractmethod
    def forward(self, omega: Sample, x: ArrayLike) -> Array:
        """Return h(ω, x): the states `x` in the new coordinates.

        Parameters
        ----------
        omega
            One sample of the noise.
        x
            States in the `domain`. The library passes shape (n, d).

        Returns
        -------
        ndarray
            States in the `codomain`, in the shape of `x`.
        """

    @abc.abstractmethod
    def inverse(self, omega: Sample, y: ArrayLike) -> Array:
        """Return the x for which h(ω, x) = y: the states `y` in the old coordinates.

        Parameters
        ----------
        omega
            One sample of the noise.
        y
            States in the `codomain`. The library passes shape (n, d).

        Returns
        -------
        ndarray
            States in the `domain`, in the shape of `y`.
        """

    def jacobian(self, omega: Sample, x: ArrayLike) -> Array:
        """Return Dh(ω, x), the derivative of `forward`. By default it is by central differences.

        Parameters
        ----------
        omega
            One sample of the noise.
        x
            One state, of shape (d,), or n states, of shape (n, d).

        Returns
        -------
        ndarray
            The matrix at each state, of shape (d, d) or (n, d, d).
        """
        states = _read(self.domain, x)
        rows = np.atleast_2d(states)
        forward = functools.partial(self.forward, omega)
        matrices = central_differences(forward, rows, *_geometry(self.domain, self.codomain))
        return matrices if states.ndim == 2 else matrices[0]

    def inverted(self) -> "Conjugacy":
        """Return the change of coordinates in the other direction.

        Returns
        -------
        Conjugacy
            h⁻¹, whose `forward` is this one's `inverse`.
        """
        return _Inverted(self)

    def __matmul__(self, first: "Conjugacy") -> "Conjugacy":
        if not isinstance(first, Conjugacy):
            return NotImplemented
        _check_meets(first.codomain, self)
        return _Composed(self, first)

    def conjugate(self, phi: Cocycle) -> Cocycle:
        """Return the system `phi` in the new coordinates.

        Parameters
        ----------
        phi
            A cocycle on the `domain`.

        Returns
        -------
        Cocycle
            h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹, on the `codomain` and with the same noise. Conjugating that
            by h⁻¹ gives `phi` back.

        Raises
        ------
        ValueError
            If the coordinates of `phi` are not those of the `domain`.
        """
        check_cocycle_type(phi)
        _check_meets(phi.space, self)
        if isinstance(phi, ConjugatedCocycle) and phi.h.is_same_map(self.inverted().for_runs()):
            return phi.inner
        # Only a codomain can say where h takes the walls. The inner cocycle keeps to them anyway.
        space = self.codomain or without_walls(phi.space)
        return ConjugatedCocycle(self.for_runs(), phi, space)

    def carry(self, attractor: RandomAttractor) -> RandomAttractor:
        """Return an attractor in the new coordinates.

        Parameters
        ----------
        attractor
            The attractor A of a cocycle on the `domain`.

        Returns
        -------
        RandomAttractor
            ω ↦ h(ω, A(ω)), the attractor of the conjugated cocycle.
        """
        phi = self.conjugate(cocycle_of(attractor))
        return _CarriedAttractor(self.for_runs(), attractor, phi)

    # The members from here on are for runs. They take states of shape (n, d), and one ω or a batch
    # with one for each, and check nothing. By default they call the methods above for each ω.

    def for_runs(self) -> "Conjugacy":
        """Return the same map, in the form on which the methods below are to be called.

        :meta private:
        """
        return self

    def forward_rows(self, omega: Sample, x: Array) -> Array:
        """Return h(ω, x).

        :meta private:
        """
        return for_each_sample(self.forward, _needed(self, omega), x, (x.shape[1],))

    def inverse_rows(self, omega: Sample, y: Array) -> Array:
        """Return the x for which h(ω, x) = y.

        :meta private:
        """
        return for_each_sample(self.inverse, _needed(self, omega), y, (y.shape[1],))

    def jacobian_rows(self, omega: Sample, x: Array) -> Array:
        """Return Dh(ω, x), shape (n, d, d).

        :meta private:
        """
        return for_each_sample(self.jacobian, _needed(self, omega), x, (x.shape[1], x.shape[1]))

    def push_frames(self, omega: Sample, x: Array, frames: Array) -> Array:
        """Return Dh(ω, x) v for each vector v of `frames` (n, k, d), without the matrix.

        :meta private:
        """
        omega = _needed(self, omega)
        return _pushed(self.forward_rows, omega, x, frames, self.domain, self.codomain)

    def pull_frames(self, omega: Sample, y: Array, frames: Array) -> Array:
        """Return the same for the inverse of h, at `y`.

        :meta private:
        """
        omega = _needed(self, omega)
        return _pushed(self.inverse_rows, omega, y, frames, self.codomain, self.domain)

    def on_noise_grid(self, step: float) -> "Conjugacy":
        """Return this map with the functions of ω in it computed on a flow's grid of `step`.

        :meta private:
        """
        return self

    def traceable_formulas(self, *, inverted: bool = False) -> list[MapFormula] | None:
        """Return the formulas that make up h or its inverse in turn, if a step can include them.

        :meta private:
        """
        return None

    def is_same_map(self, other: "Conjugacy") -> bool:
        """Return whether `other` is certain to be this map.

        :meta private:
        """
        return same_instance(self, other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _read(space: Space | None, x: ArrayLike) -> Array:
    """Return states of `space` as numbers. Labels can be read only if that is known."""
    if space is None and labelled(x) is not None:
        raise ValueError(
            "The states have labels, but the conjugacy does not name its coordinates. Give it a "
            "`domain` and a `codomain`, or pass a plain array."
        )
    return checks.reals("x", x if space is None else in_order(space, x))


def _check_meets(space: Space | None, h: Conjugacy) -> None:
    if space is not None and h.domain is not None and space.names != h.domain.names:
        raise ValueError(
            f"{h!r:.80} maps from {h.domain!r}, not from {space!r}. Is its .inverted() meant?"
        )


def _needed(h: Conjugacy, omega: Sample) -> Sample:
    """Return one sample for a whole batch, if `h` ignores it."""
    return omega[0] if h.deterministic and isinstance(omega, Samples) else omega


def _geometry(domain: Space | None, codomain: Space | None) -> tuple[Subtraction, Bounds | None]:
    """Return what differences need to know of a map between two spaces."""
    subtract = np.subtract if codomain is None else codomain.difference
    return subtract, None if domain is None else domain.bounds


def _pushed(
    formula: Callable[[Sample, Array], Array],
    omega: Sample,
    x: Array,
    frames: Array,
    domain: Space | None,
    codomain: Space | None,
) -> Array:
    """Return the derivative of a `formula` along `frames`, by differences."""
    if not frames.size:
        return frames
    if isinstance(omega, Samples):
        rows = zip(omega, x[:, None], frames[:, None], strict=True)
        return np.concatenate([_pushed(formula, *row, domain, codomain) for row in rows])
    values = functools.partial(formula, omega)
    return directional_differences(values, x, frames, *_geometry(domain, codomain))


def _check_finite(h: Conjugacy, result: Array, x: Array) -> Array:
    """Return `result`, which `h` made of `x`, unless some is infinite or NaN."""
    if not checks.all_finite(result):
        row = int(np.argmin(np.isfinite(result).reshape(len(x), -1).all(axis=1)))
        raise DivergenceError(
            f"{h!r:.80} is not finite at the point {x[row]}. Keep to where it is defined.",
            point=row,
        )
    return result


class DerivedConjugacy(Conjugacy):
    """A conjugacy that is defined by the methods for runs, and so takes batches of ω too."""

    def forward(self, omega: Sample, x: ArrayLike) -> Array:
        """Return h(ω, x)."""
        return self._checked(self.for_runs().forward_rows, omega, x)

    def inverse(self, omega: Sample, y: ArrayLike) -> Array:
        """Return the x for which h(ω, x) = y."""
        return self._checked(self.for_runs().inverse_rows, omega, y, self.codomain)

    def jacobian(self, omega: Sample, x: ArrayLike) -> Array:
        """Return Dh(ω, x), shape (d, d) or (n, d, d)."""
        return self._checked(self.for_runs().jacobian_rows, omega, x)

    def _checked(
        self,
        formula: Callable[[Sample, Array], Array],
        omega: Sample,
        x: ArrayLike,
        own: Space | None = None,
    ) -> Array:
        """Return ``formula(omega, x)``, for states of their `own` space or else of the domain."""
        x = _read(own or self.domain or self.codomain, x)
        space = self.domain or self.codomain or euclidean(x.shape[-1] if x.ndim else 1)
        states, single = pair(space, omega, x)
        result = _check_finite(self, formula(omega, states), states)
        return result[0] if single else result


class _Inverted(DerivedConjugacy):
    """The map h⁻¹."""

    def __init__(self, h: Conjugacy) -> None:
        self.h, self.deterministic = h, h.deterministic
        self.domain, self.codomain = h.codomain, h.domain

    def inverted(self) -> Conjugacy:
        return self.h

    def for_runs(self) -> Conjugacy:
        return _Inverted(self.h.for_runs())

    def forward_rows(self, omega: Sample, x: Array) -> Array:
        return self.h.inverse_rows(omega, x)

    def inverse_rows(self, omega: Sample, y: Array) -> Array:
        return self.h.forward_rows(omega, y)

    def jacobian_rows(self, omega: Sample, x: Array) -> Array:
        """Return D(h⁻¹)(x) = Dh(h⁻¹(x))⁻¹."""
        return np.asarray(np.linalg.inv(self.h.jacobian_rows(omega, self.h.inverse_rows(omega, x))))

    def push_frames(self, omega: Sample, x: Array, frames: Array) -> Array:
        return self.h.pull_frames(omega, x, frames)

    def pull_frames(self, omega: Sample, y: Array, frames: Array) -> Array:
        return self.h.push_frames(omega, y, frames)

    def on_noise_grid(self, step: float) -> Conjugacy:
        return _Inverted(self.h.on_noise_grid(step))

    def traceable_formulas(self, *, inverted: bool = False) -> list[MapFormula] | None:
        return self.h.traceable_formulas(inverted=not inverted)

    def is_same_map(self, other: Conjugacy) -> bool:
        return isinstance(other, _Inverted) and self.h.is_same_map(other.h)

    def __repr__(self) -> str:
        return f"{self.h!r}.inverted()"


class _Composed(DerivedConjugacy):
    """The map h ∘ g."""

    def __init__(self, h: Conjugacy, g: Conjugacy) -> None:
        self.h, self.g, self.deterministic = h, g, h.deterministic and g.deterministic
        self.domain = g.domain or (None if g.codomain else h.domain)
        self.codomain = h.codomain or g.codomain

    def for_runs(self) -> Conjugacy:
        return _Composed(self.h.for_runs(), self.g.for_runs())

    def forward_rows(self, omega: Sample, x: Array) -> Array:
        return self.h.forward_rows(omega, self.g.forward_rows(omega, x))

    def inverse_rows(self, omega: Sample, y: Array) -> Array:
        return self.g.inverse_rows(omega, self.h.inverse_rows(omega, y))

    def jacobian_rows(self, omega: Sample, x: Array) -> Array:
        """Return D(h ∘ g)(x) = Dh(g(x)) Dg(x)."""
        between = self.g.forward_rows(omega, x)
        return self.h.jacobian_rows(omega, between) @ self.g.jacobian_rows(omega, x)

    def push_frames(self, omega: Sample, x: Array, frames: Array) -> Array:
        between = self.g.forward_rows(omega, x)
        return self.h.push_frames(omega, between, self.g.push_frames(omega, x, frames))

    def pull_frames(self, omega: Sample, y: Array, frames: Array) -> Array:
        between = self.h.inverse_rows(omega, y)
        return self.g.pull_frames(omega, between, self.h.pull_frames(omega, y, frames))

    def on_noise_grid(self, step: float) -> Conjugacy:
        return _Composed(self.h.on_noise_grid(step), self.g.on_noise_grid(step))

    def traceable_formulas(self, *, inverted: bool = False) -> list[MapFormula] | None:
        first, second = (each.traceable_formulas(inverted=inverted) for each in (self.g, self.h))
        if first is None or second is None:
            return None
        return second + first if inverted else first + second

    def is_same_map(self, other: Conjugacy) -> bool:
        if not isinstance(other, _Composed):
            return False
        return self.h.is_same_map(other.h) and self.g.is_same_map(other.g)

    def __repr__(self) -> str:
        return f"({self.h!r} @ {self.g!r})"


class ConjugatedCocycle(WrappedCocycle):
    """The cocycle h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹ on `space`, where φ is `inner`."""

    def __init__(self, h: Conjugacy, inner: Cocycle, space: Space) -> None:
        super().__init__(inner)
        self.h, self._space = h, space
        if isinstance(inner, DerivedCocycle) and h.deterministic and space.walls is None:
            self.most_short_steps = inner.most_short_steps

    @property
    def space(self) -> Space:
        return self._space

    def around(self, inner: Cocycle) -> Cocycle:
        """Return the same change of coordinates of another `inner` cocycle."""
        return self if inner is self.inner else ConjugatedCocycle(self.h, inner, self.space)

    def with_step(self, step: float) -> Cocycle:
        inner = self.inner.with_step(step)
        return ConjugatedCocycle(
            self.h if self.dt else self.h.on_noise_grid(step), inner, self.space
        )

    def in_float64(self) -> Cocycle:
        return self.around(self.inner.in_float64())

    def in_float32(self) -> Cocycle:
        return self.around(self.inner.in_float32())

    def without_saltation(self) -> Cocycle:
        return self.around(self.inner.without_saltation())

    def count_switches(self, omega: Sample, x: Array, steps: int) -> SwitchCounts:
        return self.inner.count_switches(omega, self.h.inverse_rows(omega, x), steps)

    def with_event_counts(self, guards: Indices) -> Cocycle:
        return self.around(self.inner.with_event_counts(guards))

    def with_event_log(self, guards: Indices, *, places: bool) -> EventLog:
        raise TypeError(
            f"The events of {self!r:.200} happen in other coordinates. Use the cocycle that was "
            "conjugated."
        )

    def with_watch(self, request: WatchRequest) -> Cocycle | None:
        if (formulas := self.h.traceable_formulas()) is None:
            return None
        watch = self.inner.with_watch(request._replace(formulas=[*formulas, *request.formulas]))
        return None if watch is None else self.around(watch)

    def resume_run(self, omega: Sample, state: RunState) -> Run:
        return _ConjugatedRun(self, self.inner.resume_run(omega, state))

    def admissible_starts(self, omega: Sample, x: Array) -> Array:
        x, inner = clipped(self.space, x), self.inner
        if inner.space.walls is None and not isinstance(inner, ConjugatedCocycle):
            return x
        with np.errstate(all="ignore"):
            start = self.h.inverse_rows(omega, x)
            allowed = inner.admissible_starts(omega, start)
            stays = (allowed == start).all(axis=1, keepdims=True)
            return x if stays.all() else np.where(stays, x, self.h.forward_rows(omega, allowed))

    def describe(self) -> Record:
        return self.inner.describe() | {"coordinates": [*self.space.layout.parts]}

    def __repr__(self) -> str:
        return f"{self.h!r}.conjugate({self.inner!r})"

    def short_call(self, steps: int, omega: Sample, x: Array) -> Array | None:
        start = _check_finite(self.h, self.h.inverse_rows(omega, x), x)
        if (end := cast("DerivedCocycle", self.inner).short_call(steps, omega, start)) is None:
            return None
        return self.space.wrap(_check_finite(self.h, self.h.forward_rows(omega, end), end))

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        check_start(self.space, x)
        start = _check_finite(self.h, self.h.inverse_rows(omega, x), x)
        start = self._back_on_walls(omega, start, x)
        if (found := first_beyond(self.inner.space, start)) is not None:
            raise ValueError(
                f"{found}, once {self.h!r:.80} is undone. Start between the walls. With a "
                "`codomain` that has their images as its own walls, boxes are cut to them."
            )
        if frames is not None and x.shape[1] > FEW_COORDINATES:
            frames = self.h.pull_frames(omega, x, frames)
        elif frames is not None:
            frames = np.linalg.solve(self.h.jacobian_rows(omega, start), frames.mT).mT.astype(
                np.float64
            )
        return _ConjugatedRun(self, self.inner.start_run(omega, start, frames))

    def _back_on_walls(self, omega: Sample, start: Array, x: Array) -> Array:
        """Return `start` = h⁻¹(`x`), on the walls that only a round trip's rounding took it off."""
        if (walls := self.inner.space.walls) is None:
            return start
        slack = _ROUND_TRIP * np.maximum(np.abs(start), np.abs(x)).max(axis=1, keepdims=True)
        nearest = np.where(start - walls.low < walls.high - start, walls.low, walls.high)
        on_walls = np.where(np.abs(start - nearest) <= slack, nearest, start)
        if np.array_equal(on_walls, start):
            return start
        with np.errstate(all="ignore"):
            is_image = (self.h.forward_rows(omega, on_walls) == x).all(axis=1, keepdims=True)
        return np.where(is_image | walls.beyond(start), on_walls, start)


class _ConjugatedRun(Run):
    """Moves the `inner` run, whose state is its own, and converts at outputs only.

    A round trip through h changes the last bit, which chaos would raise to order 1.
    """

    cocycle: ConjugatedCocycle

    def __init__(self, cocycle: ConjugatedCocycle, inner: Run) -> None:
        start = inner.state
        self.inner = inner
        super().__init__(cocycle, inner.omega, start.states, start.frames)
        self.state = start
        self.exact_derivative, self.weak_order = inner.exact_derivative, inner.weak_order
        self.stretches_rows_apart = inner.stretches_rows_apart

    @property
    def state(self) -> RunState:
        return self.inner.state

    @state.setter
    def state(self, state: RunState) -> None:
        self.inner.state = state

    @property
    def states(self) -> Array:
        return self._forward(self.time, self.inner.states)

    @property
    def frames(self) -> Array:
        if self.cocycle.space.dim > FEW_COORDINATES:
            frames, h = self.inner.frames, self.cocycle.h
            with np.errstate(all="ignore"):
                return h.push_frames(self._omega_at(self.time), self.inner.states, frames)
        jacobians = self._apply(self.cocycle.h.jacobian_rows, self.time, self.inner.states)
        with np.errstate(all="ignore"):
            return self.inner.frames @ jacobians.mT

    @property
    def carries_noise(self) -> bool:
        return self.inner.carries_noise or not self.cocycle.h.deterministic

    @property
    def clonable(self) -> bool:
        return self.inner.clonable

    @property
    def stops_freely(self) -> bool:
        return self.inner.stops_freely

    def advance(self, time: float) -> None:
        self.inner.advance(time)

    def record(self, times: Array) -> Array:
        return self._forward_orbit(times, self.inner.record(times))

    def record_parts(self, times: Array, names: Sequence[str]) -> tuple[Array, NamedParts]:
        orbit, parts = self.inner.record_parts(times, names)
        return self._forward_orbit(times, orbit), parts

    def stretch(self, time: float) -> Array:
        return self.inner.stretch(time)

    def fork(self) -> Self:
        forked = type(self)(self.cocycle, self.inner.fork())
        forked.may_diverge = self.may_diverge
        return forked

    def allow_divergence(self) -> Self:
        self.inner.allow_divergence()
        return super().allow_divergence()

    def run_starter(self) -> Starter:
        # Its states need not be in the conjugacy's domain at the time of the start.
        return functools.partial(_start_conjugated, self.cocycle, self.inner.run_starter())

    def _forward_orbit(self, times: Array, orbit: Array) -> Array:
        if self.cocycle.h.deterministic:
            return self._forward(0, orbit.reshape(-1, orbit.shape[2])).reshape(orbit.shape)
        return np.stack([self._forward(t, x) for t, x in zip(times, orbit, strict=True)])

    def _forward(self, time: float, x: Array) -> Array:
        space, image = self.cocycle.space, self._apply(self.cocycle.h.forward_rows, time, x)
        inside = clipped(space, image)
        if inside is not image:
            slack = _ROUND_TRIP * np.maximum(np.abs(image), np.abs(x)).max(axis=1, keepdims=True)
            beyond = np.where(np.abs(image - inside) > slack, image, inside)
            if (found := first_beyond(space, beyond)) is not None:
                raise ValueError(
                    f"{found}. The walls in the codomain of {self.cocycle.h!r:.80} must be "
                    "the images of the cocycle's own."
                )
        return space.wrap(inside)

    def _omega_at(self, time: float) -> Sample:
        phi = self.cocycle
        return self.omega if phi.h.deterministic else phi.base.shift(time, self.omega)

    def _apply(self, formula: Callable[[Sample, Array], Array], time: float, x: Array) -> Array:
        """Return ``formula(θₜω, x)``, for one of the methods of h."""
        phi, omega = self.cocycle, self._omega_at(time)
        if not self.may_diverge:
            return _check_finite(phi.h, formula(omega, x), x)
        with np.errstate(all="ignore"):
            return formula(omega, x)


def _start_conjugated(phi: ConjugatedCocycle, inner: Starter, omega: Sample, x: Array) -> Run:
    return _ConjugatedRun(phi, inner(omega, x))


class _CarriedAttractor(RandomAttractor):
    """The attractor ω ↦ h(ω, A(ω)) of the conjugated `cocycle`, where A is `inner`."""

    def __init__(self, h: Conjugacy, inner: RandomAttractor, cocycle: Cocycle) -> None:
        self.h, self.inner, self._cocycle = h, inner, cocycle

    @property
    def cocycle(self) -> Cocycle:
        return self._cocycle

    def __call__(self, omega: Sample) -> ArrayLike:
        found, space = self.inner(omega), self.cocycle.space
        points = as_states(self.inner.cocycle.space, found)[0]
        image = space.wrap(self.h.forward_rows(omega, points))
        return found.in_coordinates(image, space) if isinstance(found, PointSet) else image
