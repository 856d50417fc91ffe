"""One step of an SDE on numbers, for many states that are the columns of an array."""

from collections.abc import Callable, Mapping
from typing import cast

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.parameters import is_sparse
from rds.compiler.kernels.python import ColumnStep, can_take_columns
from rds.compiler.tracing.values import Values
from rds.systems.broadcasting import ColumnMethod, trial_values
from rds.systems.interpreter import Interpreter
from rds.systems.schemes.builtin import Euler, Gragg, Heun, Milstein, RungeKutta, TamedEuler
from rds.systems.schemes.driven import Driven
from rds.systems.schemes.plain_terms import OFFSET, Coefficient, PlainTerms
from rds.systems.schemes.scheme import Equation, Increment, Scheme
from rds.systems.schemes.terms import Confine, Time
from rds.theory.numerics.channels import Channel

#: The schemes that treat each column as they treat one state.
_SCHEMES = Euler, Heun, RungeKutta, Gragg, Milstein, TamedEuler


def in_columns(tracer: Interpreter, driven: Driven, scheme: Scheme) -> ColumnStep[Channel] | None:
    """Return the step of a model that has no walls or events, unless it needs one state alone."""
    terms = cast("PlainTerms", driven.sde.terms)
    if type(scheme) not in _SCHEMES or any(kick.flows or kick.turns for kick in driven.kicks):
        return None
    equations = [driven.sde, *(kick.sde for kick in driven.kicks)]
    is_shared = all(each.terms.is_constant for each in equations) and not any(terms.g.are_values)
    if not can_take_columns(tracer.dim * (1 if is_shared else terms.g.shape[1])):
        return None

    def for_columns(name: str, old: Coefficient) -> Coefficient | None:
        extras = old.arguments(0.7, trial_values(len(terms.z)))[:-1]
        method = ColumnMethod.of(tracer, name, old.shape, extras)
        return None if method is None else attrs.evolve(old, method=method)

    f = for_columns("drift", terms.f)
    if f is None or (g := terms.g if is_shared else for_columns("diffusion", terms.g)) is None:
        return None

    def converted(sde: Equation) -> Equation:
        fields = attrs.asdict(cast("PlainTerms", sde.terms), recurse=False)
        fields.update(f=f, g=g, is_shared=is_shared)
        return Equation(_ColumnTerms(**fields))

    kicks = [kick._replace(sde=converted(kick.sde)) for kick in driven.kicks]
    driven = attrs.evolve(driven, sde=converted(driven.sde), kicks=kicks)
    return _Step(driven, scheme)


@attrs.frozen(eq=False)
class _Step:
    driven: Driven
    scheme: Scheme

    def __call__(self, x: Array, noise: Mapping[Channel, Array], dt: float) -> Array:
        z, t, dW = noise[Channel.VALUES], noise[Channel.TIME][0, 0], noise[Channel.INCREMENTS]
        driven = self.driven.with_values(z) if len(z) else self.driven
        for kick in driven.kicks:
            x = kick.moved(x, t, noise, lambda start, end: end)
        h = Increment(t, dt, dW[driven.brownian] if driven.kicks else dW, noise[Channel.AREAS])
        return cast("Array", self.scheme.step(driven.sde, x, h))


class _Matrices:
    """A matrix for each state, of shape (d, m, states), or (d, m, 1) if they share it."""

    def __init__(self, entries: Array) -> None:
        self.entries, self.shape = entries, entries.shape[:2]

    def __matmul__(self, vectors: Array) -> Array:
        # BLAS would add in an order that depends on the number of states.
        total = self.entries[:, 0] * vectors[0] if len(vectors) else np.zeros((self.shape[0], 1))
        for column in range(1, len(vectors)):
            total += self.entries[:, column] * vectors[column]
        return total

    def __mul__(self, other: "_Matrices") -> "_Matrices":
        return _Matrices(self.entries * other.entries)


@attrs.frozen(eq=False, kw_only=True)
class _ColumnTerms(PlainTerms):
    """Terms whose states are columns. If the diffusion `is_shared`, it is called for the first."""

    is_shared: bool

    def diffusion(self, x: Array, t: Time, confine: Confine) -> Values:
        if not self.is_shared:
            return _Matrices(super().diffusion(x, t, None))
        g = super().diffusion(x[:, 0], t, None)
        return g if is_sparse(g) else _Matrices(g[..., None])

    def derivative(
        self, function: Callable[[Values], Array], x: Values, v: Values, confine: Confine
    ) -> Array:
        length = (np.abs(v) / np.maximum(np.abs(x), 1)).max(axis=0)
        step = OFFSET / np.where(length > 0, length, OFFSET)
        return np.asarray((function(x + step * v) - function(x - step * v)) / (2 * step))

    def correction(self, x: Array, t: Time, confine: Confine) -> Array:
        return np.zeros(x.shape) if self.is_shared else super().correction(x, t, confine)
