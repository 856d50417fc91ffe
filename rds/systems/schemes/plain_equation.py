"""An SDE whose methods run on numbers, and whose derivatives are differences."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.parameters import is_sparse
from rds.compiler.tracing.values import Values
from rds.systems.interpreter import Interpreter, probes
from rds.systems.schemes.equation import Equation, NoiseKind, is_steep

#: The offset of a difference, relative to the state. It is large, since differences are nested.
_OFFSET = 1e-5
#: Near a wall it is at most this share of the distance.
_SHARE_AT_A_WALL = 2.0**-8
#: Newton's method stops at this relative step, or gives up after so many rounds or halvings.
_NEWTON_TOLERANCE, _MOST_ROUNDS, _MOST_HALVINGS = 1e-11, 100, 30


class PlainEquation(Equation):
    """An `Equation` on plain arrays.

    What cannot be seen on numbers comes from `traced`, the same diffusion as a tracer saw it, if
    there is one. Otherwise the noise is judged at a few states, and may have kinks.
    """

    def __init__(
        self,
        tracer: Interpreter,
        traced: Equation | None,
        *,
        stratonovich: bool,
        z: Values = None,
        columns: Indices | None = None,
    ) -> None:
        super().__init__(tracer, stratonovich=stratonovich, z=z)
        self._methods = {
            "drift": tracer.method("drift", (tracer.dim,)),
            "diffusion": tracer.method("diffusion", self._diffusion.shape),
        }
        self._z, self._columns = z, columns
        if columns is not None:
            self._diffusion = self._some_columns(self._diffusion, columns)
        self.processes: int = self._diffusion.shape[1]
        self._is_constant = not self.processes or bool(traced and traced.noise == "additive")
        self.noise = traced.noise if traced else self._noise_at_probes(tracer.dim)
        self.rough = traced.rough if traced else not (stratonovich or self._is_constant)
        self._is_steep = is_steep(traced) if traced else self.noise not in ("none", "additive")
        del self._tracer

    def with_values(self, z: Array) -> Self:
        """Return the equation in which the values of the base are `z`."""
        other = copy.copy(self)
        vars(other)["_z"] = z
        return other

    def _call(self, name: str, x: Array, t: float) -> Array:
        extras, x = self._extras[name], x if self._confine is None else self._confine(x)
        given = [self._z.copy() if np.ndim(extra) else t for extra in extras]
        ends_with_time = bool(extras) and not np.ndim(extras[-1])
        return self._methods[name](x, *given, *([] if ends_with_time else [t]))

    def _f(self, x: Array, t: float) -> Array:
        return self._call("drift", x, t)

    def _g(self, x: Array, t: float) -> Array:
        g = self._call("diffusion", x, t)
        return g if self._columns is None else self._some_columns(g, self._columns)

    def _some_columns(self, g: Values, columns: Indices) -> Array:
        return (g.tocsc() if is_sparse(g) else g)[:, columns]  # type: ignore[no-any-return]

    def drift(self, x: Array, t: Values) -> Array:
        return self._f(x, t) + (self._correction_at(x, t) if self._stratonovich else 0)

    def stratonovich_drift(self, x: Array, t: Values) -> Array:
        return self._f(x, t) - (0 if self._stratonovich else self._correction_at(x, t))

    def diffusion(self, x: Array, t: Values) -> Array:
        return self._g(x, t)

    def derivative(self, function: Callable[[Values], Array], x: Values, v: Values) -> Array:
        length = np.max(np.abs(v) / np.maximum(np.abs(x), 1))
        step = _OFFSET / length if length else 1.0
        if self._confine is not None and np.ndim(x):
            # Beyond a wall the model is constant, so a difference must stay short of it.
            for end in x + step * v, x - step * v:
                room = np.abs(self._confine(end) - x)
                if (is_cut := (self._confine(end) != end) & (room > 0)).any():
                    step = min(step, _SHARE_AT_A_WALL * np.min(room[is_cut] / np.abs(v[is_cut])))
        return (function(x + step * v) - function(x - step * v)) / (2 * step)

    def solve(self, residual: Callable[[Array], Array], guess: Array) -> Array:
        y, error = guess, residual(guess)
        for _ in range(_MOST_ROUNDS):
            slopes = np.transpose([self.derivative(residual, y, axis) for axis in np.eye(len(y))])
            if not np.isfinite(slopes).all() or not np.linalg.slogdet(slopes).sign:
                break
            change = np.linalg.solve(slopes, error)
            if np.abs(change).sum() <= _NEWTON_TOLERANCE * (np.abs(y) + np.abs(guess)).sum():
                return np.asarray(y - change)
            for _ in range(_MOST_HALVINGS):
                if np.abs(trial := residual(y - change)).sum() < np.abs(error).sum():
                    break
                change /= 2
            y, error = y - change, trial
        return np.full(len(y), math.nan)

    def _correction_at(self, x: Array, t: float) -> Array | float:
        """Return ½ Σⱼ (Dgⱼ) gⱼ."""
        if self._is_constant:
            return 0.0
        g, total = self._g(x, t), np.zeros(len(x))
        for process in range(self.processes):
            unit = np.eye(1, self.processes, process)[0]
            total += self.derivative(lambda y, unit=unit: self._g(y, t) @ unit, x, g @ unit)  # type: ignore[misc]
        return total / 2

    def _noise_at_probes(self, dim: int) -> NoiseKind:
        if not self.processes:
            return "none"
        by_time: dict[float, list[Array]] = {}
        for x, t in probes(dim):
            # Some probes may lie outside the model's domain.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                g: Values = self._g(x, t)
                by_time.setdefault(t, []).append(g.tocoo().data if is_sparse(g) else g)
        if all(np.array_equal(g, each[0]) for each in by_time.values() for g in each):
            return "additive"
        return "commutative" if self.processes == 1 else "general"
