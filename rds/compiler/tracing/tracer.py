"""Trace the methods of one model, on one set of stand-ins."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from rds._support.checks import Array
from rds._support.introspection import TIME_NAMES, signature
from rds._support.parameters import detached_copy, fields, shallow_copy
from rds._support.threads import cached_property
from rds._support.varied import readings_so_far
from rds.compiler.tracing import branches, comparison, dtypes, graph, memory, methods
from rds.compiler.tracing.adapted import bytecode
from rds.compiler.tracing.adapted.code import Adapter
from rds.compiler.tracing.arrays import TracedArray, traced
from rds.compiler.tracing.comparison import MethodCheck, Numbers, Probe
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.memory import Reach
from rds.compiler.tracing.methods import place_of_function
from rds.compiler.tracing.values import Values
from rds.errors import TraceError

#: The most coordinates of a model that is traced number by number. Compilation time grows faster
#: than the dimension, and beyond this it takes minutes.
MAX_UNROLLED_DIMENSION = 512

#: Makes a method, as it stands or adapted.
Version: TypeAlias = functools.partial[Callable[..., object]]


class Tracer:
    """Traces the methods of `model`, on stand-ins for its parameters and its `dim` coordinates.

    Each stand-in is a single number, or an array of those. A subclass has other stand-ins.
    """

    def __init__(self, model: object, dim: int) -> None:
        # A copy, since a method that is tried on numbers may write to its model.
        self.model = detached_copy(model)
        self.dim = dim
        self.name = type(model).__name__
        self._reaches: dict[str, Reach] = {}
        self.x = self.inputs("x", dim)
        self.t = self.stand_in(graph.inputs("t", 1)[0])

    @cached_property
    def symbolic(self) -> object:
        """The model, with its parameters as they are while it is traced."""
        return methods.with_parameters(self.model)

    def _reach(self, method: str) -> Reach:
        if method not in self._reaches:
            # A copy, so that what a trial on numbers caches is not taken for a constant.
            self._reaches[method] = Reach(shallow_copy(self.model), method)
        return self._reaches[method]

    def inputs(self, name: str, count: int, first: int = 0) -> Values:
        """Return the stand-in for a vector of `count` new inputs, numbered from `first` on."""
        return traced(graph.inputs(name, first + count)[first:])

    def stand_in(self, node: Expr) -> Values:
        """Return the stand-in for a single number."""
        return node

    def nodes(self, value: object) -> list[Expr]:
        """Return the nodes that hold the entries of a stand-in, or of a tuple of them."""
        if isinstance(value, tuple):
            return [node for part in value for node in self.nodes(part)]
        return self._nodes(value)

    def _nodes(self, value: object) -> list[Expr]:
        return [value] if isinstance(value, Expr) else [*traced(value).flat]

    def substitute(self, value: Values, given: Sequence[tuple[Values, Values]]) -> Values:
        """Return `value`, with the inputs in the first of each pair replaced by the second."""
        replaced: dict[Expr, Expr] = {}
        for inputs, new in given:
            replaced.update(zip(self.nodes(inputs), self.nodes(new), strict=True))
        nodes = graph.substitute(self.nodes(value), replaced)
        return np.fromiter(nodes, dtype=object).reshape(value.shape).view(TracedArray)

    def evaluate(self, value: Values, x: Array, t: float) -> Values:
        """Return the numbers of a stand-in that depends on the state and the time alone."""
        found = graph.evaluate(self.nodes(value), self._given(x, t))
        return np.reshape(found, value.shape).astype(float)

    def _given(self, x: Array, t: float) -> dict[Expr, Values]:
        """Return the values of the inputs at a state and a time."""
        return {**dict(zip(self.x.flat, x, strict=True)), self.t: t}

    def record(self, label: str, function: Callable[..., object], args: Sequence[object]) -> Values:
        """Return ``function(*args)`` as one stand-in, or show the line that prevents that."""
        return methods.record(label, function, args)

    def array(self, value: object) -> Values:
        """Return numbers and stand-ins, nested in any way, as one traced array."""
        return traced(value)

    def _trace(self, method: str, args: Sequence[object]) -> Values:
        """Return the record of the first version of `method` that has one."""
        label, plain = f"{self.name}.{method}", self._as_it_stands(self.model, method)
        failures = {}
        for version in self._versions(method):
            try:
                record = self._checked_record(label, plain, dtypes.followed(version()), args)
            except methods.TooLargeError:
                raise
            except TraceError as error:
                failures[version] = error
                continue
            if version.args[0] is self.model and (readings := readings_so_far()) is not None:
                # All the parameters have been compiled in.
                readings.append(np.asarray)
            return record
        # The last of the adapted versions tells best why none can be traced.
        raise [error for version, error in failures.items() if version.func == self._adapted][-1]

    def _versions(self, method: str) -> list[Version]:
        """Return what makes each version of a method, in the order in which they are tried.

        Parameters stay stand-ins if they can. If the code needs their values, they are compiled in.
        """
        owners = [self.symbolic, self.model] if fields(self.model) else [self.symbolic]
        makers: list[Callable[..., Values]] = [self._as_it_stands, self._adapted]
        is_of_a_family = readings_so_far() is not None
        if is_of_a_family or any(map(bytecode.minds_types, self._reach(method).codes)):
            # Only in adapted code does a stand-in pass for a number, and np.array keep its type.
            # There `math` leaves a parameter a stand-in too, which a family's lanes need.
            makers.reverse()
        return [functools.partial(make, owner, method) for owner in owners for make in makers]

    def _as_it_stands(self, owner: object, method: str) -> Callable[..., object]:
        return methods.read_by_name(self.model, method, getattr(owner, method))

    def _adapted(self, owner: object, method: str) -> Callable[..., object]:
        """Return a method that follows its branches, and whose plain numerics take stand-ins."""

        def explore(adapter: Adapter, args: Sequence[object]) -> Values:
            function = self._as_it_stands(adapter.view(owner), method)
            return self._explore(lambda: function(*methods.copies(args)))

        def explored(*args: object) -> Values:
            adapter = Adapter(self, joins=True)
            try:
                return explore(adapter, args)
            except Exception as error:
                if adapter.has_joined and not isinstance(error, branches.TooManyWaysError):
                    # The user's code may need a helper's plain result, as it does to index a list,
                    # and may raise anything on stand-ins. The first error is the one to show.
                    with contextlib.suppress(Exception):
                        return explore(Adapter(self, joins=False), args)
                raise

        return explored

    def _explore(self, call: Callable[[], Values]) -> Values:
        return branches.explore(call, self._flat)

    def _flat(self, result: object) -> branches.Flattened[Values]:
        array = traced(methods.dense(result))
        return branches.Flattened(
            [*array.flat], array.shape, lambda n: traced(n).reshape(array.shape)
        )

    def _checked_record(
        self,
        label: str,
        method: Callable[..., object],
        function: Callable[..., object],
        args: Sequence[object],
    ) -> Values:
        """Return `record` of `function`, once that is seen to mean what `method` does."""
        result = self.record(label, function, args)
        self._check_repeats(label, result, lambda: self.record(label, function, args))

        def probe_anew() -> Probe:
            return self._probe(self.record(label, function, args), args)

        on_numbers, probe = self._as_compared(method, result), self._probe(result, args)
        takes_time = any(arg is self.t for arg in args)
        compared = MethodCheck(label, on_numbers, takes_time, probe, probe_anew, self._given)
        compared.check_on_probes(self.nodes(result))
        comparison.check_further(compared, self.dim)
        return result

    def _check_repeats(self, label: str, result: Values, again: Callable[[], Values]) -> None:
        methods.check_size(label, result.flat)
        methods.check_repeats(label, graph.identical([*result.flat], [*again().flat]))

    def _as_compared(self, method: Callable[..., object], result: object) -> Callable[..., object]:
        """Return `method`, with its numbers in the form in which a probe of `result` has them."""
        return method

    def _probe(self, result: Values, args: Sequence[Values]) -> Probe:
        nodes = [*result.flat]

        def probe(
            numbers: Numbers, category: int, fixed: Mapping[Expr, Values]
        ) -> tuple[list[object], Array]:
            given = dict(fixed)
            plain = [_plain(arg, given, numbers, category) for arg in args]
            return plain, np.array(graph.evaluate(nodes, given), dtype=float).reshape(result.shape)

        return probe

    def check_has_no_memory(self, method: str, extra: Sequence[object]) -> None:
        """Refuse ``method(x, *extra)`` if its result depends on its earlier calls."""
        reach = self._reach(method)
        function = self._as_it_stands(reach.model, method)

        def call(x: float, t: float) -> object:
            rest = (t if arg is self.t else _valid(arg, x) for arg in extra)
            return function(np.full(self.dim, x), *rest)

        memory.check_has_none(f"{self.name}.{method}", reach, call)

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
            args = self._arguments(method, extra, optional)
            self.check_has_no_memory(method, args[1:])
            return self._trace(method, args)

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


def _plain(arg: Values, given: dict[Expr, Values], numbers: Numbers, category: int) -> object:
    """Return `arg` with a number for each input, and note those numbers in `given`."""
    if isinstance(arg, Expr):
        is_category = isinstance(arg, graph.Category)
        return given.setdefault(arg, category if is_category else numbers(1).item())
    entries = [_plain(entry, given, numbers, category) for entry in arg]
    return np.array(entries) if isinstance(arg, np.ndarray) else tuple(entries)


def _valid(arg: Values, x: float) -> object:
    """Return numbers in place of `arg` that vary with `x`, and that suit any draw or any chain."""
    if isinstance(arg, tuple):
        return tuple(_valid(part, x) for part in arg)
    if np.ndim(arg):
        return np.full(np.shape(arg), float(x > 0))
    is_category = isinstance(getattr(arg, "node", arg), graph.Category | int)
    return int(x > 0) if is_category else 0.5 + 0.4 * math.sin(x)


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
