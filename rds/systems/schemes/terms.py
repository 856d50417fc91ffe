"""The drift and the diffusion of a model, as each kind of tracer has them."""

import abc
import difflib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Literal, Self, TypeAlias, cast

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.introspection import TIME_NAMES
from rds._support.threads import cached_property
from rds.compiler.tracing import arrays, graph, methods
from rds.compiler.tracing.arrays import TracedArray, traced
from rds.compiler.tracing.calculus import differentiate, jacobian
from rds.compiler.tracing.graph import ONE, ZERO, Expr
from rds.compiler.tracing.ranges import Range, ranges
from rds.compiler.tracing.tracer import Tracer, names_after_state
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.dense import RealArray, real
from rds.compiler.tracing.whole.operators import NONE, SEVERAL, Sparse, sources_of
from rds.compiler.tracing.whole.sparse import SparseArray, as_sparse
from rds.errors import TraceError
from rds.systems.interpreter import PROBED_VALUE

NoiseKind: TypeAlias = Literal["none", "additive", "diagonal", "commutative", "general"]
#: A scheme treats a time as a float, although while it is traced the time is a node.
Time: TypeAlias = float | Expr
#: A function from a vector to one of the same length.
Field: TypeAlias = Callable[[Array], Array]
#: Takes a state to the nearest one at which the model may be evaluated, if it has walls.
Confine: TypeAlias = Field | None
#: Returns the next values of some unknowns, and whether the present ones are final.
Update: TypeAlias = Callable[[Array], tuple[Sequence[object], object]]

#: The most operations in a residual, times its number of unknowns, that are differentiated.
_LARGEST_JACOBIAN = 4_000_000
_TOO_LARGE_FOR_NEWTON = (
    "Newton's method needs the whole Jacobian, so it is for small models alone. For a stiff field "
    "or network, use the scheme rds.LinearlyImplicit(linear_part)."
)
#: Two expressions that differ by more than the gap, at a point in the interval, are not equal.
_PROBE_INTERVAL = 0.2, 0.8
_CLEAR_GAP = 1e-6
#: How like "diffusion" a method's name must be, from 0 to 1, to count as a misspelling.
_MISSPELLING = 0.85
#: Itô's correction may take a derivative for each of so many Wiener processes.
_FEW_PROCESSES = 8


class Terms(abc.ABC):
    """What an `Equation` computes with. The attributes that it has too mean the same here."""

    model: object
    #: Whether the model is written in Stratonovich's sense.
    is_stratonovich: bool
    #: The number of columns of the diffusion.
    processes: int
    noise: NoiseKind
    convertible: bool
    rough: bool
    #: Whether the slope of g may be infinite at some state, as that of a root is at 0.
    is_steep: bool
    #: Whether g is proved not to depend on the state.
    is_constant: bool
    #: Whether f and g are proved to have no kink or jump.
    is_smooth: bool
    #: Whether a step can have a loop.
    can_iterate: ClassVar[bool] = True

    @abc.abstractmethod
    def drift(self, x: Array, t: Time, confine: Confine, *, stratonovich: bool) -> Array:
        """Return the drift of Stratonovich's form, or of Itô's."""

    @abc.abstractmethod
    def diffusion(self, x: Array, t: Time, confine: Confine) -> Array:
        """Return the diffusion."""

    @abc.abstractmethod
    def correction(self, x: Array, t: Time, confine: Confine) -> Array:
        """Return ½ Σⱼ (Dgⱼ) gⱼ, by which the Itô drift exceeds the Stratonovich drift."""

    @abc.abstractmethod
    def derivative(
        self, function: Callable[[Values], Array], x: object, v: object, confine: Confine
    ) -> Array:
        """Return the derivative of `function` at `x` in the direction `v`."""

    @abc.abstractmethod
    def linearized(self, residual: Field, size: int, confine: Confine) -> tuple[Field, Field]:
        """Return a `residual` of so many unknowns, and Newton's step for it."""

    @abc.abstractmethod
    def iterate(
        self,
        update: Update,
        guess: Sequence[object],
        *,
        is_differentiated: bool = False,
        most: int = graph.MAX_ITERATIONS,
    ) -> Array:
        """Return what `graph.iterate` does."""

    @abc.abstractmethod
    def drift_at_probe(self, x: Array, t: float, *, stratonovich: bool = False) -> Array:
        """Return the numbers of a drift, where each value of the base is `PROBED_VALUE`."""

    @abc.abstractmethod
    def diffusion_at_probe(self, x: Array, t: float) -> Array:
        """Return the same of the diffusion, which may be a sparse matrix."""

    @abc.abstractmethod
    def pattern(self) -> Sparse:
        """Return a matrix that has an entry wherever the diffusion may have one."""

    @abc.abstractmethod
    def diffusion_reads_values(self) -> bool:
        """Return whether the diffusion may depend on the values of the base."""

    def with_values(self, z: Array) -> Self:
        """Return the terms where the base has the values `z`. Traced ones hold for any."""
        return self


