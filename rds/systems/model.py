"""What every model has: a state space, parameters, and equations that can be traced."""

import abc
import inspect
import os
import pickle
import secrets
import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Self, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from rds._support import checks
from rds._support.introspection import (
    TIME_NAMES,
    arguments_of,
    declared_types,
    is_positional,
    is_required,
    signature,
)
from rds._support.labels import rows_by_name
from rds._support.parameters import (
    cached_in_slots,
    fields,
    is_sparse,
    parameters,
    restore,
    stored,
    without_addresses,
)
from rds._support.varied import Unread
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.methods import place_of_function
from rds.compiler.tracing.tracer import MAX_UNROLLED_DIMENSION, Tracer
from rds.engine.system import Description
from rds.errors import TraceError
from rds.noise.keyed import KeyedSample, Process
from rds.noise.ornstein_uhlenbeck import StationaryOU
from rds.systems.transforms.events.functions import events_of
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.noise import (
    MetricDynamicalSystem,
    ProductSample,
    ProductShift,
    Samples,
    shortest_step,
)
from rds.theory.sets import Box, box_about_zero
from rds.theory.space import Space
from rds.theory.time import SECOND

#: The most coordinates of any compiled model.
MAX_DIMENSION = 2**20
#: How many equations a notebook shows.
SHOWN = 8
#: The classes that were pickled whole, under tokens that mean something in this process only.
_PROCESS = secrets.token_hex(8)
_SENT_CLASSES: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()

#: Returns a traced number as LaTeX.
Show: TypeAlias = Callable[[Expr], str]

#: The arguments that the library fills by their names: the time, and the values of the noise.
NAMED = (*TIME_NAMES, "z")


class TracedModel(Model):
    """The base of `ItoSDE`, `StratonovichSDE`, `RandomMap` and `RandomODE`."""

    _traces_parameters: ClassVar[bool] = True

    @property
    def box(self) -> Box:
        """Where the command draws its starting points. By default ±2, and all round an angle.

        Between walls, it is the part within 2 of the state that is nearest to zero.
        """
        return box_about_zero(self.space, 2)

    def __attrs_post_init__(self) -> None:
        _check_parameters(self)

    @abc.abstractmethod
    def _equations(self, tracer: Tracer, show: Show) -> list[str]:
        """Return the first `SHOWN` equations in LaTeX, given a way to `show` a traced number."""

    def _repr_latex_(self) -> str | None:
        import sympy

        from rds.compiler.tracing.symbolic import symbol, to_sympy

        def show(node: Expr) -> str:
            return str(sympy.latex(to_sympy([node], names)[0]))

        try:
            tracer = tracer_of(self, self.space)
            names = {**dict(zip(tracer.x, self.space.names, strict=True)), tracer.t: "t"}
            lines = self._equations(tracer, show)
        except (TypeError, ValueError):
            # The plain repr will do. Running the model explains what is wrong with it.
            return None
        if self.space.dim > SHOWN:
            lines.append(r"&\;\;\vdots")
        numbers = {k: v for k, v in parameters(self).items() if isinstance(v, int | float)}
        values = [f"{sympy.latex(symbol(name))} = {v:.6g}" for name, v in numbers.items()]
        if values:
            lines.append("&" + r",\quad ".join(values))
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"

    def _description_of_cocycle(self, **details: object) -> Description:
        """Return what a cocycle of this model says of itself, with `details` of its own."""
        return describe_model(self, details)

    def _rds_in_order(self, method: str, result: object) -> object:
        """Return the `result` of a method, with its rows in the order of the coordinates."""
        if type(result) is list:
            return result
        return rows_by_name(lambda: self.space.layout, result, method)

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        # Like any copy of a slotted attrs class, this one computes its cached properties anew.
        cached = cached_in_slots(self)
        restore(clone, {name: value for name, value in stored(self).items() if name not in cached})
        return clone

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        # Another process cannot import a class from a notebook or a script, so it goes along.
        kind, usual = type(self), super().__reduce_ex__(2)
        if kind.__module__ == "__main__" or kind is not getattr(
            sys.modules.get(kind.__module__), kind.__qualname__, None
        ):
            import cloudpickle

            token = f"{_PROCESS}-{os.getpid()}-{id(kind)}"
            _SENT_CLASSES[token] = kind
            return _blank, (cloudpickle.dumps(kind), token), *usual[2:]
        return usual


def base_of(model: object) -> MetricDynamicalSystem | None:
    """Return a model's `base`, unless it has none or uses that name for something else."""
    name = type(model).__name__
    # An AttributeError inside a property is a slip in it, and must not pass for having no base.
    is_property = isinstance(getattr(type(model), "base", None), property | cached_property)
    base = model.base if is_property else getattr(model, "base", None)  # type: ignore[attr-defined]
    if isinstance(base, MetricDynamicalSystem):
        return base
    if isinstance(base, type) and issubclass(base, MetricDynamicalSystem):
        raise TypeError(f"The base must be an instance: write base = {base.__name__}(...).")
    if isinstance(base, list | tuple) and any(isinstance(b, MetricDynamicalSystem) for b in base):
        raise TypeError(f"{name}.base is a list of noises. Multiply them: base = first * second.")
    if isinstance(base, KeyedSample | ProductSample | Samples):
        raise TypeError(
            f"{name}.base is a sample ω, and must be the noise itself. Leave out `.sample(...)`, "
            "and pass ω when you run the cocycle."
        )
    if isinstance(base, StationaryOU):
        raise TypeError(
            f"{name}.base is a StationaryOU, which is a function of Wiener noise and no base. For "
            f"coloured noise, write base = rds.OUShift({base.alpha})."
        )
    if _returns_a_base(base):
        raise TypeError(f"{name}.base is a method. Put @property above it.")
    if isinstance(noise := inspect.getattr_static(model, "noise", None), Process | ProductShift):
        raise TypeError(f"{name} has {noise!r:.200} as its `noise`. Name it `base`.")
    return None


