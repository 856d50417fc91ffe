"""The terms of an SDE whose methods run on numbers, and whose derivatives are differences."""

import contextlib
import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Self

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.parameters import is_sparse
from rds.compiler.tracing.graph import MAX_ITERATIONS
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.operators import Sparse
from rds.compiler.tracing.whole.tracer import tracer_for
from rds.errors import TraceError
from rds.systems.interpreter import PROBED_VALUE, Interpreter, probes, where_defined
from rds.systems.schemes.terms import (
    Confine,
    Field,
    NoiseKind,
    Terms,
    Time,
    Update,
    call_methods,
    extras_of,
    traced_terms,
)

#: The offset of a difference, relative to the state. It is large, since differences are nested.
OFFSET = 1e-5
#: Near a wall it is at most this share of the distance.
_SHARE_AT_A_WALL = 2.0**-8


@attrs.frozen(eq=False)
class Coefficient:
    """One of the two methods of a model. `are_values` says which further arguments get z."""

    method: Callable[..., Array]
    shape: tuple[int, ...]
    are_values: tuple[bool, ...]

    def __call__(self, x: Array, t: Time, z: Array) -> Array:
        return self.method(x, *self.arguments(t, z)) if self.are_values else self.method(x, t)

    def arguments(self, t: Time, z: Array) -> list[Values]:
        """Return what follows the state, which ends with the time."""
        given = [z.copy() if is_values else t for is_values in self.are_values]
        return given if self.are_values[-1:] == (False,) else [*given, t]


