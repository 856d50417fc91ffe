"""Schemes: rules that turn an SDE into a random map."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.systems.schemes.equation import Equation
from rds.theory.conjugacy import Conjugacy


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
    - `conjugacy`, if `step` works in other coordinates than the model's.

    See Also
    --------
    rds.Equation, rds.Increment : The arguments of `step`.
    rds.LinearlyImplicit : A scheme for stiff equations.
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