def _returns_a_base(method: object) -> bool:
    """Return whether this is a method without arguments that returns a noise."""
    if not inspect.ismethod(method) or signature(method).parameters:
        return False
    return isinstance(method(), MetricDynamicalSystem)


def finest_step(model: object) -> float:
    """Return the shortest step at which a model's noise can be read."""
    base = base_of(model)
    return 1 / SECOND if base is None else shortest_step(base)


def describe_model(model: object, details: Mapping[str, object]) -> Description:
    """Return the title of `model`, and the record of its name, its parameters and `details`."""
    name = type(model).__name__
    title = name if type(model).__repr__ is object.__repr__ else repr(model)
    return Description(
        without_addresses(title), {"model": name, "parameters": parameters(model), **details}
    )


def _blank(pickled_class: bytes, token: str) -> object:
    # Unpickling a class where it lives would give its methods a copy of their globals.
    return object.__new__(_SENT_CLASSES.get(token) or pickle.loads(pickled_class))


def _check_parameters(model: object) -> None:
    declared = declared_types(model)
    for name, value in fields(model).items():
        if isinstance(value, Unread):
            continue
        is_numeric = isinstance(value, float | complex | np.number | np.ndarray)
        if (is_numeric and np.asarray(value).dtype.kind in "fc") or (
            declared.get(name) in (float, "float") and value is not None
        ):
            checks.reals(name, value)
        elif is_sparse(value) and value.dtype.kind == "f":
            checks.reals(name, value.tocoo().data)


def check_model(model: object, space: Space | None) -> Space:
    """Return the `space` of `model`, once that and the parameters are checked."""
    name = type(model).__name__
    if not isinstance(space, Space):
        raise TypeError(f"{name} needs a space such as rds.Space('q', 'p'), not {space!r:.80}.")
    if space.dim > MAX_DIMENSION:
        raise ValueError(
            f"{name} has {space.dim:,} coordinates, and at most {MAX_DIMENSION:,} can be "
            "compiled. Use a coarser grid, or subclass rds.Cocycle with plain NumPy."
        )
    _check_parameters(model)
    return space


def tracer_of(model: object, space: Space | None) -> Tracer:
    """Return a tracer that follows each number, for formulas that are shown or differentiated."""
    if (dim := check_model(model, space).dim) > MAX_UNROLLED_DIMENSION:
        raise ValueError(
            f"{type(model).__name__} has {dim:,} coordinates, and this takes at most "
            f"{MAX_UNROLLED_DIMENSION}."
        )
    return Tracer(model, dim)


def with_dtype(phi: Cocycle, dtype: DTypeLike) -> Cocycle:
    """Return `phi`, which is in float64, in the `dtype` that a user asked for."""
    try:
        kind = np.dtype(dtype)
    except TypeError:
        kind = None
    if kind is None or kind not in (np.float32, np.float64):
        raise ValueError(f"dtype must be np.float64 or np.float32, not {dtype!r:.80}.")
    return phi if kind == np.float64 else phi.in_float32()


def check_arguments(
    model: object,
    method: str,
    leading: Sequence[str],
    *,
    has_values: bool,
    by_keyword: bool = False,
) -> None:
    """Refuse a method that needs more than its `leading` arguments, the time, and any values z.

    Unless they are passed `by_keyword`, the time and the values must follow the others directly.
    """
    function = getattr(model, method)
    declared = arguments_of(function)
    offered = NAMED if has_values else TIME_NAMES
    further = declared[len(leading) :]
    named = [each for each in further if each.name in offered]
    unknown = [each.name for each in further if is_required(each) and each not in named]
    is_in_place = named == further[: len(named)] and all(map(is_positional, named))
    if any(each.name in TIME_NAMES for each in declared[: len(leading)]) or not (
        is_in_place or by_keyword
    ):
        problem = "The state comes first and the time last, as an ordinary argument"
        if has_values:
            problem = "The time and the values come directly after the state, as ordinary arguments"
    elif unknown[:1] == ["z"]:
        problem = "It takes values z, but no `base` has any. If the argument is the time, call it t"
    elif unknown:
        values = ", and all the values of the base come in one argument z" if has_values else ""
        problem = (
            f"Nothing is known by the name {unknown[0]}. Make a parameter an attribute of the "
            f"model. The time is called t{values}"
        )
    else:
        return
    usual = ", ".join([*leading, *(["z"] if has_values else []), "t"])
    raise TraceError(
        f"{type(model).__name__}.{method} takes ({', '.join(each.name for each in declared)}). "
        f"{problem}: {method}(self, {usual}).{place_of_function(function)}"
    )


def check_events(model: object, *, has_values: bool) -> None:
    """Check the arguments of each event of a model."""
    for name in events_of(model):
        check_arguments(model, name, ["x"], has_values=has_values)
