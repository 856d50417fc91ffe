"""Trace the methods of one model, on one set of stand-ins."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rds.checks import Array
from rds.errors import TraceError
from rds.forks import cached_property
from rds.parameters import detached_copy, fields
from rds.signatures import signature
from rds.tracing import branches, graph, methods
from rds.tracing.adapted.code import Adapter
from rds.tracing.arrays import Values, traced
from rds.tracing.graph import Expr
from rds.tracing.places import place_of_function

TIME_NAMES = ("t", "time")


class Tracer:
    """Traces the methods of `model`, on stand-ins for its parameters and its `dim` coordinates.

    Each stand-in is a single number, or an array of those. A subclass has other stand-ins.
    """

    #: Which of the `_versions` of a method tells best why none can be traced.
    _most_tolerant_version = -1

    def __init__(self, model: object, dim: int) -> None:
        # A copy, since a method that is tried on numbers may write to its model.
        self.model = detached_copy(model)
        self.dim = dim
        self.name = type(model).__name__
        self.x = self.inputs("x", dim)
        self.t = self.stand_in(graph.inputs("t", 1)[0])

    @cached_property
    def symbolic(self) -> object:
        """The model, with its parameters as they are while it is traced."""
        return methods.with_parameters(self.model)

    def inputs(self, name: str, count: int, first: int = 0) -> Values:
        """Return the stand-in for a vector of `count` new inputs, numbered from `first` on."""
        return traced(graph.inputs(name, first + count)[first:])

    def stand_in(self, node: Expr) -> Values:
        """Return the stand-in for a single number."""
        return node

    def nodes(self, value: Values) -> list[Expr]:
        """Return the nodes that hold the entries of a stand-in, or of a tuple of them."""
        if isinstance(value, tuple):
            return [node for part in value for node in self.nodes(part)]
        return self._nodes(value)

    def _nodes(self, value: Values) -> list[Expr]:
        return [*traced(value).flat]

    def substitute(self, value: Values, given: Sequence[tuple[Values, Values]]) -> Values:
        """Return `value`, with the inputs in the first of each pair replaced by the second."""
        replaced: dict[Expr, Expr] = {}
        for inputs, new in given:
            replaced.update(zip(self.nodes(inputs), self.nodes(new), strict=True))
        return traced(graph.substitute(self.nodes(value), replaced)).reshape(value.shape)

    def evaluate(self, value: Values, x: Array, t: float) -> Values:
        """Return the numbers of a stand-in that depends on the state and the time alone."""
        given = {**dict(zip(self.x, x, strict=True)), self.t: t}
        return np.reshape(graph.evaluate(self.nodes(value), given), value.shape).astype(float)

    def at(self, function: Callable[[Values, Values], Values], x: Array, t: float) -> Values:
        """Return the numbers of ``function(x, t)``, for a function of the stand-ins."""
        return self.evaluate(function(self.x, self.t), x, t)

    def record(self, label: str, function: Callable[..., object], args: Sequence[object]) -> Values:
        """Return ``function(*args)`` as one stand-in, or show the line that prevents that."""
        return methods.record(label, function, args)

    def array(self, value: Values) -> Values:
        """Return numbers and stand-ins, nested in any way, as one traced array."""
        return traced(value)

    def _trace(self, method: str, args: Sequence[object]) -> Values:
        """Return the record of the first version of `method` that has one."""
        label, plain = f"{self.name}.{method}", getattr(self.model, method)
        failures = []
        for version in self._versions(method):
            try:
                return self._checked_record(label, plain, version(), args)
            except methods.TooLargeError:
                raise
            except TraceError as error:
                failures.append(error)
        raise failures[self._most_tolerant_version]

    def _versions(self, method: str) -> list[Callable[[], Callable[..., object]]]:
        """Return what makes each version of a method, in the order in which they are tried.

        Parameters stay stand-ins if they can. If the code needs their values, they are compiled in.
        """
        owners = [self.symbolic, self.model] if fields(self.model) else [self.symbolic]
        makers: list[Callable[..., Values]] = [getattr, self._adapted]
        return [functools.partial(make, owner, method) for owner in owners for make in makers]

    def _adapted(self, owner: object, method: str) -> Callable[..., object]:
        """Return a method that follows its branches, and whose plain numerics take stand-ins."""

        def explore(adapter: Adapter, args: Sequence[Values]) -> Values:
            function = getattr(adapter.view(owner), method)
            return self._explore(lambda: function(*methods.copies(args)))

        def explored(*args: Values) -> Values:
            adapter = Adapter(self, joins=True)
            try:
                return explore(adapter, args)
            except Exception as error:
                if adapter.has_joined and not isinstance(error, branches.TooManyWaysError):
                    # The caller may need a helper's plain result, as it does to index a list.
                    with contextlib.suppress(Exception):
                        return explore(Adapter(self, joins=False), args)
                raise

        return explored

    def _explore(self, call: Callable[[], Values]) -> Values:
        return branches.explore(call, self._flat)

    def _flat(self, result: Values) -> branches.Flat[Values]:
        array = traced(methods.dense(result))
        return branches.Flat([*array.flat], array.shape, lambda n: traced(n).reshape(array.shape))

    def _checked_record(
        self,
        label: str,
        method: Callable[..., object],
        function: Callable[..., object],
        args: Sequence[object],
    ) -> Values:
        return methods.trace(label, method, function, args)

    @contextlib.contextmanager
    def showing(self, method: str) -> Iterator[None]:
        """Make a `TraceError` that shows no line of the user's show where `method` is defined."""
        try:
            yield
        except TraceError as error:
            if "\n" not in str(error):
                error.args = (f"{error}{place_of_function(getattr(self.model, method))}",)
            raise

    def call(self, method: str, *extra: object, optional: Sequence[object] = ()) -> Values:
        """Trace ``method(x, *extra)``, passing the `optional` arguments too if it takes them."""
        with self.showing(method):
            return self._trace(method, self._arguments(method, extra, optional))

    def _arguments(
        self, method: str, extra: Sequence[object], optional: Sequence[object]
    ) -> list[object]:
        function = getattr(self.model, method)
        args = [self.x, *extra]
        declared = signature(function).parameters
        times = [position for position, name in enumerate(declared) if name in TIME_NAMES]
        if optional and times and (times[0] != len(args) or not takes(function, len(args) + 1)):
            raise TraceError(
                f"{self.name}.{method} takes ({', '.join(declared)}). The state comes first and "
                f"the time last, as an ordinary argument: {method}(self, x, t)."
            )
        if takes(function, len(args) + len(optional)):
            args += optional
        return args

    def vector(self, method: str, *extra: object, optional: Sequence[object] = ()) -> Values:
        """Like `call`, for a method that returns one entry for each coordinate."""
        result = self.call(method, *extra, optional=optional)
        dim = self.dim
        if result.shape != (dim,) and not (dim == 1 == result.size):
            with self.showing(method):
                raise TraceError(
                    f"{self.name}.{method} returned shape {result.shape}, but the space has {dim} "
                    f"coordinates. Return a flat list of {dim} entries. To join arrays, use "
                    "np.concatenate."
                )
        return result.reshape(dim)


def takes(function: Callable[..., object], count: int) -> bool:
    """Return whether `function` has `count` positional parameters, the last required or a time."""
    parameters = list(signature(function).parameters.values())
    if not 0 < count <= len(parameters):
        return False
    last = parameters[count - 1]
    is_positional = last.kind in (last.POSITIONAL_ONLY, last.POSITIONAL_OR_KEYWORD)
    return is_positional and (last.default is last.empty or last.name in TIME_NAMES)


def names_after_state(method: Callable[..., object]) -> list[str]:
    """Return the arguments of a method that are for the time and for the values."""
    _, *others = signature(method).parameters.values()
    named = (each for each in others if each.kind is each.POSITIONAL_OR_KEYWORD)
    return [
        each.name for each in named if each.default is each.empty or each.name in (*TIME_NAMES, "z")
    ]
