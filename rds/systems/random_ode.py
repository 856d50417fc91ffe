"""Ordinary differential equations with a stationary random coefficient."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from rds._support.checks import Array
from rds.compiler.kernels.python import can_take_columns, with_columns
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.engine.system import Approximation, Backend, CompiledSystem
from rds.noise.ornstein_uhlenbeck import StationaryOU, transition
from rds.noise.wiener import WienerShift, with_dim
from rds.systems import backends
from rds.systems.broadcasting import ColumnMethod, trial_values
from rds.systems.interpreter import PROBED_VALUE, Interpreter, PlainMethod
from rds.systems.model import (
    SHOWN,
    Show,
    TracedModel,
    base_of,
    check_arguments,
    check_events,
    with_dtype,
)
from rds.systems.schemes.saltation import across_field
from rds.systems.transforms.cocycle import ModelCocycle
from rds.systems.transforms.events.findings import with_events
from rds.systems.transforms.events.placement import Rules
from rds.systems.transforms.events.resets import FreeStep
from rds.systems.transforms.outcome import MadeStep, StepOutcome
from rds.systems.transforms.walls import Enclosure
from rds.theory.cocycle import Cocycle
from rds.theory.models import Method, made_by
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space
from rds.theory.time import check_step
from rds.theory.traits import NO_JUMPS, DriftJumps

_HEUN = Approximation("heun", weak_order=1.0)


class RandomODE(TracedModel):
    r"""The base class of ordinary differential equations with a random coefficient.

    .. math:: \dot x = \mathrm{field}\big(x, z(\theta_t\omega)\big)

    Here ω is a Wiener path, and z is its stationary Ornstein–Uhlenbeck variable, which is coloured
    noise. An SDE with additive noise becomes such an equation by a change of coordinates, and its
    `random_ode` returns it. Call `flow` to compile the equation, for running and analysis.

    A subclass must define `space`, and ``field(self, x, z)`` for one state, in NumPy's style. It
    may define `variable`, which is ``StationaryOU()`` by default, and also `box` and methods marked
    with `event`, as for an `ItoSDE`.

    See Also
    --------
    rds.StationaryOU : The variable z.
    rds.ItoSDE : With a `base` such as `OUShift`, an equation under any other noise.

    Examples
    --------
    Under x′ = −x + z, two orbits approach each other like exp(−t), whatever the noise:

    >>> import rds
    >>> class Filter(rds.RandomODE):
    ...     space = rds.Space("x")
    ...     variable = rds.StationaryOU(alpha=2, step=0.01)
    ...
    ...     def field(self, x, z):
    ...         return -x + z
    >>> phi = Filter().flow()
    >>> first, second = phi(1, phi.base.sample(1), [[0], [1]])
    >>> (second - first).round(3)
    array([0.368])
    """

    @property
    def variable(self) -> StationaryOU:
        """The random variable z(ω)."""
        return StationaryOU()

    if TYPE_CHECKING:
        field: Any
    else:

        @abc.abstractmethod
        def field(self, x, z):
            """Return x′, given an entry of `z` for each Wiener process. A time `t` may follow."""

    def flow(
        self,
        step: float | None = None,
        *,
        backend: str | None = None,
        dtype: DTypeLike = np.float64,
    ) -> Cocycle:
        """Compile the equation, and return its cocycle in continuous time, by Heun's method.

        Parameters
        ----------
        step
            The step of the method. By default it is that of the `variable`. Another step puts the
            variable on that grid too.
        backend
            What runs the steps. ``"vector"`` and ``"numba"`` compile them, and agree to rounding.
            By default a small model gets the first and a large one the second. ``"python"`` runs
            any code, slowly, and is never chosen for you.
        dtype
            ``np.float32`` takes the steps in single precision, as for `ItoSDE.discretize`.

        Returns
        -------
        Cocycle
            It takes any real time t ≥ 0, and its base is a `WienerShift`.

        Raises
        ------
        TraceError
            If a method of the model cannot be compiled.
        TypeError
            If the model has another noise than Wiener's.
        """
        noise, space, variable = _wiener_base(self), self.space, self.variable
        step = check_step(variable.step if step is None else step, "step")

        def make(tracer: Tracer, backend: Backend) -> Cocycle:
            description = self._description_of_cocycle(
                scheme=_HEUN.scheme, order=1.0, weak_order=_HEUN.weak_order, alpha=variable.alpha
            )
            z, field = self._traced(tracer)
            rules = Rules.of(tracer, Enclosure(space), z)
            made, jumps = _heun_step(tracer, backend, rules, z, field, variable, space)
            system = CompiledSystem.of(
                made.step,
                backend,
                space,
                with_dim(noise, variable.dim),
                description,
                _HEUN,
                carried_noise=functools.partial(_on_grid, variable.dim, variable.alpha),
                jumps=jumps,
            )
            drift = functools.partial(_field_at_probe, tracer, z, field)
            system = with_events(system, made.kept, tracer, rules.events, len(z), drift)
            return ModelCocycle(system, made.kept, step, None)

        phi = with_dtype(backends.build(self, space, backend, make), dtype)
        return made_by(phi, self, "flow", step, backend=backend)

    def cocycle_methods(self) -> list[Method]:
        return [Method(self.flow)]

    def _traced(self, tracer: Tracer) -> tuple[Values, Values]:
        check_arguments(self, "field", ["x", "z"], has_values=False)
        check_events(self, has_values=True)
        z = tracer.inputs("z", self.variable.dim)
        return z, tracer.vector("field", z, optional=[tracer.t])

    def _equations(self, tracer: Tracer, show: Show) -> list[str]:
        pairs = zip(tracer.x[:SHOWN], self._traced(tracer)[1], strict=False)
        return [rf"\frac{{d{show(x)}}}{{dt}} &= {show(rate)}" for x, rate in pairs]


def _wiener_base(model: RandomODE) -> WienerShift | None:
    """Return the model's base if it has one, or refuse other noise than a random ODE has."""
    for noise in (base := base_of(model), model.variable):
        if isinstance(noise, MetricDynamicalSystem) and not isinstance(noise, WienerShift):
            raise TypeError(
                f"A RandomODE reads the StationaryOU variable of Wiener noise, not {noise!r:.200}. "
                f"Make {type(model).__name__} an ItoSDE with that `base`, and name its field "
                "drift(self, x, z)."
            )
    return base if isinstance(base, WienerShift) else None


