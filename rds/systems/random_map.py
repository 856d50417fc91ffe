"""Random maps, as users write them."""

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import attrs
import numpy as np
from numpy.typing import DTypeLike

from rds._support.checks import Array
from rds._support.introspection import TIME_NAMES, arguments_of, is_required
from rds._support.parameters import without_addresses
from rds.compiler.kernels.python import ColumnStep, can_take_columns, with_columns
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.tracer import Tracer, takes
from rds.compiler.tracing.values import Values
from rds.engine.system import Backend, CompiledSystem, check_clock
from rds.errors import NoGridError
from rds.noise.bernoulli import BernoulliShift, Categorical, Law
from rds.systems import backends
from rds.systems.broadcasting import ColumnMethod, trial_values
from rds.systems.interpreter import Interpreter, PlainMethod
from rds.systems.model import (
    SHOWN,
    Show,
    TracedModel,
    base_of,
    check_arguments,
    check_events,
    with_dtype,
)
from rds.systems.transforms.cocycle import ModelCocycle
from rds.systems.transforms.events.findings import with_events
from rds.systems.transforms.events.placement import Rules
from rds.systems.transforms.outcome import MadeStep, StepOutcome
from rds.systems.transforms.walls import Enclosure
from rds.systems.transitions import TracedTransition
from rds.theory.cocycle import Cocycle
from rds.theory.coefficients import Transition
from rds.theory.models import Method, made_by
from rds.theory.noise import MetricDynamicalSystem
from rds.theory.numerics.channels import Channel