class TracedTerms(Terms):
    """Terms that are graphs. A model with a base gets the values `z`.

    Only some `columns` of the diffusion may be wanted.
    """

    def __init__(
        self,
        tracer: Tracer,
        *,
        stratonovich: bool,
        z: Array | None = None,
        columns: Indices | None = None,
    ) -> None:
        self.model, self.is_stratonovich = tracer.symbolic, stratonovich
        self._tracer, self._x, self._t, self._z = tracer, tracer.x, tracer.t, z
        self._declared, g = call_methods(tracer, z)
        self._diffusion = self._some_columns(g, columns)
        self.processes = self._diffusion.shape[1]

    def drift(self, x: Array, t: Time, confine: Confine, *, stratonovich: bool) -> Array:
        return self._at(self._drift(stratonovich), x, t, confine)

    def diffusion(self, x: Array, t: Time, confine: Confine) -> Array:
        return self._at(self._diffusion, x, t, confine)

    def correction(self, x: Array, t: Time, confine: Confine) -> Array:
        return self._at(self._correction, x, t, confine)

    def drift_at_probe(self, x: Array, t: float, *, stratonovich: bool = False) -> Array:
        return self._at_probe(self._drift(stratonovich), x, t)

    def diffusion_at_probe(self, x: Array, t: float) -> Array:
        return self._at_probe(self._diffusion, x, t)

    def diffusion_reads_values(self) -> bool:
        nodes = self._tracer.nodes
        return self._z is not None and graph.depends(nodes(self._diffusion), nodes(self._z))

    @cached_property
    def rough(self) -> bool:  # type: ignore[override]
        if self.is_stratonovich:
            return False
        kinks = graph.nonsmooth(self._tracer.nodes(self._diffusion))
        has_kinks = graph.depends(kinks, self._tracer.nodes(self._x))
        return has_kinks or self.is_steep or not self.convertible

    @cached_property
    def is_constant(self) -> bool:  # type: ignore[override]
        return self.noise in ("none", "additive")

    @cached_property
    def is_smooth(self) -> bool:  # type: ignore[override]
        kinks = graph.nonsmooth(self._tracer.nodes((self._declared, self._diffusion)))
        return not graph.depends(kinks, self._tracer.nodes((self._x, self._t)))

    @cached_property
    def is_steep(self) -> bool:  # type: ignore[override]
        if self.is_constant:
            return False
        diffusion = self._tracer.nodes(self._diffusion)
        found = ranges(diffusion, {})
        steep = [node for node in graph.walk(diffusion) if _may_be_steep(node, found)]
        return graph.depends(steep, self._tracer.nodes(self._x))

    @property
    @abc.abstractmethod
    def _correction(self) -> Values:
        """The `correction` at the model's own state."""

    @abc.abstractmethod
    def _some_columns(self, g: object, columns: Indices | None) -> Values:
        """Return those `columns` of a traced matrix, or all."""

    def _drift(self, stratonovich: bool) -> Values:
        if stratonovich == self.is_stratonovich:
            return self._declared
        if stratonovich:
            return self._declared - self._correction
        return self._declared + self._correction

    def _at(self, values: object, x: Array, t: Time, confine: Confine) -> Array:
        """Return `values`, which are in terms of the model's own state and time, at (x, t)."""
        tracer = self._tracer
        if x is self._x and t is self._t:
            return cast("Array", tracer.substitute(values, []))
        if confine is not None:
            pairs = zip(tracer.nodes(x), tracer.nodes(self._x), strict=True)
            x = x if all(node is own for node, own in pairs) else confine(tracer.array(x))
        return cast("Array", tracer.substitute(values, [(self._x, x), (self._t, t)]))

    def _at_probe(self, values: Values, x: Array, t: float) -> Array:
        tracer, z = self._tracer, self._z
        if z is not None and len(z):
            values = tracer.substitute(values, [(z, tracer.array(np.full(len(z), PROBED_VALUE)))])
        return cast("Array", tracer.evaluate(values, x, t))


