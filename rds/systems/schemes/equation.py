"""An SDE as a scheme sees it: both calculi, derivatives on demand, and the kind of its noise."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.parameters import is_sparse
from rds.compiler.tracing.arrays import TracedArray
from rds.compiler.tracing.graph import ZERO
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.sparse import SparseArray
from rds.systems.schemes.terms import Confine, NoiseKind, Terms, Time

_Point = TypeVar("_Point", Array, float)

#: Newton's method stops when its step is this small against the root and the guess.
_NEWTON_TOLERANCE = 1e-11
#: It allows this much more, so that it also stops at a root of zero.
_NEWTON_FLOOR = 1e-300
#: A step that does not reduce the residual is tried again, shorter by this factor.
_BACKTRACKING = 3


@attrs.frozen(eq=False, repr=False, slots=False)
class Equation:
    """A model's SDE as a scheme sees it: the argument `sde` of `Scheme.step`.

    It presents the equation in Itô's form, dX = f(X, t) dt + g(X, t) dW, whichever sense the model
    was written in. It also offers the drift of Stratonovich's form, exact derivatives, and a solver
    for implicit steps. The library makes it, and you only call its methods.

    Those take and return arrays of traced numbers: stand-ins on which arithmetic and NumPy's
    functions work, and which record what is done to them for the compiler.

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

    terms: Terms
    confine: Confine = None

    @property
    def model(self) -> Any:
        """The model. Its real parameters are stand-ins, so that changing them compiles nothing."""
        return self.terms.model

    def drift(self, x: Array, t: Time) -> Array:
        """Return the drift of the Itô form."""
        return self.terms.drift(x, t, self.confine, stratonovich=False)

    def stratonovich_drift(self, x: Array, t: Time) -> Array:
        """Return the drift of the Stratonovich form: f − ½ Σⱼ (Dgⱼ) gⱼ."""
        return self.terms.drift(x, t, self.confine, stratonovich=True)

    def diffusion(self, x: Array, t: Time) -> Array:
        """Return g, with a row for each coordinate and a column for each Wiener process."""
        return self.terms.diffusion(x, t, self.confine)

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
        return self.terms.derivative(function, x, v, self.confine)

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
        errors_at, step_at = self.terms.linearized(residual, len(guess), self.confine)

        def is_far(y: Array, step: Array) -> np.bool_:
            scale = _one_norm(y) + _one_norm(guess)
            return _one_norm(step) > _NEWTON_TOLERANCE * scale + _NEWTON_FLOOR

        def update(unknowns: Array) -> tuple[Sequence[object], np.bool_]:
            y, damping = unknowns[:-1], unknowns[-1]
            trial = y - damping * (step := step_at(y))
            is_better = _one_norm(errors_at(y)) > _one_norm(errors_at(trial))
            damping = np.where(is_better, 1, damping / _BACKTRACKING)
            return [*np.where(is_better, trial, y), damping], ~is_far(y, step)

        root = self.terms.iterate(update, [*guess, 1])[:-1]
        # One more step, outside the loop, carries the derivative of the implicit function.
        step = step_at(root)
        return root - step + np.where(is_far(root, step), np.nan, 0)

    @property
    def noise(self) -> NoiseKind:
        """The narrowest kind that the noise is of, whatever the values of the parameters.

        It is additive if g does not depend on the state; diagonal if each process drives one
        coordinate and its strength depends on that coordinate alone; commutative if
        (Dgⱼ) gₖ = (Dgₖ) gⱼ can be proved for all j and k, as it always can for one process.
        """
        return self.terms.noise

    @property
    def convertible(self) -> bool:
        """Whether both drifts are at hand, and not only the declared one.

        That fails only in a large model with many Wiener processes, if some entry of g depends on
        several coordinates.
        """
        return self.terms.convertible

    @property
    def rough(self) -> bool:
        """Whether this is an Itô equation whose g has a kink, a jump or a root, as √|x| has.

        The Stratonovich form does not hold at such points. An Itô equation that is not
        `convertible` counts as rough too.
        """
        # To confine the state to walls gives g a kink.
        has_kink = self.confine is not None and self.noise not in ("none", "additive")
        return (has_kink and not self.terms.is_stratonovich) or self.terms.rough


def _one_norm(values: Iterable[float]) -> np.float64:
    return cast("np.float64", sum(map(abs, values)))


def row_squares(g: Values, weights: Values = None) -> Values:
    """Return the sum of the squares in each row of a matrix of any kind, perhaps with `weights`."""
    if isinstance(g, SparseArray):
        squares = g.values * g.values
        return g.with_values(
            squares if weights is None else squares * weights[g.columns]
        ).row_sums()
    weights = np.ones(g.shape[1]) if weights is None else weights
    return (g.multiply(g) if is_sparse(g) else g * g) @ weights


def has_one_process_a_row(g: object) -> bool:
    """Return whether a traced diffusion is known to drive no coordinate by several processes."""
    if isinstance(g, SparseArray):
        return bool(np.bincount(g.rows, minlength=1).max() <= 1)
    if not isinstance(g, TracedArray):
        return False
    return all(sum(entry is not ZERO for entry in row) <= 1 for row in g)
