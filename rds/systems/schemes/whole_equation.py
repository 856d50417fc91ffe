"""An SDE that was traced on whole arrays, whose diffusion is a sparse matrix."""

from collections.abc import Callable
from typing import cast

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.forks import cached_property
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import ONE, ZERO, Expr
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.operators import NONE, SEVERAL, sources_of
from rds.compiler.tracing.whole.real import RealArray, real
from rds.compiler.tracing.whole.sparse import SparseArray, as_sparse
from rds.errors import TraceError
from rds.systems.schemes.equation import TOO_LARGE_FOR_NEWTON, Equation, NoiseKind

#: Itô's correction may take a derivative for each of so many Wiener processes.
_FEW_PROCESSES = 8


class WholeEquation(Equation):
    """An `Equation` whose methods take and return whole arrays."""

    _diffusion: SparseArray

    def _as_matrix(self, g: Values) -> Values:
        return as_sparse(super()._as_matrix(g))

    def _some_columns(self, g: SparseArray, columns: Indices) -> SparseArray:
        kept = np.flatnonzero(np.isin(g.columns, columns))
        places = np.searchsorted(columns, g.columns[kept])
        return SparseArray(g.rows[kept], places, g.values[kept], (len(g), len(columns)))

    def derivative(self, function: Callable[[Values], Array], x: Values, v: Values) -> Array:
        point = real(x)
        argument = RealArray.of(Expr("input", value="y", length=point.size), point.shape)
        value = function(argument.copy())
        rate = _rate(value, argument, real(v).spread(point.shape))
        return cast("Array", self._tracer.substitute(rate, [(argument, point)]))

    def solve(self, residual: Callable[[Array], Array], guess: Array) -> Array:
        raise TraceError(TOO_LARGE_FOR_NEWTON)

    @cached_property
    def noise(self) -> NoiseKind:
        g, sources = self._diffusion, self._sources
        if not len(g.rows):
            return "none"
        if (sources == NONE).all():
            return "additive"
        one_each = max(np.bincount(g.rows).max(), np.bincount(g.columns).max()) == 1
        if one_each and ((sources == NONE) | (sources == g.rows)).all():
            return "diagonal"
        return "commutative" if (g.columns == g.columns[0]).all() else "general"

    @cached_property
    def convertible(self) -> bool:
        return self._diffusion.shape[1] <= _FEW_PROCESSES or not (self._sources == SEVERAL).any()

    @cached_property
    def rough(self) -> bool:
        kinks = graph.nonsmooth([self._diffusion.values.node])
        has_kinks = graph.depends(kinks, [self._x.node])
        return not self._stratonovich and (has_kinks or self._is_steep or not self.convertible)

    @cached_property
    def _sources(self) -> Indices:
        """For each entry of g, the one coordinate that it depends on."""
        values = self._diffusion.values
        return np.broadcast_to(sources_of(values.node, self._x.node), values.size)

    @cached_property
    def _correction(self) -> Values:
        g, x, sources = self._diffusion, self._x, self._sources
        total: Values = RealArray.of(ZERO, x.shape)
        if (sources == NONE).all():
            return total
        if not self.convertible:
            raise TraceError(
                "The noise of each coordinate depends on several others, so converting between "
                "Itô's and Stratonovich's form would take a derivative for each Wiener process. "
                "Use scheme='heun' or rds.LinearlyImplicit, which need no conversion."
            )
        if (sources == SEVERAL).any():
            for process in range(g.shape[1]):
                column = g.times_vector(real(np.arange(g.shape[1]) == process))
                total = total + _rate(column, x, column.node)
            return 0.5 * total
        # Entry (i, j) depends on xₖ alone, so it adds ∂ₖgᵢⱼ gₖⱼ to row i.
        partners = g.at(np.maximum(sources, 0), g.columns)
        return 0.5 * g.with_values(_rate(g.values, x, ONE) * partners).row_sums()


def _rate(value: Values, leaf: RealArray, direction: Expr) -> Values:
    """Return the derivative of `value` as the inputs `leaf` move in a `direction`."""
    if isinstance(value, SparseArray):
        return value.with_values(_rate(value.values, leaf, direction))
    array = real(value)
    return RealArray.of(differentiate([array.node], {leaf.node: direction})[0], array.shape)
