"""Conjugacies that are written like models, and compiled with their exact Jacobians."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, cast

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.differences import check_jacobians_fit
from rds._support.labels import rows_by_name
from rds._support.parameters import CACHE_ATTRIBUTE, detached_copy, same_instance
from rds._support.threads import cached_property
from rds.compiler.kernels.backend import Ensemble, Kernel, TracedStep
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import jacobian
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.tracer import Tracer
from rds.engine.system import Backend
from rds.noise.ornstein_uhlenbeck import StationaryOU
from rds.systems import backends
from rds.systems.model import tracer_of
from rds.systems.snapshot import snapshot
from rds.theory.conditions import MapFormula
from rds.theory.conjugacy import Conjugacy, DerivedConjugacy
from rds.theory.derived.conjugated import FEW_COORDINATES
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space


class TracedConjugacy(DerivedConjugacy):
    """The base class of changes of coordinates that are written like models, and compiled.

    You give the formulas for one state, in NumPy's style. The class makes from them the `forward`
    and `inverse` of a `Conjugacy`, for batches of states and of samples, and an exact `jacobian`.

    A subclass must define `domain`, the `Space` that it maps from, and ``transform(self, x)`` and
    its inverse ``untransform(self, y)``. It may define:

    - `codomain`, the space that it maps to, if that is another;
    - `variable`, a `StationaryOU`, for a map that depends on the noise. The two methods then take
      its value z as a second argument.

    A conjugated cocycle keeps the parameters that the conjugacy had when it was made.

    See Also
    --------
    rds.Conjugacy : The methods that this inherits, and maps that depend on any other noise.
    rds.testing.check_conjugacy : Tests that the two formulas are inverses.

    Examples
    --------
    In the coordinate y = ln x, geometric Brownian motion is y(t) = y(0) + a·t + σW(t):

    >>> import numpy as np, rds
    >>> class Logarithm(rds.TracedConjugacy):
    ...     domain = rds.Space("x")
    ...     codomain = rds.Space("y")
    ...
    ...     def transform(self, x):
    ...         return np.log(x)
    ...
    ...     def untransform(self, y):
    ...         return np.exp(y)
    >>> phi = rds.models.GeometricBrownianMotion(a=-0.5, sigma=0.5).flow()
    >>> psi = Logarithm().conjugate(phi)
    >>> omega = psi.base.sample(seed=1)
    >>> np.allclose(psi(2, omega, [0]), -0.5 * 2 + 0.5 * omega(2), atol=1e-3)
    True
    """

    _traces_parameters: ClassVar[bool] = True

    if TYPE_CHECKING:
        transform: Any
        untransform: Any
    else:

        @abc.abstractmethod
        def transform(self, x):
            """Return h(x), one entry for each coordinate."""

        @abc.abstractmethod
        def untransform(self, y):
            """Return h⁻¹(y)."""

    @property
    def variable(self) -> StationaryOU | None:
        """The random variable z(ω) that `transform` and `untransform` take after the state."""
        return None

    @property
    def deterministic(self) -> bool:  # type: ignore[override]
        """Whether there is no `variable`."""
        return self.variable is None

    def for_runs(self) -> Conjugacy:
        if isinstance(variable := cast("object", self.variable), MetricDynamicalSystem):
            raise TypeError(
                f"The `variable` of a TracedConjugacy is a StationaryOU, not {variable!r:.200}. "
                "For a map that depends on other noise, subclass rds.Conjugacy, whose methods get "
                "ω."
            )
        # The instance may be frozen, so its kernels go straight into its dictionary.
        kernels = vars(self).get(CACHE_ATTRIBUTE)
        if kernels is None or not same_instance(kernels.h, self):
            vars(self).pop(CACHE_ATTRIBUTE, None)
            kernels = _Kernels(detached_copy(self), snapshot(detached_copy(self)))
            vars(self)[CACHE_ATTRIBUTE] = kernels
        return _Compiled(kernels, self.variable)

    def _rds_in_order(self, method: str, result: object) -> object:
        """Return the `result` of a formula in the order of the coordinates that it maps to."""
        target = self.codomain if method == "transform" else None
        return rows_by_name(lambda: cast("Space", target or self.domain).layout, result, method)


@attrs.frozen(eq=False, slots=False)
class _Kernels:
    """The formulas of `h`, as functions of (x, z). Each is traced on first use.

    In a large space a formula is compiled as one step, whose kernel also moves tangent vectors.
    """

    h: TracedConjugacy
    #: The same, with the globals and class attributes that it had at first.
    frozen: TracedConjugacy

    @cached_property
    def spaces(self) -> tuple[Space | None, Space | None]:
        h = detached_copy(self.frozen)
        return h.domain, h.codomain

    @cached_property
    def forward(self) -> Elementwise:
        x, z, image = self._trace("transform")
        return Elementwise([*x, *z], image)

    @cached_property
    def inverse(self) -> Elementwise:
        y, z, image = self._trace("untransform")
        return Elementwise([*y, *z], image)

    @cached_property
    def jacobian(self) -> Elementwise:
        x, z, image = self._trace("transform")
        return Elementwise([*x, *z], [entry for row in jacobian(image, x) for entry in row])

    @cached_property
    def forward_step(self) -> Kernel:
        return self._as_step("transform")

    @cached_property
    def inverse_step(self) -> Kernel:
        return self._as_step("untransform")

    def _trace(self, method: str) -> tuple[Sequence[Expr], Sequence[Expr], Sequence[Expr]]:
        # A method may cache something on its instance, and `h` must stay equal to the user's.
        h = detached_copy(self.frozen)
        return _nodes(tracer_of(h, h.domain), h.variable, method)

    def _as_step(self, method: str) -> Kernel:
        h = detached_copy(self.frozen)

        def make(tracer: Tracer, backend: Backend) -> Kernel:
            x, z, image = _nodes(tracer, h.variable, method)
            lines, (dt,) = [0.0] * tracer.dim, graph.inputs("dt", 1)
            return backend(TracedStep(x, image, lines, {Channel.VALUES: z}, dt))

        return backends.build(h, h.domain, None, make)


def _nodes(
    tracer: Tracer, variable: StationaryOU | None, method: str
) -> tuple[Sequence[Expr], Sequence[Expr], Sequence[Expr]]:
    """Return the nodes of the state, of the `variable`, and of what `method` makes of them."""
    z = tracer.inputs("z", variable.dim if variable else 0)
    image = tracer.vector(method, z) if z.size else tracer.vector(method)
    return tracer.nodes(tracer.x), tracer.nodes(z), tracer.nodes(image)


class _Compiled(DerivedConjugacy):
    """A `TracedConjugacy` with the parameters that it had when its `kernels` were made."""

    def __init__(self, kernels: _Kernels, variable: StationaryOU | None) -> None:
        self.kernels, self.variable, self.deterministic = kernels, variable, variable is None
        self.domain, self.codomain = kernels.spaces

    def forward_rows(self, omega: Sample, x: Array) -> Array:
        if x.shape[1] > FEW_COORDINATES:
            return self._stepped(self.kernels.forward_step, omega, x, None).states()
        return self.kernels.forward(self._with_variable(omega, x))

    def inverse_rows(self, omega: Sample, y: Array) -> Array:
        if y.shape[1] > FEW_COORDINATES:
            return self._stepped(self.kernels.inverse_step, omega, y, None).states()
        return self.kernels.inverse(self._with_variable(omega, y))

    def jacobian_rows(self, omega: Sample, x: Array) -> Array:
        count, dim = x.shape
        if dim > FEW_COORDINATES:
            check_jacobians_fit(count, dim)
            return self.push_frames(omega, x, np.broadcast_to(np.eye(dim), (count, dim, dim))).mT
        return self.kernels.jacobian(self._with_variable(omega, x)).reshape(count, dim, dim)

    def push_frames(self, omega: Sample, x: Array, frames: Array) -> Array:
        return self._stepped(self.kernels.forward_step, omega, x, frames).frames()

    def pull_frames(self, omega: Sample, y: Array, frames: Array) -> Array:
        return self._stepped(self.kernels.inverse_step, omega, y, frames).frames()

    def on_noise_grid(self, step: float) -> Conjugacy:
        if self.variable is None:
            return self
        return _Compiled(self.kernels, attrs.evolve(self.variable, step=step))

    def traceable_formulas(self, *, inverted: bool = False) -> list[MapFormula] | None:
        method = "untransform" if inverted else "transform"
        return (
            [MapFormula(detached_copy(self.kernels.frozen), method)] if self.deterministic else None
        )

    def is_same_map(self, other: object) -> bool:
        if not isinstance(other, _Compiled):
            return False
        return self.variable == other.variable and same_instance(self.kernels.h, other.kernels.h)

    def __repr__(self) -> str:
        return repr(self.kernels.h)

    def _stepped(self, kernel: Kernel, omega: Sample, x: Array, frames: Array | None) -> Ensemble:
        """Return `x` and its `frames` after the step of `kernel`, whose noise is the variable."""
        count, dim = x.shape
        frames = np.empty((count, 0, dim)) if frames is None else frames
        ensemble = kernel.load(x, frames, kernel.width(count, frames.shape[1]))
        z = np.empty((1, 0)) if self.variable is None else np.atleast_2d(self.variable(omega))
        if len(z) > 1:
            z = z.take(np.arange(ensemble.lanes), axis=0, mode="clip")
        ensemble.advance(z.T[None].copy(), 0.0)
        return ensemble

    def _with_variable(self, omega: Sample, x: Array) -> Array:
        if self.variable is None:
            return x
        return np.hstack([x, np.broadcast_to(self.variable(omega), (len(x), self.variable.dim))])
