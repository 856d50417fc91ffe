"""Stochastic differential equations, as users write them."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rds._support.checks import Array
from rds._support.parameters import without_addresses
from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.graph import ZERO
from rds.compiler.tracing.methods import dense
from rds.compiler.tracing.tracer import Tracer, takes
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.reductions import operand
from rds.engine.system import Backend, Description
from rds.noise.ornstein_uhlenbeck import StationaryOU
from rds.noise.wiener import WienerShift
from rds.systems import backends
from rds.systems.coefficients import TracedCoefficients
from rds.systems.interpreter import Interpreter
from rds.systems.model import (
    SHOWN,
    Show,
    TracedModel,
    base_of,
    check_arguments,
    check_events,
    describe_model,
    finest_step,
    with_dtype,
)
from rds.systems.random_ode import RandomODE
from rds.systems.schemes import choice
from rds.systems.schemes.discretization import apply_scheme
from rds.systems.schemes.driven import Driven, equation_of
from rds.systems.schemes.linearly_implicit import LinearlyImplicit
from rds.systems.schemes.scheme import Scheme
from rds.systems.snapshot import snapshot
from rds.systems.traced_conjugacy import TracedConjugacy
from rds.systems.transforms.events.functions import events_of
from rds.theory.cocycle import Cocycle
from rds.theory.coefficients import Coefficients
from rds.theory.conjugacy import Conjugacy
from rds.theory.models import Method, made_by
from rds.theory.noise import MetricDynamicalSystem
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space
from rds.theory.time import FINE_STEP, check_step

#: What a step of a scheme that solves equations costs, in explicit steps.
_SOLVING_COST = 20.0
_LETTERS = {"brownian": "W", "jump": "N", "stable": "L", "fractional": "B", "own": "Y"}


class SDE(TracedModel):
    """What `ItoSDE` and `StratonovichSDE` share."""

    _stratonovich: ClassVar[bool]
    #: The scheme that `discretize` uses unless it is given one. None leaves that to the library.
    default_scheme: ClassVar[str | Scheme | None] = None

    if TYPE_CHECKING:
        # Either method may or may not take the time, which no one signature can say.
        drift: Any
        diffusion: Any
    else:

        @abc.abstractmethod
        def drift(self, x):
            """Return f(x), an entry for each coordinate. For f(x, t), add an argument `t`."""

        def diffusion(self, x):
            """Return g(x): a row for each coordinate, a column for each Wiener process.

            Leave it out for an ordinary differential equation.
            """
            return []

    def discretize(
        self,
        dt: float,
        scheme: str | Scheme | None = None,
        *,
        backend: str | None = None,
        dtype: DTypeLike = np.float64,
    ) -> Cocycle:
        """Compile the equation with a scheme, and return the cocycle in discrete time.

        The equations are read now, so the cocycle does not follow later changes to them.

        Parameters
        ----------
        dt
            The step. At a digit times a power of ten, such as 0.005, a seed's path is cheapest.
        scheme
            ``"rk4"``, ``"rk8"``, ``"adaptive"``, ``"gauss"``, ``"heun"``, ``"euler"``,
            ``"milstein"``, ``"tamed"``, ``"implicit"``, ``"taylor"``, or a `Scheme` such as
            `Adaptive` or `LinearlyImplicit`. By default the model's `default_scheme`, or else one
            that suits the equation, which is ``"rk4"`` as a rule.
        backend
            What runs the steps. ``"vector"`` and ``"numba"`` compile them, and agree to rounding.
            By default a small model gets the first and a large one the second. ``"python"`` runs
            any code, slowly, and is never chosen for you.
        dtype
            ``np.float32`` takes the steps in single precision, on the same noise, which makes
            clouds, sample measures and films about twice as fast. Arrays still come back as
            float64, and means, exponents and errors are computed in float64 throughout.

        Returns
        -------
        Cocycle
            The scheme's own cocycle, whose times are the multiples of `dt`.

        Raises
        ------
        TraceError
            If a method of the model cannot be compiled.
        ValueError
            If the scheme is unknown, or does not accept the model's kind of noise.
        """
        dt, scheme = check_step(dt), self.default_scheme if scheme is None else scheme
        phi = with_dtype(self._cocycle_of_scheme(scheme, dt, dt, backend), dtype)
        return made_by(phi, self, "discretize", dt, scheme, backend=backend)

    def flow(
        self,
        step: float | None = None,
        scheme: str | Scheme | None = None,
        *,
        backend: str | None = None,
        dtype: DTypeLike = np.float64,
    ) -> Cocycle:
        """Compile the equation at a fine step, and return the cocycle in continuous time.

        It stands for the exact solution, and its ``error(t, omega, x)`` estimates how far it is
        from that. A time between two steps is reached by a partial step.

        Parameters
        ----------
        step
            The step of the scheme. By default 10⁻⁴, or the resolution of stable noise if that is
            coarser.
        scheme, backend, dtype
            As for `discretize`.

        Returns
        -------
        Cocycle
            It takes any real time t ≥ 0, so its `dt` is None.

        Raises
        ------
        TraceError
            If a method of the model cannot be compiled.
        """
        if step is None:
            step = max(FINE_STEP, finest_step(self))
        scheme = self.default_scheme if scheme is None else scheme
        phi = self._cocycle_of_scheme(scheme, check_step(step, "step"), None, backend)
        return made_by(with_dtype(phi, dtype), self, "flow", step, scheme, backend=backend)

    def ou_conjugacy(self, alpha: float = 1.0) -> Conjugacy:
        """Return the change of coordinates y = x − g z(ω), which takes additive noise out.

        It turns the cocycle of `flow` into that of `random_ode`.

        Parameters
        ----------
        alpha
            The rate of relaxation of z, which is the `StationaryOU` variable.

        Returns
        -------
        Conjugacy
            The map from x to y.

        Raises
        ------
        ValueError
            If the diffusion g is not a constant, the noise is not Wiener's, or the model has walls
            or events.
        """
        self._check_arguments()
        return NoiseShift(self, variable_of(self, alpha))

    def random_ode(self, alpha: float = 1.0) -> RandomODE:
        """Return y′ = f(y + g z) + α g z, the equation for y = x − g z(θₜω).

        Parameters
        ----------
        alpha
            The rate of relaxation α of z, which is the `StationaryOU` variable.

        Returns
        -------
        RandomODE
            The equation without white noise that `ou_conjugacy` leads to.

        Raises
        ------
        ValueError
            In the same cases as `ou_conjugacy`.
        """
        self._check_arguments()
        return ShiftedEquation(self, variable_of(self, alpha))

    def cocycle_methods(self) -> list[Method]:
        def by(scheme: str | Scheme | None) -> Callable[[float], Cocycle]:
            return lambda step: self.discretize(step, scheme)

        own, finest = self.default_scheme, finest_step(self)
        if isinstance(own, LinearlyImplicit):
            return [Method(by(own), finest, is_own=True)]
        usual = Method(lambda step: self._cocycle_of_scheme(None, step, step, None), finest)
        methods = [usual]
        if own is not None:
            cost = _SOLVING_COST if choice.find_scheme(own).damps_fast_modes else 1.0
            is_by_hand = not isinstance(own, (str, *map(type, choice.SCHEMES.values())))
            methods.append(Method(by(own), finest, cost, is_own=True, is_by_hand=is_by_hand))
        if self.space.dim <= choice.MOST_FOR_SOLVING:
            methods.append(Method(by("adaptive"), finest, _SOLVING_COST, for_stiff=True))
        return methods

    def equation_coefficients(self) -> Coefficients:
        self._check_arguments()
        return TracedCoefficients(self, stratonovich=self._stratonovich)

    def _check_arguments(self) -> None:
        for method in ("drift", "diffusion"):
            check_arguments(self, method, ["x"], has_values=base_of(self) is not None)
        check_events(self, has_values=has_values(self))

    def _cocycle_of_scheme(
        self, scheme: str | Scheme | None, step: float, dt: float | None, backend: str | None
    ) -> Cocycle:
        """Return the cocycle of a `scheme`. None stands for the library's choice."""
        self._check_arguments()
        space, base = self.space, base_of(self)
        given = None if scheme is None else choice.find_scheme(scheme)

        def make(tracer: Tracer, backend: Backend) -> Cocycle:
            driven = Driven.of(tracer, base, stratonovich=self._stratonovich)
            chosen = given or choice.default_for(tracer, driven, space)
            kept = snapshot(chosen) if isinstance(tracer, Interpreter) else chosen
            return apply_scheme(kept, tracer, backend, driven, space, step, dt)

        return backends.build(self, space, backend, make)

    def _equations(self, tracer: Tracer, show: Show) -> list[str]:
        self._check_arguments()
        x, t, base = tracer.x, tracer.t, base_of(self)
        kinds = [] if base is None else base.noise_components()
        z = None if base is None else tracer.inputs("z", sum(not each.is_path for each in kinds))
        sde = equation_of(tracer, stratonovich=self._stratonovich, z=z)
        drift = sde.stratonovich_drift(x, t) if self._stratonovich else sde.drift(x, t)
        diffusion = sde.diffusion(x, t)
        paths = [each.kind for each in kinds if each.is_path]
        if base is None:
            paths = ["brownian"] * diffusion.shape[1]
        noises = [_differential(paths, column, self._stratonovich) for column in range(len(paths))]
        lines = []
        for coordinate, f, g in zip(x[:SHOWN], drift, diffusion, strict=False):
            terms = zip([f, *g], [r"\,dt", *noises], strict=True)
            shown = [rf"\left({show(term)}\right){by}" for term, by in terms if term is not ZERO]
            lines.append(f"d{show(coordinate)} &= {' + '.join(shown) or 0}")
        return lines


