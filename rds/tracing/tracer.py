"""Trace the methods of one model, on one set of stand-ins."""

import inspect
from collections.abc import Callable, Sequence

from rds.errors import TraceError
from rds.tracing import graph, methods
from rds.tracing.arrays import TracedArray, traced

_TIME = ("t", "time")


class Tracer:
    """Traces the methods of `model`, on stand-ins for its parameters and its `dim` coordinates."""

    def __init__(self, model: object, dim: int) -> None:
        self.model = model
        self.dim = dim
        self.name = type(model).__name__
        self.symbolic = methods.with_parameters(model)
        self.x = traced(graph.inputs("x", dim))
        self.t = graph.inputs("t", 1)[0]

    def call(self, method: str, *extra: object, optional: Sequence[object] = ()) -> TracedArray:
        """Trace ``method(x, *extra)``, passing the `optional` arguments too if it takes them."""
        function = getattr(self.model, method)
        args = [self.x, *extra]
        declared = inspect.signature(function).parameters
        times = [position for position, name in enumerate(declared) if name in _TIME]
        if optional and times and (times[0] != len(args) or not takes(function, len(args) + 1)):
            raise TraceError(
                f"{self.name}.{method} takes ({', '.join(declared)}). The state comes first and "
                f"the time last, as an ordinary argument: {method}(self, x, t)."
            )
        if takes(function, len(args) + len(optional)):
            args += optional
        return methods.trace(self.model, self.symbolic, method, args)

    def vector(self, method: str, *extra: object, optional: Sequence[object] = ()) -> TracedArray:
        """Like `call`, for a method that returns one entry for each coordinate."""
        result = self.call(method, *extra, optional=optional)
        dim = self.dim
        if result.shape != (dim,) and not (dim == 1 == result.size):
            raise TraceError(
                f"{self.name}.{method} returned shape {result.shape}, but the space has {dim} "
                f"coordinates. Return a flat list of {dim} entries."
            )
        return traced(result.reshape(dim))


def takes(function: Callable[..., object], count: int) -> bool:
    """Return whether `function` has `count` positional parameters, the last required or a time."""
    parameters = list(inspect.signature(function).parameters.values())
    if not 0 < count <= len(parameters):
        return False
    last = parameters[count - 1]
    is_positional = last.kind in (last.POSITIONAL_ONLY, last.POSITIONAL_OR_KEYWORD)
    return is_positional and (last.default is last.empty or last.name in _TIME)
