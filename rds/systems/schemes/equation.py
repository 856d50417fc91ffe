"""An SDE as a scheme sees it: both calculi, derivatives on demand, and the kind of its noise."""

import difflib
import functools
import itertools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from rds.errors import TraceError
from rds.tracing import graph, linear
from rds.tracing.arrays import traced
from rds.tracing.calculus import differentiate, jacobian
from rds.tracing.graph import ZERO
from rds.tracing.tracer import Tracer

NoiseKind: TypeAlias = Literal["none", "additive", "diagonal", "commutative", "general"]
_KINKS = {"where", "maximum", "minimum", "absolute", "sign", "floor", "ceil", "rint", "remainder"}


class Equation:
    """The equation dX = f(X, t) dt + g(X, t) dW, in Itô's sense, for use in `Scheme.step`.

    Its methods take and return arrays of traced numbers, on which NumPy's functions work.

    Attributes
    ----------
    model
        The model. Its real parameters are stand-ins, so that changing them compiles nothing.
    """

    def __init__(self, tracer: Tracer, *, stratonovich: bool) -> None:
        self.model, self._x, self._t = tracer.symbolic, tracer.x, tracer.t
        self._declared = tracer.vector("drift", optional=[tracer.t])
        self._diffusion = _as_matrix(tracer, tracer.call("diffusion", optional=[tracer.t]))
        self._stratonovich = stratonovich

    def drift(self, x: Any, t: Any) -> Any:
        """Return the drift of the Itô form."""
        return self._at(self._declared + (self._correction if self._stratonovich else 0), x, t)

    def stratonovich_drift(self, x: Any, t: Any) -> Any:
        """Return the drift of the Stratonovich form: f − ½ Σⱼ (Dgⱼ) gⱼ."""
        return self._at(self._declared - (0 if self._stratonovich else self._correction), x, t)

    def diffusion(self, x: Any, t: Any) -> Any:
        """Return g, with a row for each coordinate and a column for each Wiener process."""
        return self._at(self._diffusion, x, t)

    def derivative(self, function: Callable[[Any], Any], x: Any, v: Any) -> Any:
        """Return the exact derivative of `function` at `x` in the direction `v`."""
        x, v = traced(x), traced(v)
        leaves = graph.inputs("y", x.size)
        value = traced(function(traced(leaves).reshape(x.shape)[()]))
        rates = differentiate([*value.flat], dict(zip(leaves, v.flat, strict=True)))
        placed = graph.substitute(rates, dict(zip(leaves, x.flat, strict=True)))
        return traced(placed).reshape(value.shape)

    def solve(self, residual: Callable[[Any], Any], guess: Any) -> Any:
        """Return the root of `residual` near `guess`, by Newton's method with backtracking.

        Its derivative is that of the exact root. It is NaN if no root is found, which a run then
        reports.
        """
        leaves = graph.inputs("y", len(guess))
        errors = [*traced(residual(traced(leaves)))]
        change = linear.solve(traced(jacobian(errors, leaves)), traced(errors), pivot=False)
        scale = np.sum(abs(traced(leaves))) + np.sum(abs(traced(guess)))
        far = np.sum(abs(traced(change))) > 1e-11 * scale + 1e-300
        terms = [*change, far, np.sum(abs(traced(errors)))]

        def at(y: Any, terms: list[Any] = terms) -> list[Any]:
            return graph.substitute(terms, dict(zip(leaves, y, strict=True)))

        def update(unknowns: list[Any]) -> tuple[list[Any], graph.Expr]:
            *y, damping = unknowns
            *change, far, error = at(y)
            trial = traced(y) - damping * traced(change)
            better = at(trial, terms[-1:])[0] < error
            return [*np.where(better, trial, y), np.where(better, 1, damping / 3)], ~far

        root = graph.iterate(update, [*guess, 1])[:-1]
        # One more step, outside the loop, carries the derivative of the implicit function.
        *change, far, _ = at(root)
        return traced(root) - traced(change) + np.where(far, np.nan, 0)

    @functools.cached_property
    def noise(self) -> NoiseKind:
        """The narrowest kind that the noise is of, whatever the values of the parameters.

        It is additive if g does not depend on the state; diagonal if each process drives one
        coordinate and its strength depends on that coordinate alone; commutative if
        (Dgⱼ) gₖ = (Dgₖ) gⱼ can be proved for all j and k, as it always can for one process.
        """
        g = self._diffusion
        entries = [(i, j) for (i, j), entry in np.ndenumerate(g) if entry is not ZERO]
        if not entries:
            return "none"
        if not graph.depends(g.flat, self._x):
            return "additive"
        one_each = all(len({entry[side] for entry in entries}) == len(entries) for side in (0, 1))
        state = set(self._x)
        if one_each and all(state & {*graph.walk([g[i, j]])} <= {self._x[i]} for i, j in entries):
            return "diagonal"
        pairs = itertools.combinations(range(g.shape[1]), 2)
        if all(_equal(self._along(j, k), self._along(k, j)) for j, k in pairs):
            return "commutative"
        return "general"

    @functools.cached_property
    def rough(self) -> bool:
        """Whether this is an Itô equation whose g has a kink or a jump, as √max(x, 0) has.

        The Stratonovich form does not hold at such points.
        """
        kinks = [node for node in graph.walk(self._diffusion.flat) if node.op in _KINKS]
        return not self._stratonovich and graph.depends(kinks, self._x)

    @functools.cached_property
    def _correction(self) -> Any:
        total = traced(np.zeros(len(self._x)))
        is_constant = not graph.depends(self._diffusion.flat, self._x)
        for j in range(0 if is_constant else self._diffusion.shape[1]):
            for i, term in enumerate(self._along(j, j)):
                total[i] = total[i] + term
        return 0.5 * total

    def _along(self, j: int, k: int) -> list[graph.Expr]:
        """Return (Dgⱼ) gₖ."""
        direction = dict(zip(self._x, self._diffusion[:, k].flat, strict=True))
        return differentiate([*self._diffusion[:, j].flat], direction)

    def _at(self, values: Any, x: Any, t: Any) -> Any:
        given = {**dict(zip(self._x, x, strict=True)), self._t: t}
        return traced(graph.substitute([*values.flat], given)).reshape(values.shape)