def _differential(kinds: Sequence[str], column: int, stratonovich: bool) -> str:
    """Return the LaTeX of the path in a column, which is numbered if its kind has several."""
    kind = kinds[column]
    number = f"_{{{kinds[: column + 1].count(kind)}}}" if kinds.count(kind) > 1 else ""
    product = r"\diamond" if kind in ("jump", "stable") else r"\circ"
    return rf"\,{product if stratonovich else ''} d{_LETTERS[kind]}{number}"


def has_values(model: SDE) -> bool:
    """Return whether a model has a base with values, which its methods get as z."""
    base = base_of(model)
    return base is not None and Channel.VALUES.size(base.noise_components()) > 0


class ItoSDE(SDE):
    r"""The base class of stochastic differential equations in Itô's sense.

    .. math:: dX = f(X)\,dt + g(X)\,dW

    f is the drift, g is the diffusion, and W is a vector of independent Wiener processes. Write a
    subclass, and call `discretize` or `flow` to compile it into a `Cocycle`, which can be run and
    analysed. The model's parameters are its attributes. An attrs class, a dataclass and a plain
    class all work, and changing a parameter that is a float compiles nothing anew.

    A subclass must define:

    - `space`, the `Space` that names the coordinates;
    - ``drift(self, x)``, which returns an entry for each coordinate.

    It may define:

    - ``diffusion(self, x)``, which returns a row for each coordinate and a column for each Wiener
      process. Without it the equation is an ordinary one.
    - `base`, for other noise than Wiener's. A *path*, such as a `PoissonShift`, drives a column of
      the diffusion. The *values* of a noise such as an `OUShift` are passed to each method that has
      a further argument `z`.
    - `default_scheme`, in place of the library's choice.
    - `box`, the region from which the command draws its starting points.
    - Methods marked with `event`, for spikes and impacts.

    The methods are written for one state, in NumPy's style. Each may take the time as a further
    argument, which must be called `t` or `time`.

    See Also
    --------
    rds.StratonovichSDE : The same in Stratonovich's sense.
    rds.MechanicalSDE : Equations of second order.
    rds.RandomMap : Models in discrete time.
    rds.diagonal : A diffusion with independent noise on each coordinate.

    Notes
    -----
    The library calls the methods with stand-ins for the numbers, records their arithmetic,
    differentiates the record and compiles it. Code that cannot be recorded raises a `TraceError`.

    Examples
    --------
    >>> import attrs, rds
    >>> @attrs.frozen
    ... class Duffing(rds.ItoSDE):
    ...     damping: float = 0.25
    ...     sigma: float = 0.5
    ...
    ...     space = rds.Space("q", "p")
    ...
    ...     def drift(self, x):
    ...         q, p = x
    ...         return [p, q - q**3 - self.damping * p]
    ...
    ...     def diffusion(self, x):
    ...         return [[0], [self.sigma]]
    >>> phi = Duffing().discretize(0.01)
    >>> phi
    <Cocycle of Duffing(damping=0.25, sigma=0.5) by 'rk4' at step 0.01>

    The Lyapunov exponents sum to minus the damping:

    >>> spectrum = rds.lyapunov_spectrum(phi, [1, 0], time=200)
    >>> print(spectrum.value.sum().round(3))
    -0.25
    """

    _stratonovich = False


