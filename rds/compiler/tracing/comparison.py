"""Compare the record of a method with the method itself, on numbers. The method is the truth.

That is done on some probes when it is traced, and by a `CrossCheck` wherever its runs then go.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph, methods
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.operations import PREDICATES
from rds.compiler.tracing.values import Values
from rds.errors import TraceError

#: The intervals in which a record is compared with its method, and how closely they must agree.
_PROBES = (0.2, 0.8), (-3, 3), (2, 9), (-9, -2)
_RELATIVE_TOLERANCE = 1e-6
_TOLERANCE_OF_LARGEST = 1e-9
#: It is also compared past its thresholds, if their sizes are between these.
_NEAREST_THRESHOLD, _FARTHEST_THRESHOLD = 3, 1e9
#: There, rounding is allowed to change as much as this relative change of the arguments does.
_PERTURBATION = 1e-12
#: A run may sit on a jump, or where terms cancel. So there the arguments are changed by more.
_PERTURBATIONS_IN_A_RUN = 1e-6, -1e-6, 3e-7, -3e-7
#: A difference must be so many times what that does, which by chance may be little.
_MARGIN = 30
#: Its multiples, modulo 1, spread evenly and never repeat.
_GOLDEN_RATIO = 0.618034
#: Numbers are near each other if they are within the probes, up to this size, or else have the same
#: sign and power of two. Beyond the second size a state is about to overflow.
_PROBED, _DIVERGING = 8.0, 1e50
#: States are told apart by each coordinate if they have so few, and else by the least and greatest.
_FEW_COORDINATES = 12
#: A record that no run will compare, such as a conjugacy's, is compared at these sizes instead.
_FAR_PROBES = 300.0, -300.0, 1e6, -1e6
_WAY_OUT = '\nOr pass backend="python", which runs the model as it is.'

#: Gives the next so many numbers of a probe.
Numbers: TypeAlias = Callable[[int], Array]
#: Given numbers, a category and the values of some inputs, returns a method's plain arguments, and
#: its record's value there.
Probe: TypeAlias = Callable[[Numbers, int, Mapping[Expr, Values]], tuple[list[object], Array]]


class MethodCheck(NamedTuple):
    """A `method`, and the means to compare its record with it.

    Attributes
    ----------
    probe, probe_anew
        The probe of the record, and what traces the method again and returns that of the new one.
    given
        Returns the values of the inputs, for a state and a time.
    """

    label: str
    method: Callable[..., object]
    takes_time: bool
    probe: Probe
    probe_anew: Callable[[], Probe]
    given: Callable[[Array, float], Mapping[Expr, Values]]

    def check_on_probes(self, nodes: Sequence[Expr]) -> None:
        """Refuse the record `nodes` unless it is right on numbers of several sizes and signs."""
        for trial, (low, high) in enumerate([*_PROBES, *_past_thresholds(nodes)]):
            category = trial if trial < len(_PROBES) else 0
            plain, found = self.probe(_numbers(low, high, first=1 + trial), category, {})
            try:
                expected = self._expected(plain)
            except Exception as error:
                # The user's code may raise anything outside its domain, records or categories.
                if trial > 0 or not np.isfinite(found).all():
                    continue
                raise TraceError(methods.explain(self.label, error)) from error
            rounding: Array | float = 0.0
            if trial >= len(_PROBES):
                perturbed = _numbers(
                    low * (1 + _PERTURBATION), high * (1 + _PERTURBATION), first=1 + trial
                )
                with np.errstate(invalid="ignore"):
                    rounding = np.abs(self.probe(perturbed, category, {})[1] - found)
            if expected.shape != found.shape or not agree(found, expected, rounding):
                raise TraceError(self._difference(expected, found, plain))

    def check_at(self, x: Array, t: float, way_out: str = "") -> None:
        """Refuse the record unless it is right at a state and a time."""

        def at(probe: Probe, x: Array, t: float) -> tuple[list[object], Array]:
            return probe(_numbers(*_PROBES[0], first=1), 0, self.given(x, t))

        plain, found = at(self.probe, x, t)
        try:
            expected = self._expected(plain)
        except Exception:
            # The further arguments are made up, so the user's code may raise anything.
            return
        if expected.shape != found.shape or agree(found, expected):
            return
        away = (1 + np.abs(x)) * np.cos(np.arange(len(x)))
        near = [
            at(self.probe, x + n * away, t + n * (1 + abs(t)))[1] for n in _PERTURBATIONS_IN_A_RUN
        ]
        with np.errstate(invalid="ignore"):
            if agree(found, expected, _MARGIN * np.abs(near - found).max(axis=0)):
                return
        # A cocycle keeps the values that it was made with. If they have been changed since, the
        # method gives another record, and is no longer the truth.
        try:
            anew = at(self.probe_anew(), x, t)[1]
        except TraceError:
            return
        if np.array_equal(anew, found, equal_nan=True):
            raise TraceError(self._difference(expected, found, plain) + way_out)

    def _expected(self, plain: Sequence[object]) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(methods.dense(self.method(*methods.copies(plain))), dtype=float)

    def _difference(self, expected: Array, found: Array, plain: Sequence[object]) -> str:
        with np.printoptions(threshold=12):
            return (
                f"{self.label} gives {expected} on numbers but {found} when compiled, at {plain}. "
                "It must not draw random numbers, depend on the type of its argument or keep "
                "state. To do arithmetic on a comparison, multiply it by 1.0 first."
            )


class CrossCheck:
    """Compares the methods of a model with their records, wherever a run is far from earlier ones.

    It holds the user's code, which a kernel must not take to another process. So a copy is empty.
    """

    def __init__(self, dim: int = 0) -> None:
        self._comparisons: list[MethodCheck] = []
        self._dim = dim
        self._takes_time = False
        #: The sizes at which each coordinate has been compared, and those of the time.
        self._sizes: set[tuple[int, int]] = set()
        self._times: set[int] = set()
        #: The ends of a short call, and how far and how late others are near them.
        self._ball: tuple[list[float], float, float] = [], 0.0, 0.0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return CrossCheck, ()

    def add(self, comparison: MethodCheck) -> None:
        """Take in one more method."""
        self._comparisons.append(comparison)
        self._takes_time |= comparison.takes_time

    def visit(self, states: Array, time: float) -> None:
        """Raise a `TraceError` if a method is misread at one of these `states`."""
        if not self._comparisons or not len(states):
            return
        if self._takes_time and (when := _size(time)) not in self._times:
            self._compare(states[0], time)
            self._times.add(when)
        # Of many states, those with the least and the greatest of all the numbers are looked at.
        places = int(states.argmin()), int(states.argmax())
        if self._sizes and max(-states.item(places[0]), states.item(places[1])) < _PROBED:
            return
        for row in {place // states.shape[1] for place in places}:
            if not self._sizes.issuperset(self._sizes_of(states[row])):
                self._compare(states[row], time)

    def visit_ends(self, start: Array, end: Array, first: float, last: float) -> bool:
        """Visit one state before and after a short call, and return whether it is still finite.

        Such calls tend to follow one orbit, so most are quickly seen to be near an earlier one.
        """
        ends = start.tolist()[0] + end.tolist()[0]
        anchor, radius, latest = self._ball
        if abs(last) < latest and len(ends) == len(anchor) and math.dist(ends, anchor) < radius:
            return True
        for states, time in (start, first), (end, last):
            if self._takes_time or not self._sizes.issuperset(self._sizes_of(states[0])):
                self.visit(states, time)
        size = math.hypot(*ends)
        if is_finite := math.isfinite(size):
            self._ball = ends, max(_PROBED, size) / 3, max(_PROBED, 2 * abs(last))
        return is_finite

    def _compare(self, state: Array, time: float) -> None:
        if np.abs(x := state[: self._dim]).max() < _DIVERGING:
            for comparison in self._comparisons:
                comparison.check_at(x, time, _WAY_OUT)
        self._sizes.update(self._sizes_of(state))

    def _sizes_of(self, state: Array) -> Iterable[tuple[int, int]]:
        """Return the size of each coordinate of a `state`, with that coordinate's number."""
        if self._dim <= _FEW_COORDINATES:
            return enumerate(map(_size, state.tolist()[: self._dim]))
        x = state[: self._dim]
        return enumerate(map(_size, [x.min(), x.max()]))