class ScalarTerms(TracedTerms):
    """Terms that have a node for each entry."""

    convertible = True

    def derivative(
        self, function: Callable[[Values], Array], x: object, v: object, confine: Confine
    ) -> Array:
        point, direction = traced(x), traced(v)
        leaves = graph.inputs("y", point.size)
        argument: Values = traced(leaves).reshape(point.shape) if point.ndim else leaves[0]
        value: TracedArray = traced(function(argument))
        rates: list[Expr] = differentiate(
            [*value.flat], dict(zip(leaves, direction.flat, strict=True))
        )
        methods.check_size("A derivative of the equation", [*value.flat, *rates])
        placed = graph.substitute(rates, dict(zip(leaves, point.flat, strict=True)))
        return cast("Array", traced(placed).reshape(value.shape))

    def linearized(self, residual: Field, size: int, confine: Confine) -> tuple[Field, Field]:
        leaves = graph.inputs("y", size)
        errors = [*traced(residual(traced(leaves)))]
        if len(graph.walk(errors)) * len(errors) > _LARGEST_JACOBIAN:
            raise TraceError(_TOO_LARGE_FOR_NEWTON)
        step = [*arrays.solve(traced(jacobian(errors, leaves)), traced(errors), pivot=False)]

        def at(nodes: list[Expr], y: Array) -> Array:
            return traced(graph.substitute(nodes, dict(zip(leaves, y, strict=True))))

        return lambda y: at(errors, y), lambda y: at(step, y)

    def iterate(
        self,
        update: Update,
        guess: Sequence[object],
        *,
        is_differentiated: bool = False,
        most: int = graph.MAX_ITERATIONS,
    ) -> Array:
        def on_nodes(unknowns: list[Expr]) -> tuple[list[Expr], Expr]:
            following, is_done = update(traced(unknowns))
            return [*traced(following)], graph.as_expr(is_done)

        return traced(
            graph.iterate(
                on_nodes, [*traced(guess)], is_differentiated=is_differentiated, most=most
            )
        )

    def pattern(self) -> Sparse:
        from scipy import sparse

        return sparse.coo_array(np.array([[g is not ZERO for g in row] for row in self._diffusion]))

    @cached_property
    def noise(self) -> NoiseKind:  # type: ignore[override]
        g = self._diffusion
        entries = [(i, j) for (i, j), entry in np.ndenumerate(g) if entry is not ZERO]
        if not entries:
            return "none"
        if not graph.depends(g.flat, self._x):
            return "additive"
        rows, columns = zip(*entries, strict=True)
        one_each = len(set(rows)) == len(set(columns)) == len(entries)
        state = set(self._x)
        if one_each and all(state & {*graph.walk([g[i, j]])} <= {self._x[i]} for i, j in entries):
            return "diagonal"
        pairs = itertools.combinations(range(g.shape[1]), 2)
        if all(_equal(self._along(j, k), self._along(k, j)) for j, k in pairs):
            return "commutative"
        return "general"

    @cached_property
    def _correction(self) -> Values:
        total = [ZERO] * len(self._x)
        if graph.depends(self._diffusion.flat, self._x):
            for j in range(self._diffusion.shape[1]):
                total = [a + b for a, b in zip(total, self._along(j, j), strict=True)]
        return traced([0.5 * entry for entry in total])

    def _along(self, j: int, k: int) -> list[Expr]:
        """Return (Dgⱼ) gₖ."""
        direction = dict(zip(self._x, self._diffusion[:, k].flat, strict=True))
        return differentiate([*self._diffusion[:, j].flat], direction)

    def _some_columns(self, g: Values, columns: Indices | None) -> Values:
        return g if columns is None else g[:, columns]


class WholeTerms(TracedTerms):
    """Terms that were traced on whole arrays. The diffusion is a sparse matrix."""

    _diffusion: SparseArray
    can_iterate = False

    def derivative(
        self, function: Callable[[Values], Array], x: object, v: object, confine: Confine
    ) -> Array:
        point = real(x)
        argument = RealArray.of(Expr("input", value="y", length=point.size), point.shape)
        value = function(argument.copy())
        rate = _rate(value, argument, real(v).spread(point.shape))
        return cast("Array", self._tracer.substitute(rate, [(argument, point)]))

    def linearized(self, residual: Field, size: int, confine: Confine) -> tuple[Field, Field]:
        raise TraceError(_TOO_LARGE_FOR_NEWTON)

    def iterate(
        self,
        update: Update,
        guess: Sequence[object],
        *,
        is_differentiated: bool = False,
        most: int = graph.MAX_ITERATIONS,
    ) -> Array:
        raise TraceError("This scheme has a loop, which a step on whole arrays cannot have.")

    def pattern(self) -> Sparse:
        from scipy import sparse

        g = self._diffusion
        return sparse.coo_array((np.ones(len(g.rows)), (g.rows, g.columns)), g.shape)

    @cached_property
    def noise(self) -> NoiseKind:  # type: ignore[override]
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
    def convertible(self) -> bool:  # type: ignore[override]
        return self._diffusion.shape[1] <= _FEW_PROCESSES or not (self._sources == SEVERAL).any()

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
                "Use 'rk4', 'heun' or rds.LinearlyImplicit, which need no conversion."
            )
        if (sources == SEVERAL).any():
            for process in range(g.shape[1]):
                column = g.times_vector(real(np.arange(g.shape[1]) == process))
                total = total + _rate(column, x, column.node)
            return 0.5 * total
        # Entry (i, j) depends on xₖ alone, so it adds ∂ₖgᵢⱼ gₖⱼ to row i.
        partners = g.at(np.maximum(sources, 0), g.columns)
        return 0.5 * g.with_values(_rate(g.values, x, ONE) * partners).row_sums()

    def _some_columns(self, g: Values, columns: Indices | None) -> SparseArray:
        matrix = as_sparse(g)
        if columns is None:
            return matrix
        kept = np.flatnonzero(np.isin(matrix.columns, columns))
        places = np.searchsorted(columns, matrix.columns[kept])
        return SparseArray(matrix.rows[kept], places, matrix.values[kept], (len(g), len(columns)))


