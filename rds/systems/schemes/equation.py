"""An SDE as a scheme sees it: both calculi, derivatives on demand, and the kind of its noise."""

import copy
import difflib
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeAlias, TypeVar, cast

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.forks import cached_property
from rds._support.parameters import is_sparse
from rds._support.signatures import TIME_NAMES, signature
from rds.compiler.tracing import graph, linear, methods
from rds.compiler.tracing.arrays import TracedArray, traced
from rds.compiler.tracing.calculus import differentiate, jacobian
from rds.compiler.tracing.graph import ZERO, Expr, make
from rds.compiler.tracing.ranges import Range, ranges
from rds.compiler.tracing.tracer import Tracer, names_after_state
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.sparse import SparseArray
from rds.errors import TraceError

NoiseKind: TypeAlias = Literal["none", "additive", "diagonal", "commutative", "general"]
#: A scheme treats a time as a float, although while it is traced the time is a node.
Time: TypeAlias = float | Expr
_Point = TypeVar("_Point", Array, float)

#: Newton's method stops when its step is this small against the root and the guess.
_NEWTON_TOLERANCE = 1e-11
#: It allows this much more, so that it also stops at a root of zero.
_NEWTON_FLOOR = 1e-300
#: A step that does not reduce the residual is tried again, shorter by this factor.
_BACKTRACKING = 3
#: The most operations in a residual, times its number of unknowns, that are differentiated.
_LARGEST_JACOBIAN = 4_000_000
TOO_LARGE_FOR_NEWTON = (
    "Newton's method needs the whole Jacobian, so it is for small models alone. For a stiff field "
    "or network, use the scheme rds.LinearlyImplicit(linear_part)."
)
#: Two expressions that differ by more than the gap, at a point in the interval, are not equal.
_PROBE_INTERVAL = 0.2, 0.8
_CLEAR_GAP = 1e-6
#: How like "diffusion" a method's name must be, from 0 to 1, to count as a misspelling.
_MISSPELLING = 0.85