class StratonovichSDE(SDE):
    r"""The base class of stochastic differential equations in Stratonovich's sense.

    .. math:: dX = f(X)\,dt + g(X) \circ dW

    In this sense the ordinary chain rule holds. It is the usual reading when white noise stands for
    a smooth noise with a very short memory. The equation is the same as Itô's with the drift f + ½
    Σⱼ (Dgⱼ) gⱼ, where gⱼ is the j-th column of g. So the two senses agree if g does not depend on
    the state. Every scheme converges to the equation in the sense that you declare.

    A subclass is written exactly like one of `ItoSDE`. It must define `space` and `drift`, and may
    define `diffusion`, `base`, `default_scheme`, `box` and methods marked with `event`.

    See Also
    --------
    rds.ItoSDE : The same in Itô's sense, with all that a subclass may define.
    rds.models.GeometricBrownianMotion : The simplest such model.

    Notes
    -----
    A jump ΔY of Poisson or stable noise follows Marcus's rule, which keeps the chain rule: the
    state flows along the field g ΔY for a unit of time.

    Examples
    --------
    The solution of dX = X ∘ dW is exp(W(t)). In Itô's sense it would be exp(W(t) − t/2).

    >>> import numpy as np, rds
    >>> class Growth(rds.StratonovichSDE):
    ...     space = rds.Space("x")
    ...
    ...     def drift(self, x):
    ...         return [0]
    ...
    ...     def diffusion(self, x):
    ...         return [[x[0]]]
    >>> phi = Growth().flow()
    >>> omega = phi.base.sample(seed=1)
    >>> np.allclose(phi(1, omega, [1]), np.exp(omega(1)), rtol=1e-3)
    True
    """

    _stratonovich = True