def traced_terms(
    tracer: Tracer, *, stratonovich: bool, z: Array | None, columns: Indices | None
) -> Terms:
    """Return the terms of a model, in the stand-ins of its `tracer`."""
    kind = WholeTerms if isinstance(tracer.x, RealArray) else ScalarTerms
    return kind(tracer, stratonovich=stratonovich, z=z, columns=columns)


def call_methods(tracer: Tracer, z: object) -> tuple[Values, Values]:
    """Return what a model's `drift` and `diffusion` give for the stand-ins of a `tracer`."""
    optional = [tracer.t] if z is None else []
    f = tracer.vector("drift", *extras_of(tracer, "drift", z), optional=optional)
    with tracer.showing("diffusion"):
        g = tracer.call("diffusion", *extras_of(tracer, "diffusion", z), optional=optional)
        return f, _as_matrix(tracer, g)


def _as_matrix(tracer: Tracer, g: Values) -> Values:
    """Return what `diffusion` gave with a row for each coordinate, or say what is wrong."""
    name, dim = tracer.name, tracer.dim
    names = [each for each in dir(type(tracer.model)) if each != "diffusion"]
    similar = [] if g.size else difflib.get_close_matches("diffusion", names, 1, _MISSPELLING)
    if similar:
        raise TraceError(f"{name} has no noise, but has `{similar[0]}`. Name it `diffusion`.")
    if g.ndim == 2 and g.shape[0] == dim:
        return g
    if g.size == 0 or dim == 1 == g.size:
        return g.reshape(dim, g.size // dim)
    if g.shape == (dim,):
        raise TraceError(
            f"{name}.diffusion returned a flat list, which is ambiguous. For one Wiener "
            "process that drives every coordinate, return a column: [[a], [b]], or g[:, None]. "
            "For an independent process for each, return rds.diagonal([a, b]), which means "
            "np.diag([a, b]), that is [[a, 0], [0, b]]."
        )
    raise TraceError(
        f"{name}.diffusion returned shape {g.shape}. It needs {dim} rows, one for each "
        "coordinate, and a column for each Wiener process: [[0], [sigma]], for example."
    )


def extras_of(tracer: Tracer, method: str, z: object) -> list[Values]:
    """Return what follows the state in a method of a model with a base. It goes by name."""
    if z is None:
        return []
    names = names_after_state(getattr(tracer.model, method))
    return [tracer.t if name in TIME_NAMES else z for name in names]


def _rate(value: object, leaf: RealArray, direction: Expr) -> Values:
    """Return the derivative of `value` as the inputs `leaf` move in a `direction`."""
    if isinstance(value, SparseArray):
        return value.with_values(_rate(value.values, leaf, direction))
    array = real(value)
    return RealArray.of(differentiate([array.node], {leaf.node: direction})[0], array.shape)


def _may_be_steep(node: Expr, found: Mapping[Expr, Range]) -> bool:
    if node.op == "power" and found[node.args[1]].low >= 1:
        return False
    if node.op in ("sqrt", "cbrt", "power", "log"):
        return found[node.args[0]].low <= 0
    return node.op in ("arcsin", "arccos", "arccosh")


def _equal(first: list[Expr], second: list[Expr]) -> bool:
    """Return whether two vectors are proved equal, for any inputs and parameters."""
    if all(a is b for a, b in zip(first, second, strict=True)):
        return True
    gaps = [a - b for a, b in zip(first, second, strict=True)]
    leaves = [node for node in graph.walk(gaps) if node.op in ("input", "parameter")]
    point = np.random.default_rng(0).uniform(*_PROBE_INTERVAL, len(leaves))
    probe = dict(zip(leaves, point, strict=True))
    # One clearly non-zero value settles most cases without the cost of a proof.
    if (np.abs(np.array(graph.evaluate(gaps, probe))) > _CLEAR_GAP).any():
        return False
    from rds.compiler.tracing.symbolic import vanishes

    return vanishes(gaps)
