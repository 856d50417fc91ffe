"""What every model has: a state space, parameters, and equations that can be traced."""

import abc
import dataclasses
import inspect
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, SupportsIndex

import numpy as np

from rds import checks
from rds.errors import TraceError
from rds.kernels import graph, tracing
from rds.kernels.arrays import traced
from rds.parameters import fields, parameters
from rds.theory.sets import Box, box_about_zero
from rds.theory.space import Space

#: Compilation time grows faster than the dimension, and beyond this it takes minutes.
MAX_DIMENSION = 512
#: How many equations a notebook shows.
SHOWN = 8
_TIME = ("t", "time")


class Model(abc.ABC):
    """The base of `ItoSDE`, `StratonovichSDE`, `RandomMap` and `RandomODE`."""

    _traces_parameters: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def space(self) -> Space:
        """The state space. A class attribute will do, unless it depends on a parameter."""

    @property
    def box(self) -> Box:
        """Where the command draws its starting points. By default ±2, and all round an angle."""
        return box_about_zero(self.space, 2)

    def __attrs_post_init__(self) -> None:
        _check_parameters(self)

    @abc.abstractmethod
    def _equations(self, tracer: "Tracer", show: Callable[[Any], str]) -> list[str]:
        """Return the first `SHOWN` equations in LaTeX, given a way to `show` a traced number."""

    def _repr_latex_(self) -> str | None:
        import sympy

        from rds.kernels.symbolic import to_sympy

        def show(node: Any) -> str:
            return str(sympy.latex(to_sympy([node], names)[0]))

        try:
            tracer = Tracer(self, self.space)
            names = {**dict(zip(tracer.x, self.space.names, strict=True)), tracer.t: "t"}
            lines = self._equations(tracer, show) + [r"&\;\;\vdots"] * (self.space.dim > SHOWN)
        except (TypeError, ValueError):
            # The plain repr will do. Running the model explains what is wrong with it.
            return None
        numbers = {k: v for k, v in parameters(self).items() if isinstance(v, int | float)}
        values = [f"{sympy.latex(sympy.Symbol(name))} = {v:.6g}" for name, v in numbers.items()]
        lines += ["&" + r",\quad ".join(values)] * bool(values)
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        for name, value in (vars(self) | fields(self)).items():
            object.__setattr__(clone, name, value)
        return clone

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # Another process cannot import a class from a notebook or a script, so it goes along.
        kind, usual = type(self), super().__reduce_ex__(2)
        if kind.__module__ == "__main__" or kind is not getattr(
            sys.modules.get(kind.__module__), kind.__qualname__, None
        ):
            import cloudpickle

            return _blank, (cloudpickle.dumps(kind),), *usual[2:]
        return usual


def _blank(pickled_class: bytes) -> object:
    return object.__new__(pickle.loads(pickled_class))


def _check_parameters(model: object) -> None:
    declared = tracing.declared_types(model)
    for name, value in fields(model).items():
        is_numeric = isinstance(value, float | complex | np.number | np.ndarray)
        if (is_numeric and np.asarray(value).dtype.kind in "fc") or (
            declared.get(name) in (float, "float") and value is not None
        ):
            checks.reals(name, value)


@dataclasses.dataclass
class Tracer:
    """Traces the methods of one model, on one set of stand-ins for its state and parameters."""

    model: Any
    space: Space

    def __post_init__(self) -> None:
        self.name = type(self.model).__name__
        if not isinstance(self.space, Space):
            raise TypeError(
                f"{self.name} needs a space such as rds.Space('q', 'p'), not {self.space!r:.80}."
            )
        if self.space.dim > MAX_DIMENSION:
            raise ValueError(
                f"{self.name} has {self.space.dim} coordinates, and at most {MAX_DIMENSION} can "
                "be compiled. For more, subclass rds.Cocycle with plain NumPy."
            )
        _check_parameters(self.model)
        self.symbolic = tracing.with_parameters(self.model)
        self.x = traced(graph.inputs("x", self.space.dim))
        self.t = graph.inputs("t", 1)[0]

    def call(self, method: str, *extra: Any, optional: Sequence[Any] = ()) -> Any:
        """Trace ``method(x, *extra)``, passing the `optional` arguments too if it takes them."""
        args, declared = [self.x, *extra], inspect.signature(getattr(self.model, method)).parameters
        times = [i for i, each in enumerate(declared.values()) if each.name in _TIME]
        if (
            optional
            and times
            and (times[0] != len(args) or not takes(getattr(self.model, method), len(args) + 1))
        ):
            raise TraceError(
                f"{self.name}.{method} takes ({', '.join(declared)}). The state comes first and "
                f"the time last, as an ordinary argument: {method}(self, x, t)."
            )
        if takes(getattr(self.model, method), len(args) + len(optional)):
            args += optional
        return tracing.trace(self.model, self.symbolic, method, args)

    def vector(self, method: str, *extra: Any, optional: Sequence[Any] = ()) -> Any:
        """Like `call`, for a method that returns one entry for each coordinate."""
        result, dim = self.call(method, *extra, optional=optional), self.space.dim
        if result.shape != (dim,) and not (dim == 1 == result.size):
            raise TraceError(
                f"{self.name}.{method} returned shape {result.shape}, but the space has {dim} "
                f"coordinates. Return a flat list of {dim} entries."
            )
        return result.reshape(dim)


def takes(function: Callable[..., Any], count: int) -> bool:
    """Return whether `function` has `count` positional parameters, the last required or a time."""
    names = list(inspect.signature(function).parameters.values())
    if (
        not 0 < count <= len(names)
        or names[count - 1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD
    ):
        return False
    return names[count - 1].default is inspect.Parameter.empty or names[count - 1].name in _TIME