class Equation:
    """A model's SDE as a scheme sees it: the argument `sde` of `Scheme.step`.

    It presents the equation in Itô's form, dX = f(X, t) dt + g(X, t) dW, whichever sense the model
    was written in. It also offers the drift of Stratonovich's form, exact derivatives, and a solver
    for implicit steps. The library makes it, and you only call its methods.

    Those take and return arrays of traced numbers: stand-ins on which arithmetic and NumPy's
    functions work, and which record what is done to them for the compiler.

    Attributes
    ----------
    model
        The model. Its real parameters are stand-ins, so that changing them compiles nothing.

    See Also
    --------
    rds.Scheme : How to write a scheme.
    rds.Increment : The time and the noise of a step.

    Examples
    --------
    The implicit midpoint rule, by `solve`. On x′ = −x, a step of 1 multiplies x by (1 − ½)/(1 + ½):

    >>> import rds
    >>> class Midpoint(rds.Scheme):
    ...     name = "midpoint"
    ...     orders = {"additive": 1.0}
    ...
    ...     def step(self, sde, x, h):
    ...         kicked = x + sde.diffusion(x, h.t) @ h.dW
    ...         middle = h.t + h.dt / 2
    ...         return sde.solve(lambda y: y - kicked - h.dt * sde.drift((x + y) / 2, middle), x)
    >>> phi = rds.models.OrnsteinUhlenbeck(sigma=0).discretize(1, Midpoint())
    >>> phi(1, phi.base.sample(), [1]).round(6)
    array([0.333333])
    """

    #: Takes a state to the nearest one at which the model may be evaluated, if it has walls.
    _confine: Callable[[Values], Values] | None = None

    def __init__(
        self,
        tracer: Tracer,
        *,
        stratonovich: bool,
        z: Values = None,
        columns: Indices | None = None,
    ) -> None:
        # A model with a base is given the values `z`. Only some `columns` may be wanted.
        self.model: Any = tracer.symbolic
        self._tracer, self._x, self._t = tracer, tracer.x, tracer.t
        self._stratonovich, optional = stratonovich, [tracer.t] if z is None else []
        self._extras = {name: _extras(tracer, name, z) for name in ("drift", "diffusion")}
        self._declared = tracer.vector("drift", *self._extras["drift"], optional=optional)
        with tracer.showing("diffusion"):
            g = self._as_matrix(
                tracer.call("diffusion", *self._extras["diffusion"], optional=optional)
            )
        self._diffusion = g if columns is None else self._some_columns(g, columns)

    def drift(self, x: Array, t: Time) -> Array:
        """Return the drift of the Itô form."""
        drift = self._declared + self._correction if self._stratonovich else self._declared
        return self._at(drift, x, t)

    def stratonovich_drift(self, x: Array, t: Time) -> Array:
        """Return the drift of the Stratonovich form: f − ½ Σⱼ (Dgⱼ) gⱼ."""
        drift = self._declared if self._stratonovich else self._declared - self._correction
        return self._at(drift, x, t)

    def diffusion(self, x: Array, t: Time) -> Array:
        """Return g, with a row for each coordinate and a column for each Wiener process."""
        return self._at(self._diffusion, x, t)

    def derivative(self, function: Callable[[_Point], Array], x: _Point, v: _Point) -> Array:
        """Return the exact derivative of `function` at `x` in the direction `v`.

        Parameters
        ----------
        function
            A function of one state or of one number, such as ``lambda y: sde.drift(y, h.t)``.
        x, v
            The point and the direction, of the same shape.

        Returns
        -------
        array
            The directional derivative, in the shape of the function's value.
        """
        point, direction = traced(x), traced(v)
        leaves = graph.inputs("y", point.size)
        argument: Values = traced(leaves).reshape(point.shape) if point.ndim else leaves[0]
        value: TracedArray = traced(function(argument))
        rates: list[Expr] = differentiate(
            [*value.flat], dict(zip(leaves, direction.flat, strict=True))
        )
        methods.check_size("A derivative of the equation", [*value.flat, *rates])
        placed = graph.substitute(rates, dict(zip(leaves, point.flat, strict=True)))
        return _shaped(placed, value.shape)

    def solve(self, residual: Callable[[Array], Array], guess: Array) -> Array:
        """Return the root of `residual` near `guess`, by Newton's method with backtracking.

        Parameters
        ----------
        residual
            A function from a vector to a vector of the same length, which is zero at the root.
        guess
            Where the search starts.

        Returns
        -------
        array
            The root, whose derivative is that of the exact root. It is NaN if no root is found,
            which a run then reports.

        Raises
        ------
        TraceError
            If the model is too large for its whole Jacobian. Use `LinearlyImplicit` then.
        """
        leaves = graph.inputs("y", len(guess))
        errors = [*traced(residual(traced(leaves)))]
        if len(graph.walk(errors)) * len(errors) > _LARGEST_JACOBIAN:
            raise TraceError(TOO_LARGE_FOR_NEWTON)
        newton_step = linear.solve(traced(jacobian(errors, leaves)), traced(errors), pivot=False)
        scale = _one_norm(leaves) + _one_norm(guess)
        is_far = _one_norm(newton_step) > _NEWTON_TOLERANCE * scale + _NEWTON_FLOOR
        error_norm = _one_norm(errors)

        def at(y: Iterable[Expr], terms: list[Expr]) -> list[Expr]:
            return graph.substitute(terms, dict(zip(leaves, y, strict=True)))

        def update(unknowns: list[Expr]) -> tuple[list[Expr], Expr]:
            *y, damping = unknowns
            *change, far, error = at(y, [*newton_step, is_far, error_norm])
            trial = [old - damping * step for old, step in zip(y, change, strict=True)]
            (trial_error,) = at(trial, [error_norm])
            better = trial_error < error
            kept = [make("where", better, new, old) for new, old in zip(trial, y, strict=True)]
            return [*kept, make("where", better, 1, damping / _BACKTRACKING)], ~far

        *root, _ = graph.iterate(update, [*guess, 1])
        # One more step, outside the loop, carries the derivative of the implicit function.
        *change, far = at(root, [*newton_step, is_far])
        failure = make("where", far, np.nan, 0)
        return traced([y - step + failure for y, step in zip(root, change, strict=True)])

    @cached_property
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
    def convertible(self) -> bool:
        """Whether both drifts are at hand, and not only the declared one.

        That fails only in a large model with many Wiener processes, if some entry of g depends on
        several coordinates.
        """
        return True

    @cached_property
    def rough(self) -> bool:
        """Whether this is an Itô equation whose g has a kink, a jump or a root, as √|x| has.

        The Stratonovich form does not hold at such points. An Itô equation that is not
        `convertible` counts as rough too.
        """
        kinks = graph.nonsmooth(self._diffusion.flat)
        return not self._stratonovich and (graph.depends(kinks, self._x) or self._is_steep)

    @cached_property
    def _is_steep(self) -> bool:
        """Whether the slope of g may be infinite at some state, as that of a root is at 0."""
        if self.noise in ("none", "additive"):
            return False
        diffusion = self._tracer.nodes(self._diffusion)
        found = ranges(diffusion, {})
        steep = [node for node in graph.walk(diffusion) if _may_be_steep(node, found)]
        return graph.depends(steep, self._tracer.nodes(self._x))

    @cached_property
    def _correction(self) -> Values:
        """½ Σⱼ (Dgⱼ) gⱼ, by which the Itô drift exceeds the Stratonovich drift."""
        total = [ZERO] * len(self._x)
        if graph.depends(self._diffusion.flat, self._x):
            for j in range(self._diffusion.shape[1]):
                total = [a + b for a, b in zip(total, self._along(j, j), strict=True)]
        return traced([0.5 * entry for entry in total])

    def _along(self, j: int, k: int) -> list[Expr]:
        """Return (Dgⱼ) gₖ."""
        direction = dict(zip(self._x, self._diffusion[:, k].flat, strict=True))
        return differentiate([*self._diffusion[:, j].flat], direction)

    def _at(self, values: Values, x: Array, t: Time) -> Array:
        """Return `values`, which are in terms of the model's own state and time, at (x, t)."""
        tracer = self._tracer
        if x is self._x and t is self._t:
            return cast("Array", tracer.substitute(values, []))
        if self._confine is not None:
            pairs = zip(tracer.nodes(x), tracer.nodes(self._x), strict=True)
            x = x if all(node is own for node, own in pairs) else self._confine(tracer.array(x))
        return cast("Array", tracer.substitute(values, [(self._x, x), (self._t, t)]))

    def _some_columns(self, g: Values, columns: Indices) -> Values:
        return g[:, columns]

    def _as_matrix(self, g: Values) -> Values:
        """Return what `diffusion` gave with a row for each coordinate, or say what is wrong."""
        name, dim = self._tracer.name, self._tracer.dim
        names = [each for each in dir(type(self._tracer.model)) if each != "diffusion"]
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