_collecting: contextvars.ContextVar[CrossCheck | None] = contextvars.ContextVar(
    "collecting", default=None
)


@contextlib.contextmanager
def collecting(check: CrossCheck) -> Iterator[None]:
    """Within a ``with`` statement, let each method that is traced join a `check`."""
    token = _collecting.set(check)
    try:
        yield
    finally:
        _collecting.reset(token)


def check_further(comparison: MethodCheck, dim: int) -> None:
    """Have a record compared wherever its runs go, if it is a model's, and else far out now."""
    if (check := _collecting.get()) is not None:
        check.add(comparison)
        return
    for size in _FAR_PROBES:
        comparison.check_at(size * (1 + np.cos(np.arange(dim)) / 2), abs(size))


def _size(number: float) -> int:
    """Return the power of two of a `number`, with its sign, or 0 within the probes."""
    if -_PROBED < number < _PROBED:
        return 0
    return math.frexp(number)[1] if number > 0 else -math.frexp(number)[1]


def agree(found: Array, expected: Array, rounding: Array | float = 0.0) -> bool:
    """Return whether two results agree, wherever the `expected` and the `rounding` are finite."""
    if not np.count_nonzero(found != expected):
        return True
    room = _TOLERANCE_OF_LARGEST * np.abs(expected[np.isfinite(expected)]).max(initial=1.0)
    with np.errstate(all="ignore"):
        allowed = room + rounding + _RELATIVE_TOLERANCE * np.abs(expected)
        return bool(np.all((np.abs(found - expected) <= allowed) | ~np.isfinite(allowed)))


def _past_thresholds(nodes: Sequence[Expr]) -> list[tuple[float, float]]:
    """Return intervals on both sides of 0, past each decade of the numbers in comparisons."""
    compared = graph.walk(node for node in graph.walk(nodes) if node.op in PREDICATES)
    numbers = [node for node in compared if node.op in ("constant", "parameter", "table")]
    sizes = np.abs(np.hstack([[], *graph.evaluate(numbers, {})]))
    sizes = sizes[(sizes > _NEAREST_THRESHOLD) & (sizes < _FARTHEST_THRESHOLD)]
    decades = np.floor(np.log10(sizes))
    largest = [float(sizes[decades == decade].max()) for decade in np.unique(decades)]
    return [(1.1 * sign * size, 2 * sign * size) for size in largest for sign in (1, -1)]


def _numbers(low: float, high: float, first: int) -> Numbers:
    def following(count: int) -> Array:
        nonlocal first
        multiples, first = np.arange(first, first + count), first + count
        return low + (high - low) * (multiples * _GOLDEN_RATIO % 1)

    return following
