"""Schemes: rules that turn an SDE into a random map, and the SDE as they see it."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds._support.parameters import is_sparse
from rds.compiler.tracing.arrays import TracedArray
from rds.compiler.tracing.graph import ZERO
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.sparse import SparseArray
from rds.systems.schemes.terms import Confine, NoiseKind, Terms, Time
from rds.systems.stand_ins import is_nowhere
from rds.theory.conjugacy import Conjugacy

_Point = TypeVar("_Point", Array, float)

#: Newton's method stops when its step is this small against the root and the guess.
_NEWTON_TOLERANCE = 1e-11
#: It allows this much more, so that it also stops at a root of zero.
_NEWTON_FLOOR = 1e-300
#: A step that does not reduce the residual is tried again, shorter by this factor.
_BACKTRACKING = 3


@attrs.frozen(eq=False)
class Increment:
    """The time and the noise of one step: the argument `h` of `Scheme.step`.

    The library makes it, and you only read its attributes. They are traced stand-ins, on which
    arithmetic and NumPy work as on floats and arrays. The compiled step computes only those that
    the scheme uses.

    Attributes
    ----------
    t : float
        The time at the start of the step.
    dt : float
        The length of the step.
    dW : array
        The increment W(t + dt) − W(t) of each of the m Wiener processes, of shape (m,).
    dZ : array
        The integral of W(s) − W(t) over the step, of shape (m,). Schemes of strong order above 1
        need it, and it costs far more than `dW`.

    See Also
    --------
    rds.Scheme : How to write a scheme.
    rds.Equation : The drift and the diffusion.

    Examples
    --------
    One Euler step of dX = −X dt + dW from x = 1 ends at 1 − dt + W(dt):

    >>> import numpy as np, rds
    >>> class Maruyama(rds.Scheme):
    ...     name = "maruyama"
    ...     orders = {"general": 0.5}
    ...
    ...     def step(self, sde, x, h):
    ...         return x + sde.drift(x, h.t) * h.dt + sde.diffusion(x, h.t) @ h.dW
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.1, Maruyama())
    >>> omega = phi.base.sample(seed=1)
    >>> np.allclose(phi(0.1, omega, [1]), 0.9 + omega(0.1))
    True
    """

    #: The time at the start of the step, and its length.
    t: float
    dt: float
    #: The increment of each Wiener process over the step.
    dW: Array
    #: The integral over the step of W(s) − W(t), for each process.
    dZ: Array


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
    #: The guards of the resets at a state and a time, if there are any. The drift need not have a
    #: flow beyond the place where one rises through 0.
    guards: Callable[[Array, float], Array] | None = None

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

        size_of_guess = _one_norm(guess)

        def is_far(y: Array, step: Array) -> np.bool_:
            scale = _one_norm(y) + size_of_guess
            return _one_norm(step) > _NEWTON_TOLERANCE * scale + _NEWTON_FLOOR

        def update(unknowns: Array) -> tuple[Sequence[object], np.bool_]:
            y, damping = unknowns[:-1], unknowns[-1]
            goes_on = is_far(y, step := step_at(y))
            if is_nowhere(goes_on):
                return (), np.True_
            trial = y - damping * step
            is_better = _one_norm(errors_at(y)) > _one_norm(errors_at(trial))
            damping = np.where(is_better, 1, damping / _BACKTRACKING)
            return [*np.where(is_better, trial, y), damping], ~goes_on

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


class Scheme(abc.ABC):
    """The abstract class of numerical schemes: rules for one step of an SDE.

    The library's own schemes are chosen by name in `ItoSDE.discretize`. Subclass this to write
    another, and pass an instance in place of the name. It is compiled and differentiated together
    with the model.

    A subclass must define:

    - `name`, which results record;
    - `orders`, a dict from a kind of noise to the scheme's strong order under it;
    - `step`, the rule itself.

    The kinds of noise are ``"none"``, ``"additive"``, ``"diagonal"``, ``"commutative"`` and
    ``"general"``, as `Equation.noise` defines them. Each also covers those before it, and a model
    whose noise is not covered is refused. A subclass may also define:

    - `weak_orders`, a dict of the same form for the order of the bias in means and exponents, which
      is 1 by default;
    - `orders_beyond_wiener`, to accept other noise than Wiener's;
    - `damps_fast_modes`, if it is for stiff equations;
    - `conjugacy`, if `step` works in other coordinates than the model's.

    See Also
    --------
    rds.Equation, rds.Increment : The arguments of `step`.
    rds.Adaptive, rds.LinearlyImplicit : Schemes for stiff equations.
    rds.strong_error : Measures a scheme's order.

    Notes
    -----
    `discretize` takes a few tiny steps with a scheme of your own, and refuses it if their mean and
    spread are not those of the equation.

    Examples
    --------
    The Euler–Maruyama scheme, which agrees with the library's:

    >>> import numpy as np, rds
    >>> class Maruyama(rds.Scheme):
    ...     name = "maruyama"
    ...     orders = {"additive": 1.0, "general": 0.5}
    ...
    ...     def step(self, sde, x, h):
    ...         return x + sde.drift(x, h.t) * h.dt + sde.diffusion(x, h.t) @ h.dW
    >>> model = rds.models.OrnsteinUhlenbeck()
    >>> own, euler = model.discretize(0.1, Maruyama()), model.discretize(0.1, "euler")
    >>> omega = own.base.sample(seed=1)
    >>> np.allclose(own(5, omega, [1]), euler(5, omega, [1]))
    True
    """

    name: ClassVar[str]
    #: The strong order for each kind of noise. Each of "none", "additive", "diagonal",
    #: "commutative" and "general" also covers those before it. Other noise is refused.
    orders: ClassVar[Mapping[str, float]]
    #: Likewise the order of the bias in means and exponents.
    weak_orders: ClassVar[Mapping[str, float]] = {"general": 1.0}
    #: The strong order under each other kind of noise that it accepts: "jump", "stable",
    #: "fractional", "own" and "value". Such paths kick the state before `step`, which sees only the
    #: Brownian ones, and values are held fixed over the step. A cocycle's order is at most ½ if
    #: its diffusion depends on the values, or on a state that such paths kick.
    orders_beyond_wiener: ClassVar[Mapping[str, float]] = {}
    #: Whether it stays stable at a step that is far longer than the fastest modes take to decay.
    #: Averages then check that they do not depend on those modes.
    damps_fast_modes: ClassVar[bool] = False

    @abc.abstractmethod
    def step(self, sde: Equation, x: Array, h: Increment) -> ArrayLike:
        """Return the state one step after `x`. This is traced, like a model's methods.

        Parameters
        ----------
        sde
            The `Equation`, with its drift and its diffusion.
        x
            One state at the start of the step, of shape (d,).
        h
            The `Increment`, with the step's time, length and noise.

        Returns
        -------
        array_like
            The state at the end of the step, of shape (d,).
        """

    def conjugacy(self, model: Any) -> Conjugacy | None:
        """Return the map to the model's coordinates, if `step` works in other ones.

        Parameters
        ----------
        model
            The model that is being discretised.

        Returns
        -------
        Conjugacy or None
            The map from the scheme's coordinates to the model's. By default None: they are the
            same.
        """
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