def within_walls(sde: Equation, confine: Callable[[Values], Values]) -> Equation:
    """Return the equation that evaluates the model at ``confine(x)``, which gives g a kink."""
    has_kink = not is_stratonovich(sde) and sde.noise not in ("none", "additive")
    other = copy.copy(sde)
    vars(other).update(_confine=confine, rough=has_kink or sde.rough)
    return other


def _may_be_steep(node: Expr, found: Mapping[Expr, Range]) -> bool:
    if node.op == "power" and found[node.args[1]].low >= 1:
        return False
    if node.op in ("sqrt", "cbrt", "power", "log"):
        return found[node.args[0]].low <= 0
    return node.op in ("arcsin", "arccos", "arccosh")


def is_steep(sde: Equation) -> bool:
    """Return whether terms that have the slope of the diffusion may be unbounded."""
    return sde._is_steep  # noqa: SLF001, as it is hidden from users' schemes only


def is_stratonovich(sde: Equation) -> bool:
    """Return whether the model is written in Stratonovich's sense."""
    return bool(vars(sde)["_stratonovich"])


def row_squares(g: Values, weights: Values = None) -> Values:
    """Return the sum of the squares in each row of a matrix of any kind, perhaps with `weights`."""
    if isinstance(g, SparseArray):
        squares = g.values * g.values
        return g.with_values(
            squares if weights is None else squares * weights[g.columns]
        ).row_sums()
    weights = np.ones(g.shape[1]) if weights is None else weights
    return (g.multiply(g) if is_sparse(g) else g * g) @ weights


def has_one_process_a_row(g: Values) -> bool:
    """Return whether a traced diffusion is known to drive no coordinate by several processes."""
    if isinstance(g, SparseArray):
        return bool(np.bincount(g.rows, minlength=1).max() <= 1)
    if not isinstance(g, TracedArray):
        return False
    return all(sum(entry is not ZERO for entry in row) <= 1 for row in g)


def declared_drift(sde: Equation, x: Array, t: Time) -> Array:
    """Return the drift as the model gives it, in its own calculus."""
    return (sde.stratonovich_drift if is_stratonovich(sde) else sde.drift)(x, t)


def columns_of(sde: Equation) -> int:
    """Return how many columns the diffusion has."""
    return int(vars(sde)["_diffusion"].shape[1])


def value_arguments(method: Callable[..., object]) -> list[str]:
    """Return the arguments of a method of a model with a base that would get the values z."""
    return [name for name in names_after_state(method) if name not in TIME_NAMES]


def takes_values(method: Callable[..., object]) -> bool:
    """Return whether a method of a model with a base takes the values z."""
    return bool(value_arguments(method))


def needs_values(method: Callable[..., object]) -> bool:
    """Return whether it cannot do without them."""
    z = signature(method).parameters.get("z")
    return takes_values(method) and (z is None or z.default is z.empty)


def _extras(tracer: Tracer, method: str, z: Values) -> list[Values]:
    """Return what follows the state in a method of a model with a base. It goes by name."""
    if z is None:
        return []
    names = names_after_state(getattr(tracer.model, method))
    return [tracer.t if name in TIME_NAMES else z for name in names]


def _shaped(nodes: list[Expr], shape: tuple[int, ...]) -> Array:
    return traced(nodes).reshape(shape)


def _one_norm(values: object) -> Expr:
    return graph.as_expr(np.sum(abs(traced(values))))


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
