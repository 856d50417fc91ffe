"""What a back end is given, and what it must make of it."""

import abc
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import attrs
import numpy as np

from rds._support import blas
from rds._support.checks import Array, Indices
from rds._support.differences import Bounds
from rds.compiler.tracing import graph
from rds.compiler.tracing.comparison import CrossCheck as CrossCheck
from rds.compiler.tracing.forcing import forcing_rate
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.operations import EVERYWHERE, READS
from rds.compiler.tracing.values import Values


class Readings:
    """How `outputs` read recorded data, at points that depend on the time alone.

    Attributes
    ----------
    has_gaps
        Whether any record holds a NaN, however it is read.
    """

    def __init__(self, outputs: Sequence[Expr], t: Expr, dt: Expr) -> None:
        of_time, reads, self.has_gaps = {t, dt}, [], False
        for node in graph.walk(outputs):
            if node.op in READS and np.isnan(node.value.entries).any():
                self.has_gaps = True
            if not node.known and node.args and all(a in of_time or a.known for a in node.args):
                of_time.add(node)
                reads += [node] if node.op in READS else []
        self._all = graph.flatten([t, dt, *reads])
        spanned = [node for node in reads if node.value.span != EVERYWHERE]
        self._spanned = graph.flatten([t, dt, *spanned]) if spanned else None

    def is_before_start(self, time: float) -> bool:
        """Return whether any record is read before its first entry at this `time`."""
        return any(
            np.any(point < (0 if node.op == "lookup" else node.value.entries[0]))
            for node, point in _points(graph.unflatten(self._all), time)
        )

    def is_made_up(self, time: float) -> bool:
        """Return whether any record is read outside its span at this `time`."""
        if self._spanned is None:
            return False
        return any(
            np.any(point < node.value.span[0]) or np.any(point > node.value.span[1])
            for node, point in _points(graph.unflatten(self._spanned), time)
        )


def _points(nodes: Sequence[Expr], time: float) -> list[tuple[Expr, Values]]:
    """Return each read with the point where it reads. The `nodes` are t, dt and the reads."""
    t, dt, *reads = nodes
    points = graph.evaluate([node.args[0] for node in reads], {t: time, dt: 0.0})
    return list(zip(reads, points, strict=True))


_Channel = TypeVar("_Channel", bound=Hashable)

#: A tangent vector that shrinks by more than this when projected keeps fewer than ten digits.
LEAST_REMAINDER = 1e-6
#: A length beyond this, or below its inverse, has a square too near the ends of the floats.
SAFE_RANGE = 1e100