@attrs.frozen(eq=False, kw_only=True)
class PlainTerms(Terms):
    """Terms on plain arrays, where the base has the values `z`. Only some `columns` may count."""

    model: object
    is_stratonovich: bool
    processes: int
    noise: NoiseKind = "general"
    convertible: bool = True
    rough: bool = False
    is_steep: bool = False
    is_constant: bool = False
    is_smooth: bool = False
    dim: int
    f: Coefficient
    g: Coefficient
    z: Array
    columns: Indices | None

    @classmethod
    def of(
        cls,
        tracer: Interpreter,
        *,
        stratonovich: bool,
        z: Array | None = None,
        columns: Indices | None = None,
    ) -> Self:
        """Return the terms of a model.

        What cannot be seen on numbers comes from a trace of the diffusion, if it has one.
        Otherwise the noise is judged at a few states, and may have kinks.
        """

        def method(name: str, shape: tuple[int, ...]) -> Coefficient:
            are_values = tuple(extra is z for extra in extras_of(tracer, name, z))
            return Coefficient(tracer.method(name, shape), shape, are_values)

        traced = _traced_diffusion(tracer, stratonovich, z, columns)
        f, g = call_methods(tracer, z)
        terms = cls(
            model=tracer.symbolic,
            is_stratonovich=stratonovich,
            processes=g.shape[1] if columns is None else len(columns),
            dim=tracer.dim,
            f=method("drift", f.shape),
            g=method("diffusion", g.shape),
            z=np.empty(0) if z is None else z,
            columns=columns,
        )
        if traced is None:
            noise, is_constant = _noise_at_probes(terms), not terms.processes
            rough, is_steep = not (stratonovich or is_constant), noise not in ("none", "additive")
        else:
            noise, rough, is_steep = traced.noise, traced.rough, traced.is_steep
            is_constant = not terms.processes or noise == "additive"
        return attrs.evolve(
            terms, noise=noise, rough=rough, is_steep=is_steep, is_constant=is_constant
        )

    def with_values(self, z: Array) -> Self:
        return attrs.evolve(self, z=z)

    def drift(self, x: Array, t: Time, confine: Confine, *, stratonovich: bool) -> Array:
        declared = self.f(x if confine is None else confine(x), t, self.z)
        if stratonovich == self.is_stratonovich or self.is_constant:
            return declared
        correction = self.correction(x, t, confine)
        return declared - correction if stratonovich else declared + correction

    def diffusion(self, x: Array, t: Time, confine: Confine) -> Array:
        g: Sparse = self.g(x if confine is None else confine(x), t, self.z)
        if self.columns is not None:
            g = (g.tocsc() if is_sparse(g) else g)[:, self.columns]
        return g  # type: ignore[no-any-return]

    def derivative(
        self, function: Callable[[Values], Array], x: Values, v: Values, confine: Confine
    ) -> Array:
        length = (np.abs(v) / np.maximum(np.abs(x), 1)).max()
        step = OFFSET / length if length else 1.0
        if confine is not None and np.ndim(x):
            # Beyond a wall the model is constant, so a difference must stay short of it.
            for end in x + step * v, x - step * v:
                room = np.abs(confine(end) - x)
                if (is_cut := (confine(end) != end) & (room > 0)).any():
                    step = min(step, _SHARE_AT_A_WALL * np.min(room[is_cut] / np.abs(v[is_cut])))
        return (function(x + step * v) - function(x - step * v)) / (2 * step)

    def linearized(self, residual: Field, size: int, confine: Confine) -> tuple[Field, Field]:
        axes = np.eye(size)

        # The solver asks again for what it has had at its present point.
        @_remembered
        def step_at(y: Array) -> Array:
            slopes = np.array([self.derivative(residual, y, axis, confine) for axis in axes])
            if checks.all_finite(slopes):
                with contextlib.suppress(np.linalg.LinAlgError):
                    return np.asarray(np.linalg.solve(slopes.T, errors_at(y)))
            return np.full(size, math.nan)

        errors_at = _remembered(residual)
        return errors_at, step_at

    def iterate(
        self,
        update: Update,
        guess: Sequence[object],
        *,
        is_differentiated: bool = False,
        most: int = MAX_ITERATIONS,
    ) -> Array:
        unknowns = np.array(guess, dtype=np.float64)
        for _ in range(most):
            following, is_done = update(unknowns)
            if is_done:
                break
            unknowns = np.array(following, dtype=np.float64)
        return unknowns

    def drift_at_probe(self, x: Array, t: float, *, stratonovich: bool = False) -> Array:
        with np.errstate(all="ignore"):
            return self._probed().drift(x, t, None, stratonovich=stratonovich)

    def diffusion_at_probe(self, x: Array, t: float) -> Array:
        with np.errstate(all="ignore"):
            return self._probed().diffusion(x, t, None)

    def pattern(self) -> Sparse:
        from scipy import sparse

        found = [sparse.coo_array((self.dim, self.processes))]
        for x, t in probes(self.dim):
            with where_defined():
                found.append(abs(sparse.coo_array(self.diffusion_at_probe(x, t))))
        return sum(found)

    def diffusion_reads_values(self) -> bool:
        return bool(len(self.z) and self.processes) and any(self.g.are_values)

    def _probed(self) -> Self:
        return self.with_values(np.full(len(self.z), PROBED_VALUE))

    def correction(self, x: Array, t: Time, confine: Confine) -> Array:
        def column(unit: Array, y: Array) -> Array:
            return self.diffusion(y, t, confine) @ unit

        g, total = self.diffusion(x, t, confine), np.zeros(x.shape)
        for process in range(self.processes):
            unit = np.eye(1, self.processes, process)[0]
            total += self.derivative(functools.partial(column, unit), x, g @ unit, confine)
        return total / 2


def _remembered(function: Field) -> Field:
    """Return a `function` that is computed once for each point."""
    found: dict[bytes, Array] = {}

    def remembered(y: Array) -> Array:
        if (key := y.tobytes()) not in found:
            found[key] = function(y.copy())
        return found[key]

    return remembered


def _traced_diffusion(
    tracer: Interpreter, stratonovich: bool, z: Array | None, columns: Indices | None
) -> Terms | None:
    """Return the terms of the model's diffusion alone, if that can be traced."""
    noise = types.SimpleNamespace(drift=lambda x: x, diffusion=tracer.model.diffusion)  # type: ignore[attr-defined]
    other = tracer_for(noise, tracer.dim)
    values = None if z is None else other.inputs("z", len(z))
    try:
        return traced_terms(other, stratonovich=stratonovich, z=values, columns=columns)
    except TraceError:
        return None


def _noise_at_probes(terms: PlainTerms) -> NoiseKind:
    if not terms.processes:
        return "none"
    by_time: dict[float, list[Array]] = {}
    for x, t in probes(terms.dim):
        # The user's code may raise anything outside its domain.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            g: Sparse = terms.diffusion(x, t, None)
            by_time.setdefault(t, []).append(g.tocoo().data if is_sparse(g) else g)
    if all(np.array_equal(g, each[0]) for each in by_time.values() for g in each):
        return "additive"
    return "commutative" if terms.processes == 1 else "general"
