"""Trace the methods of one model, on one set of stand-ins."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from rds.errors import TraceError
from rds.tracing import graph, methods
from rds.tracing.arrays import traced

_TIME = ("t", "time")


class Tracer:
    """Traces the methods of `model`, on stand-ins for its parameters and its `dim` coordinates."""

    def __init__(self, model: object, dim: int) -> None:
        self.model, self.dim, self.name = model, dim, type(model).__name__
        self.symbolic = methods.with_parameters(model)
        self.x = traced(graph.inputs("x", dim))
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
        return methods.trace(self.model, self.symbolic, method, args)

    def vector(self, method: str, *extra: Any, optional: Sequence[Any] = ()) -> Any:
        """Like `call`, for a method that returns one entry for each coordinate."""
        result, dim = self.call(method, *extra, optional=optional), self.dim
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