@attrs.frozen(eq=False)
class TracedStep(Generic[_Channel]):
    """The graph of a random map: (x, noise) ↦ `following`.

    Attributes
    ----------
    x, following
        The coordinates before and after the step. The first ones are the state, and tangent
        vectors span those. Any more are carried noise and named parts, which have no tangents. A
        node holds one coordinate, or as a whole array all of the state or all of the others.
    periods
        The period of each coordinate of the state, or 0 for a line. An angle starts within half a
        period of zero, and a kernel keeps it there.
    noise
        The inputs that the step may read from each channel of the noise.
    dt
        The input that stands for the length of the step.
    time
        The input of the noise that is the time, which all states share.
    """

    x: Sequence[Expr]
    following: Sequence[Expr]
    periods: Sequence[float]
    noise: Mapping[_Channel, Sequence[Expr]]
    dt: Expr
    time: Expr | None = None

    @property
    def state(self) -> Sequence[Expr]:
        """The nodes of `x` that hold the state."""
        return self.x[: len(self.periods) // self.x[0].length]

    def channels(self) -> dict[_Channel, Sequence[Expr]]:
        """Return the channels that the step does read, in the order that a kernel gets them."""
        needed = set(graph.walk(self.following))
        return {name: leaves for name, leaves in self.noise.items() if needed & set(leaves)}

    def places(self) -> dict[_Channel, slice]:
        """Return where each of the `channels` lies among the inputs of a step."""
        places, first = {}, 0
        for channel, leaves in self.channels().items():
            count = sum(leaf.length for leaf in leaves)
            places[channel], first = slice(first, first + count), first + count
        return places

    def readings(self) -> Readings | None:
        """Return how the step reads recorded data, if it reads any."""
        if self.time is None or not any(node.op in READS for node in graph.walk(self.following)):
            return None
        return Readings(self.following, self.time, self.dt)

    def forcing_rate(self) -> float:
        """Return the highest angular frequency of a periodic function of the time alone."""
        return 0.0 if self.time is None else forcing_rate(self.following, self.time, self.dt)

    def can_jump(self) -> bool:
        """Return whether the step may be discontinuous in the state."""
        return graph.can_jump(self.following, self.state)

    def is_polynomial(self) -> bool:
        """Return whether the step is a polynomial in the state."""
        return graph.is_polynomial(self.following, self.state)


@attrs.frozen(eq=False)
class PlainStep(Generic[_Channel]):
    """A random map as a Python function. Its attributes mean what those of a `TracedStep` do.

    ``function(x, noise, dt)`` returns the next coordinates, given the numbers of each channel of
    the noise. `sizes` says how many those are. The state lies between any `walls`, the low ones
    and the high.
    """

    function: Callable[[Array, Mapping[_Channel, Array], float], Array]
    periods: Sequence[float]
    sizes: Mapping[_Channel, int]
    walls: Bounds | None = None

    def places(self) -> dict[_Channel, slice]:
        """Return where each channel lies among the inputs of a step."""
        ends = np.cumsum([*self.sizes.values()]).tolist()
        pairs = zip(self.sizes.items(), ends, strict=True)
        return {channel: slice(end - size, end) for (channel, size), end in pairs if size}

    def readings(self) -> None:
        """Return nothing, since numbers do not show what a function reads."""

    def forcing_rate(self) -> float:
        """Return 0, for the same reason."""
        return 0.0

    def can_jump(self) -> bool:
        """Return True, since they do not show that it is continuous either."""
        return True

    def is_polynomial(self) -> bool:
        """Return False, for the same reason."""
        return False


class Ensemble(abc.ABC):
    """States and their tangent vectors, which a back end holds in its own layout.

    Each move takes `noise` of shape (steps, inputs, `lanes`), or (steps, inputs, 1) if all the
    states share it, and the length `dt` of a step. The bits of a state must not depend on the
    others, and a state that is not finite must stay so.
    """

    #: The number of states, rounded up to what the back end works on.
    lanes: int

    @abc.abstractmethod
    def advance(self, noise: Array, dt: float) -> None:
        """Take a step for each row of `noise`."""

    def record(self, noise: Array, dt: float | Array, counts: Indices) -> Array:
        """Take blocks of ``counts[b]`` steps, and return the `states` after each block.

        Each block may have a `dt` of its own.
        """
        found, lengths = [], np.broadcast_to(dt, len(counts)).tolist()
        for block, length in zip(in_blocks(noise, counts), lengths, strict=True):
            self.advance(block, length)
            found.append(self.states())
        return np.array(found)

    @abc.abstractmethod
    def stretch(self, noise: Array, dt: float, counts: Indices) -> None:
        """Take blocks of ``counts[b]`` steps, and make the frames orthonormal after each block."""

    def record_factors(
        self, noise: Array, dt: float | Array, counts: Indices
    ) -> tuple[Array, Array, Array]:
        """Do as `record` and `stretch` do, and return the `states`, Q and R after each block."""
        found, lengths = [], np.broadcast_to(dt, len(counts)).tolist()
        for block, length in zip(in_blocks(noise, counts), lengths, strict=True):
            self.advance(block, length)
            before = self.frames()
            self.stretch(block[:0], length, np.zeros(1, dtype=np.int64))
            frames = self.frames()
            with np.errstate(all="ignore"):
                found.append((self.states(), frames, np.triu(frames @ before.mT)))
        states, frames, triangles = map(np.array, zip(*found, strict=True))
        return states, frames, triangles

    @abc.abstractmethod
    def states(self) -> Array:
        """Return a copy of the states with their carried noise, a row for each."""

    @abc.abstractmethod
    def frames(self) -> Array:
        """Return the tangent vectors, shape (n, k, d)."""

    @abc.abstractmethod
    def growth(self) -> Array:
        """Return Σ ln Rⱼⱼ over each `stretch` since it was last asked, shape (n, k).

        A row is NaN if its vectors grew too parallel, too large or too small within one block.
        """


def in_blocks(noise: Array, counts: Indices) -> Iterator[Array]:
    """Yield the `noise` of each block of so many steps."""
    done = 0
    for count in counts.tolist():
        yield noise[done : done + count]
        done += count


def orthonormalized(frames: Array) -> tuple[Array, Array]:
    """Return Q and ln Rⱼⱼ of `frames`, as `Ensemble.stretch` and `Ensemble.growth` need them."""
    q, r = blas.factorize(frames)
    with np.errstate(all="ignore"):
        lengths = np.diagonal(r, axis1=1, axis2=2)
        is_sound = lengths > LEAST_REMAINDER * np.abs(r).max(axis=1)
        is_sound &= (lengths > 1 / SAFE_RANGE) & (lengths < SAFE_RANGE)
        return q, np.where(is_sound.all(axis=1)[:, None], np.log(lengths), np.nan)


class Kernel(abc.ABC):
    """A `TracedStep` as one back end runs it. It pickles."""

    #: What users call the back end.
    name: ClassVar[str]
    #: If so, it holds no code of the user's, releases the GIL, and has the exact derivative.
    is_compiled: ClassVar[bool] = True
    #: Whether an ensemble of several times the `width` is faster, even if each has its own noise.
    groups_share_work: ClassVar[bool]
    #: About how many operations one step of one state takes.
    cost: int
    #: Whether states that carry no tangent vectors move in float32. They come and go as float64.
    is_float32: bool = False
    #: So many parameters of a family may follow the coordinates of each state that is loaded. They
    #: come back with it. A state without them has those of the member that was traced.
    varied: int = 0

    def code_and_constants(self) -> object | None:
        """Return all but its `varied` parameters, or None if it cannot give each lane its own."""
        return None

    def in_float32(self) -> "Kernel":
        """Return this kernel, with `is_float32`."""
        raise ValueError(
            f"float32 needs the vector back end, and this model runs on {self.name!r}. Leave out "
            "`dtype`, or pass backend='vector' if the model is small enough for it."
        )

    @abc.abstractmethod
    def width(self, count: int, vectors: int) -> int:
        """Return how many states are best worked on together, of `count` with `vectors` each."""

    @abc.abstractmethod
    def load(self, states: Array, frames: Array, width: int) -> Ensemble:
        """Return the ensemble of `states`, with their carried noise, and of `frames`."""

    @abc.abstractmethod
    def source(self, names: Sequence[str], *, tangent: bool) -> str:
        """Return the code of a step for reading, with the state's coordinates called `names`."""


@attrs.frozen(eq=False)
class Backend:
    """Makes the kernel of a step, and has the `check` of the methods that steps are traced from."""

    make: Callable[[Any], Kernel]
    check: CrossCheck = attrs.field(factory=CrossCheck)

    def __call__(self, step: TracedStep[_Channel] | PlainStep[_Channel]) -> Kernel:
        """Return the kernel of `step`, which is of the kind that this back end takes."""
        return self.make(step)
