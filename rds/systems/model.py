"""What every model has: a state space, parameters, and equations that can be traced."""

import abc
import inspect
import os
import pickle
import secrets
import sys
import weakref
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar, Self, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from rds._support import checks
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
from rds._support.signatures import declared_types, signature
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.tracer import Tracer
from rds.engine.system import CompiledSystem, Description
from rds.noise.keyed import KeyedSample, Process
from rds.noise.ornstein_uhlenbeck import StationaryOU
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.noise import Channel, MetricDynamicalSystem, ProductSample, ProductShift, Samples
from rds.theory.sets import Box, box_about_zero
from rds.theory.space import Space
from rds.theory.time import SECOND

#: The most coordinates of any compiled model, and of one that is traced number by number. For
#: that, compilation time grows faster than the dimension, and beyond this it takes minutes.
MAX_DIMENSION, MAX_UNROLLED_DIMENSION = 2**20, 512
#: How many equations a notebook shows.
SHOWN = 8
#: The classes that were pickled whole, under tokens that mean something in this process only.
_PROCESS = secrets.token_hex(8)
_SENT_CLASSES: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()

#: Returns a traced number as LaTeX.
Show: TypeAlias = Callable[[Expr], str]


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
    return (1 if base is None else base.resolution_ticks()) / SECOND


def check_clock(system: CompiledSystem, name: str) -> None:
    """Refuse a step that reads the time, if its base has no clock."""
    reads_time = system.kernel.is_compiled and Channel.TIME in system.channels
    if reads_time and not system.base.has_clock():
        raise ValueError(
            f"{name} depends on the time, which is ω's clock, and your own base has none. Multiply "
            "it by rds.WienerShift(0), which has a clock and no components."
        )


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