class RandomMap(TracedModel):
    r"""The base class of random maps: systems in discrete time with a new draw at each step.

    .. math:: x_{k+1} = \mathrm{step}(x_k, \xi_k)

    The draws ξₖ are independent. Call `cocycle` to compile the map, for running and analysis.

    A subclass must define `space`, and ``step(self, x, draw)`` for one state, in NumPy's style. It
    may define:

    - `noise`, the distribution of a draw, or a tuple of them for several. `step` gets those in
      one argument, or in one each: ``step(self, x, first, second)``. Without it, `step` takes no
      draw.
    - `base`, a noise of values such as a `MarkovShift`, instead of `noise` or beside it. `step`
      gets the values after any draws: ``step(self, x, z)`` or ``step(self, x, draw, z)``.
    - `box`, and methods marked with `event`, as for an `ItoSDE`.

    See Also
    --------
    rds.Uniform, rds.Normal, rds.Categorical : The distributions of draws.
    rds.ItoSDE : Models in continuous time.
    rds.models.KickedRotor : A map in the gallery.

    Examples
    --------
    Moving halfway to a random corner draws Sierpiński's triangle. Every step halves all distances,
    so both exponents are −ln 2:

    >>> import numpy as np, rds
    >>> class Sierpinski(rds.RandomMap):
    ...     space = rds.Space("x", "y")
    ...     noise = rds.Categorical([1 / 3] * 3)
    ...
    ...     def step(self, x, k):
    ...         return (x + np.choose(k, [[0, 0], [1, 0], [0, 1]])) / 2
    >>> rds.lyapunov_spectrum(Sierpinski().cocycle(), [0, 0]).value.round(4)
    array([-0.6931, -0.6931])
    """

    @property
    def noise(self) -> Law | Sequence[Law]:
        """The law of ξ: `Uniform`, `Normal` or `Categorical`, or a tuple for several draws.

        Leave it out for a map without noise, whose `step` then takes no draw.
        """
        return ()

    if TYPE_CHECKING:
        step: Any
    else:

        @abc.abstractmethod
        def step(self, x, draw):
            """Return the next state. `draw` is shaped like `noise`. A time `t` may follow it."""

    def cocycle(self, *, backend: str | None = None, dtype: DTypeLike = np.float64) -> Cocycle:
        """Compile the map, and return its cocycle.

        Parameters
        ----------
        backend
            What runs the steps. ``"vector"`` and ``"numba"`` compile them, and agree to rounding.
            By default a small model gets the first and a large one the second. ``"python"`` runs
            any code, slowly, and is never chosen for you.
        dtype
            ``np.float32`` takes the steps in single precision, as for `ItoSDE.discretize`.

        Returns
        -------
        Cocycle
            Its time counts the steps, so its `dt` is 1.

        Raises
        ------
        TraceError
            If a method of the model cannot be compiled.
        ValueError
            If the map's `base` has a path, such as Wiener's, and not only values.
        """
        space, base = self.space, _whole_base(self)

        def make(tracer: Tracer, backend: Backend) -> Cocycle:
            draws, z, following = self._traced(tracer)
            description = self._description_of_cocycle(noise=_text_of(self))
            values = z[0] if z else np.empty(0)
            rules, traced = Rules.of(tracer, Enclosure(space), values), None
            if isinstance(tracer, Interpreter):
                method = tracer.method("step", (space.dim,))
                traced = cast("RandomMap", tracer.model).cocycle
                function = _MapOnNumbers(method, rules, self.noise, len(draws))
                sizes = {Channel.VALUES: len(base.noise_components()), Channel.TIME: 1}
                step, kept = MadeStep.on_numbers(function, backend, space, sizes, rules.armed)
                if not rules and can_take_columns(space.dim):
                    step = with_columns(step, function.in_columns(tracer, len(values)))
            else:
                noise = {Channel.VALUES: (*draws, *z), Channel.TIME: tracer.t}
                outcome = rules.after_map(tracer.x, following, tracer.t, values)
                (dt,) = graph.inputs("dt", 1)
                step, kept = MadeStep.traced(
                    tracer, backend, space, outcome, noise, dt, armed=rules.armed
                )
            system = CompiledSystem.of(step, backend, space, base, description)
            check_clock(system, tracer.name)
            system = with_events(system, kept, tracer, rules.events, len(values))
            return ModelCocycle(system, kept, 1.0, 1.0, traced)

        phi = with_dtype(backends.build(self, space, backend, make), dtype)
        return made_by(phi, self, "cocycle", backend=backend)

    def cocycle_methods(self) -> list[Method]:
        return [Method(lambda step: self.cocycle())]

    def map_transition(self) -> Transition:
        def record(tracer: Tracer) -> tuple[Values, Values, Values]:
            draws, z, following = self._traced(tracer)
            values = z[0] if z else np.empty(0)
            rules = Rules.of(tracer, Enclosure(self.space), values)
            if len(rules.armed):
                raise NoGridError("a guard needs more than the state")
            return draws, values, rules.after_map(tracer.x, following, tracer.t, values).following

        return TracedTransition(self, _laws(self.noise), record)

    def _traced(self, tracer: Tracer) -> tuple[tuple[Values, ...], tuple[Values, ...], Values]:
        """Return the arguments of `step` for the draws and for the values, and the next state."""
        noise, base, count = self.noise, base_of(self), _draw_arguments(self)
        if not isinstance(noise, Sequence):
            draws = tracer.stand_in(_draw(noise, ""))
        elif count > 1 or any(isinstance(law, Categorical) for law in noise):
            # On numbers a category must stay an integer, so it cannot be in an array of floats.
            numbered = enumerate(noise, start=1)
            draws = tuple(tracer.stand_in(_draw(law, str(number))) for number, law in numbered)
        else:
            draws = tracer.inputs("xi", len(noise), first=1)
        given = draws if count > 1 else (draws,) * count
        z = () if base is None else (tracer.inputs("z", len(base.noise_components())),)
        return given, z, tracer.vector("step", *given, *z, optional=[tracer.t])

    def _equations(self, tracer: Tracer, show: Show) -> list[str]:
        pairs = zip(tracer.x[:SHOWN], self._traced(tracer)[2], strict=False)
        return [rf"{show(x)} &\mapsto {show(following)}" for x, following in pairs]