# Take the noise out of an additive SDE, by subtracting the Ornstein–Uhlenbeck variable.


def variable_of(model: SDE, alpha: float) -> StationaryOU:
    """Return z for all of a model's Wiener processes, if its diffusion is a constant."""
    if model.space.walls is not None:
        raise ValueError(
            f"{type(model).__name__} has walls, which x − z(ω) would move with the noise, so no "
            "random ODE on a fixed space has the same flow. Use the model's own flow()."
        )
    if events_of(model):
        raise ValueError(
            f"{type(model).__name__} has events, which its random ODE would lack, so the two would "
            "not have the same flow. Use the model's own flow()."
        )
    if (base := base_of(model)) is not None and not isinstance(base, WienerShift):
        raise ValueError(
            f"x − z(ω) removes Wiener noise only, and the base is {base!r:.200}. For other noise, "
            "write a Conjugacy of your own."
        )

    def processes(tracer: Tracer, backend: Backend) -> int:
        sde = equation_of(tracer, stratonovich=False)
        g = sde.diffusion(tracer.x, tracer.t)
        if not g.size or graph.depends(tracer.nodes(g), tracer.nodes((tracer.x, tracer.t))):
            raise ValueError(
                f"{tracer.name} needs noise that depends on neither the state nor the time, for "
                "x − z(ω) to remove it. For other noise, write a TracedConjugacy and a RandomODE."
            )
        return int(g.shape[1])

    return StationaryOU(backends.build(model, model.space, None, processes), alpha)


def _call(method: Callable[..., ArrayLike], x: Array, t: float) -> Values:
    """Return what a method of the model gives, as one array of the same kind as `x`."""
    result = method(x, t) if takes(method, 2) else method(x)
    return traced(dense(result)) if x.dtype == object else operand(result)


def _push(model: SDE, x: Array, z: Array) -> Array:
    """Return g z."""
    g = _call(model.diffusion, x, 0.0)
    return cast("Array", (g if g.ndim == 2 else g.reshape(len(x), len(z))) @ z)


@attrs.frozen(repr=False)
class NoiseShift(TracedConjugacy):
    """x ↦ x − g z(ω)."""

    sde: SDE
    variable: StationaryOU

    @property
    def domain(self) -> Space:  # type: ignore[override]
        return self.sde.space

    def transform(self, x: Array, z: Array) -> Array:
        return x - _push(self.sde, x, z)

    def untransform(self, y: Array, z: Array) -> Array:
        return y + _push(self.sde, y, z)

    def __repr__(self) -> str:
        return f"{type(self.sde).__name__}.ou_conjugacy({self.variable.alpha})"


@attrs.frozen(repr=False)
class ShiftedEquation(RandomODE):
    """y′ = f(y + g z) + α g z."""

    sde: SDE
    variable: StationaryOU

    @property
    def base(self) -> MetricDynamicalSystem | None:
        return base_of(self.sde)

    @property
    def space(self) -> Space:
        return self.sde.space

    def field(self, y: Array, z: Array, t: float) -> Array:
        push = _push(self.sde, y, z)
        drift: Array = _call(self.sde.drift, y + push, t).reshape(-1)
        return drift + self.variable.alpha * push

    def _description_of_cocycle(self, **details: object) -> Description:
        return attrs.evolve(describe_model(self.sde, details), title=without_addresses(repr(self)))

    def __repr__(self) -> str:
        return f"{self.sde!r}.random_ode({self.variable.alpha})"