def _equal(first: list[graph.Expr], second: list[graph.Expr]) -> bool:
    if all(a is b for a, b in zip(first, second, strict=True)):
        return True
    gaps = [a - b for a, b in zip(first, second, strict=True)]
    leaves = [node for node in graph.walk(gaps) if node.op in ("input", "parameter")]
    probe = dict(zip(leaves, np.random.default_rng(0).uniform(0.2, 0.8, len(leaves)), strict=True))
    # One clearly non-zero value settles most cases without the cost of a proof.
    if (np.abs(graph.evaluate(gaps, probe)) > 1e-6).any():
        return False
    from rds.tracing.symbolic import vanishes

    return vanishes(gaps)


def _as_matrix(tracer: Tracer, g: Any) -> Any:
    dim = tracer.dim
    methods = [name for name in dir(type(tracer.model)) if name != "diffusion"]
    if not g.size and (meant := difflib.get_close_matches("diffusion", methods, 1, cutoff=0.85)):
        raise TraceError(f"{tracer.name} has no noise, but has `{meant[0]}`. Name it `diffusion`.")
    if g.size == 0 or (g.ndim == 2 and len(g) == dim) or dim == 1 == g.size:
        return g.reshape(dim, g.size // dim)
    if g.shape == (dim,):
        raise TraceError(
            f"{tracer.name}.diffusion returned a flat list, which is ambiguous. For one Wiener "
            "process that drives every coordinate, return a column: [[a], [b]]. For an "
            "independent process for each, return np.diag([a, b]), that is [[a, 0], [0, b]]."
        )
    raise TraceError(
        f"{tracer.name}.diffusion returned shape {g.shape}. It needs {dim} rows, one for each "
        "coordinate, and a column for each Wiener process: [[0], [sigma]], for example."
    )