def _heun_step(
    tracer: Tracer,
    backend: Backend,
    rules: Rules,
    z: Values,
    field: Values,
    variable: StationaryOU,
    space: Space,
) -> tuple[MadeStep, DriftJumps]:
    """Return the step of x together with that of z, which the kernel carries along."""
    if isinstance(tracer, Interpreter):
        method = tracer.method("field", (space.dim,))
        function = functools.partial(_step_on_numbers, method, rules, variable.alpha)
        sizes = {Channel.INCREMENTS: variable.dim, Channel.TIME: 1}
        made = MadeStep.on_numbers(function, backend, space, sizes, rules.armed)
        if rules or not can_take_columns(space.dim):
            return made, NO_JUMPS
        if many := ColumnMethod.of(tracer, "field", (space.dim,), [trial_values(variable.dim)]):
            on_columns = functools.partial(_step_on_columns, many, rules, variable.alpha)
            made = made._replace(step=with_columns(made.step, on_columns))
        return made, NO_JUMPS
    x, t = tracer.x, tracer.t
    dW, (length,) = tracer.inputs("dW", variable.dim), graph.inputs("dt", 1)
    dt = tracer.stand_in(length)
    alpha = tracer.stand_in(Expr("parameter", value=("alpha", variable.alpha)))

    def field_at(*point: Values) -> Values:
        return tracer.substitute(field, [*zip((x, z, t), point, strict=True)])

    outcome = _heun(field_at, rules, alpha, x, z, t, dW, dt)
    outcome, jumps = across_field(tracer, field, space, outcome, length, carried=z)
    noise = {Channel.INCREMENTS: dW, Channel.TIME: t}
    return MadeStep.traced(tracer, backend, space, outcome, noise, length, z, rules.armed), jumps


def _heun(
    field: Callable[..., Values],
    rules: Rules,
    alpha: float,
    x: Array,
    z: Array,
    t: float,
    dW: Array,
    dt: float,
) -> StepOutcome:
    """Return x and z after one step."""
    decay, gain = transition(alpha, dt)
    next_z = decay * z + gain * dW
    confined = rules.walls.confined

    def move(y: Values) -> Values:
        half = field(y, z, t) * (dt / 2)
        guess = confined(y, y + 2 * half)
        return confined(y, y + (half + field(guess, next_z, t + dt) * (dt / 2)))

    def drift(y: Values, time: Values) -> Values:
        return field(y, next_z, time)

    motion = FreeStep(x, x, move(x), t, dt, z, move, drift)
    return rules.after_motion(motion)._replace(carried=next_z)


def _step_on_numbers(
    field: PlainMethod,
    rules: Rules,
    alpha: float,
    both: Array,
    noise: Mapping[Channel, Array],
    dt: float,
    armed: Array,
) -> StepOutcome:
    x, z = np.split(both, field.shape)
    t, dW = noise[Channel.TIME][0], noise[Channel.INCREMENTS]
    return _heun(field, rules.with_armed(armed), alpha, x, z, t, dW, dt)


def _step_on_columns(
    field: ColumnMethod,
    rules: Rules,
    alpha: float,
    both: Array,
    noise: Mapping[Channel, Array],
    dt: float,
) -> Array:
    (dim,), t, dW = field.plain.shape, noise[Channel.TIME][0, 0], noise[Channel.INCREMENTS]
    outcome = _heun(field, rules, alpha, both[:dim], both[dim:], t, dW, dt)
    return np.concatenate([outcome.following, outcome.carried])


def _field_at_probe(tracer: Tracer, z: Values, field: Values, x: Array, t: float) -> Values:
    values = np.full(len(z), PROBED_VALUE)
    if isinstance(tracer, Interpreter):
        return tracer.method("field", (tracer.dim,))(x, values, t)
    return tracer.evaluate(tracer.substitute(field, [(z, tracer.array(values))]), x, t)


def _on_grid(dim: int, alpha: float, omega: Sample, step: float) -> Array:
    """Return z(ω), summed on the grid of `step`."""
    return StationaryOU(dim, alpha, step)(omega)
