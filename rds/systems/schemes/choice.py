"""The schemes by name, and the one that suits a model."""

import contextlib
import math
import typing

import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.whole.tracer import WholeTracer, tracer_for
from rds.errors import TraceError
from rds.systems.interpreter import Interpreter, where_defined
from rds.systems.model import base_of
from rds.systems.schemes.adaptive import Adaptive
from rds.systems.schemes.builtin import (
    SPLIT_ORDERS,
    Euler,
    Gauss,
    Gragg,
    Heun,
    ImplicitEuler,
    Milstein,
    RungeKutta,
    TamedEuler,
    Taylor,
)
from rds.systems.schemes.driven import Driven
from rds.systems.schemes.linearly_implicit import LinearlyImplicit
from rds.systems.schemes.saltation import jumping
from rds.systems.schemes.scheme import Scheme
from rds.systems.schemes.terms import NoiseKind
from rds.theory.space import Space

#: The kinds of noise, each of which includes those before it.
KINDS = typing.get_args(NoiseKind)
SCHEMES: dict[str, Scheme] = {
    kind.name: kind()
    for kind in (
        RungeKutta,
        Gragg,
        Adaptive,
        Gauss,
        Heun,
        Euler,
        Milstein,
        TamedEuler,
        ImplicitEuler,
        Taylor,
    )
}

#: With more coordinates, a scheme that solves equations compiles too slowly to be chosen unasked.
MOST_FOR_SOLVING = 16
#: A drift is superlinear if it grows more than so many times between states of these two sizes.
_LINEAR_GROWTH, _SIZES = 1e4, (1e3, 1e6)
#: Four stages and their derivative may be too long to compile if the equation has more nodes than
#: this: on single numbers, and on whole arrays.
_MOST_NODES, _MOST_WHOLE_NODES = 5000, 800
#: A function is conserved if its rate is below this share of the terms in it.
_CONSERVED = 1e-8


def default_for(tracer: Tracer, driven: Driven, space: Space) -> Scheme:
    """Return the scheme for a model that names none."""
    if isinstance(tracer, Interpreter):
        # The python back end takes the scheme that the others would.
        with contextlib.suppress(TraceError, ValueError):
            traced, sense = tracer_for(tracer.model, tracer.dim), driven.sde.terms.is_stratonovich
            tracer, driven = traced, Driven.of(traced, base_of(traced.model), stratonovich=sense)
    sde, has_stable_noise = driven.sde, any(path.kind == "stable" for path in driven.paths)
    if tracer.dim <= MOST_FOR_SOLVING:
        # After a large jump, an explicit step of a superlinear drift explodes.
        if has_stable_noise and _is_superlinear(driven, tracer.dim):
            return SCHEMES["adaptive"]
        # Noise that turns a vector would wear its length down.
        may_turn = not sde.terms.is_constant or bool(driven.kicks) or len(driven.z) > 0
        if may_turn and not sde.rough and _has_quadratic_invariant(driven, tracer.dim):
            return SCHEMES["gauss"]
    return SCHEMES["heun" if _needs_two_stages(tracer, driven, space) else "rk4"]


def _is_superlinear(driven: Driven, dim: int) -> bool:
    drift = driven.sde.terms.drift_at_probe
    directions = np.outer([1, -1], 1 + np.cos(np.arange(dim)) / 2)
    with where_defined():
        near, far = (np.abs([drift(size * x, 0.0) for x in directions]).max() for size in _SIZES)
        return not far <= _LINEAR_GROWTH * near
    return True


def _needs_two_stages(tracer: Tracer, driven: Driven, space: Space) -> bool:
    """Return whether four might be too long to compile, or noise may cross a jump of the drift."""
    if isinstance(tracer, Interpreter):
        return False
    sde, is_stratonovich = driven.sde, driven.sde.terms.is_stratonovich
    drift = (sde.stratonovich_drift if is_stratonovich else sde.drift)(tracer.x, tracer.t)
    nodes = graph.walk(tracer.nodes((drift, sde.diffusion(tracer.x, tracer.t))))
    if len(nodes) > (_MOST_WHOLE_NODES if isinstance(tracer, WholeTracer) else _MOST_NODES):
        return True
    return bool(driven.paths) and jumping(tracer, drift, space) is not None


def _has_quadratic_invariant(driven: Driven, dim: int) -> bool:
    """Return whether the drift and each noise keep a quadratic function, at any state.

    The products of linear invariants do not count, since every scheme keeps those.
    """
    parts = [driven.sde, *(kick.sde for kick in driven.kicks)]
    if dim == 1 or not driven.sde.convertible:
        return False
    first, second = np.triu_indices(dim)
    generator, rows = np.random.default_rng(0), []
    for _ in range(dim + len(first) + 2):
        x, t, fields = generator.uniform(0.2, 0.8, dim), generator.uniform(), None
        with where_defined():
            columns = [part.terms.diffusion_at_probe(x, t) for part in parts]
            # A sum with generic weights keeps a function only if each of its terms does.
            fields = [g @ generator.normal(size=g.shape[1]) for g in columns]
            fields.append(driven.sde.terms.drift_at_probe(x, t, stratonovich=True))
        if fields is None or not np.isfinite(fields).all():
            return False
        for f in fields:
            rates = np.concatenate([f, x[first] * f[second] + x[second] * f[first]])
            rows.append(rates / (np.abs(rates).max() or 1))
    linear = _nullity(np.array(rows)[:, :dim])
    return _nullity(np.array(rows)) > linear + math.comb(linear + 1, 2)


def _nullity(matrix: Array) -> int:
    """Return how many independent combinations of the columns vanish, whatever their units."""
    sizes = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(sizes > 0, sizes, 1)
    return int(matrix.shape[1] - np.linalg.matrix_rank(scaled, _CONSERVED))


def is_built_in(scheme: Scheme) -> bool:
    """Return whether the library wrote a `scheme`, and has tested it."""
    return type(scheme) in (LinearlyImplicit, *map(type, SCHEMES.values()))


def find_scheme(scheme: str | Scheme) -> Scheme:
    """Return the scheme of a name, or a user's own once its declarations are checked."""
    if isinstance(scheme, str):
        if scheme == LinearlyImplicit.name:
            raise ValueError(
                f"The scheme {scheme!r} needs its linear part. Pass rds.LinearlyImplicit(matrix), "
                "or leave the scheme out if that is the model's `default_scheme`."
            )
        if scheme not in SCHEMES:
            raise checks.unknown("scheme", scheme, SCHEMES)
        return SCHEMES[scheme]
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a name or an instance of rds.Scheme, not {scheme!r:.80}.")
    if not hasattr(scheme, "name") or not getattr(scheme, "orders", None):
        raise TypeError(f"{scheme!r} needs a `name`, and `orders` such as {{'general': 0.5}}.")
    for kind in (*scheme.orders, *scheme.weak_orders):
        if kind not in KINDS:
            raise checks.unknown("kind of noise", kind, KINDS)
    for kind in scheme.orders_beyond_wiener:
        if kind not in SPLIT_ORDERS:
            raise checks.unknown("kind of noise", kind, SPLIT_ORDERS)
    return scheme