def _draw_arguments(model: RandomMap) -> int:
    """Return in how many arguments `step` takes the draws: none, one for all, or one for each."""
    laws, has_values = len(_laws(model.noise)), base_of(model) is not None
    declared = arguments_of(model.step)
    names = [each.name for each in declared]
    needed = [each.name for each in declared[1:] if is_required(each)]
    needed = [
        name for name in needed if name not in TIME_NAMES and not (has_values and name == "z")
    ]
    # A map without noise may still have an argument for the draws, which is then empty.
    count = laws if len(needed) == laws else int(laws > 0 or (bool(needed) and not has_values))
    draws = ["draw"] if count == 1 else [f"draw{number + 1}" for number in range(count)]
    leading = ["x", *draws, *(["z"] if has_values else [])]
    given = names[: len(leading)]
    is_misplaced = "z" in given[1:-1] or any(name in TIME_NAMES for name in given)
    if has_values and (is_misplaced or not takes(model.step, len(leading))):
        raise TypeError(
            f"{type(model).__name__}.step takes ({', '.join(names)}). The values z of its base "
            f"come after any draws, and before any time: step(self, {', '.join(leading)})."
        )
    check_arguments(model, "step", leading, has_values=False)
    check_events(model, has_values=has_values)
    return count


@attrs.frozen(eq=False)
class _MapOnNumbers:
    """Calls the `method` of a map with the draws as it expects them, in so many `arguments`."""

    method: PlainMethod
    rules: Rules
    laws: Law | Sequence[Law]
    arguments: int

    @functools.cached_property
    def _is_single(self) -> bool:
        return not isinstance(self.laws, Sequence)

    @functools.cached_property
    def _are_categorical(self) -> list[bool]:
        return [isinstance(law, Categorical) for law in _laws(self.laws)]

    def __call__(
        self, x: Array, noise: Mapping[Channel, Array], dt: float, armed: Array
    ) -> StepOutcome:
        values, t = noise[Channel.VALUES], noise[Channel.TIME][0]
        image = self.method(x, *self._given(values), t)
        return self.rules.with_armed(armed).after_map(x, image, t, values[len(_laws(self.laws)) :])

    def in_columns(self, tracer: Interpreter, values: int) -> ColumnStep[Channel] | None:
        """Return the step for many states, if there is one, under a base of so many `values`."""
        extras = self._given(trial_values(len(_laws(self.laws)) + values))
        method = ColumnMethod.of(tracer, "step", self.method.shape, extras)
        return None if method is None else functools.partial(self._on_columns, method)

    def _on_columns(
        self, method: ColumnMethod, x: Array, noise: Mapping[Channel, Array], dt: float
    ) -> Array:
        return method(x, *self._given(noise[Channel.VALUES]), noise[Channel.TIME].item(0))

    def _given(self, noise: Array) -> list[Values]:
        """Return the arguments for the draws and the values, of one state or of columns."""
        kinds = self._are_categorical
        values, z = noise[: len(kinds)], noise[len(kinds) :]
        whole = int if noise.ndim == 1 else np.int64
        each = [whole(values[i]) if kind else values[i] for i, kind in enumerate(kinds)]
        draws: object = each[0] if self._is_single else tuple(each)
        if not (self._is_single or any(kinds)):
            draws = values.copy()
        given = each if self.arguments > 1 else [draws] * self.arguments
        return [*given, *([z.copy()] if len(z) else [])]


def _laws(noise: Law | Sequence[Law]) -> Sequence[Law]:
    return noise if isinstance(noise, Sequence) else [noise]


def _whole_base(model: RandomMap) -> MetricDynamicalSystem:
    """Return the shift of the draws, times the map's own `base` if it has one."""
    base, draws = base_of(model), BernoulliShift(*_laws(model.noise))
    if base is None:
        return draws
    if any(component.is_path for component in base.noise_components()):
        raise ValueError(
            f"A map reads values, such as a MarkovShift's, but {base!r:.200} has a path. For "
            "independent draws, give the map a `noise`."
        )
    return draws * base if draws.laws else base


def _text_of(model: RandomMap) -> str:
    """Return what a result records of a map's noise."""
    parts = [*_laws(model.noise), *filter(None, [base_of(model)])]
    return without_addresses(", ".join(map(repr, parts)))


def _draw(law: Law, suffix: str) -> Expr:
    """Return the input that stands for a draw from `law`."""
    if isinstance(law, Categorical):
        return graph.Category(f"k{suffix}")
    return Expr("input", value=f"xi{suffix}")
