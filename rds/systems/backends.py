"""Choose how a model is traced, and which back end runs it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from rds._support import checks
from rds.compiler.kernels.backend import Backend, Kernel, TracedStep
from rds.compiler.kernels.numba.iterated import NumbaKernel
from rds.compiler.kernels.python import PythonKernel
from rds.compiler.kernels.vector.iterated import VectorKernel, unrolled
from rds.compiler.tracing import graph
from rds.compiler.tracing.comparison import CrossCheck, collecting
from rds.compiler.tracing.memory import KeepsStateError
from rds.compiler.tracing.tracer import MAX_UNROLLED_DIMENSION, Tracer
from rds.compiler.tracing.whole.operators import Matrix
from rds.compiler.tracing.whole.tracer import WholeTracer
from rds.compiler.tracing.whole.unroll import unrolled_size
from rds.errors import TraceError
from rds.systems.interpreter import Interpreter
from rds.systems.model import check_model
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space

_Built = TypeVar("_Built")

BACKENDS = "vector", "numba", "python"
#: A model with up to so many coordinates goes to the vector back end, whatever its size.
_FEW_COORDINATES = 12
#: So does one whose step takes up to so many operations, for which that is faster.
_FEW_OPERATIONS = 3000
#: That is not so if it has a matrix of more entries than this, zeros included.
_SMALL_MATRIX = 400
#: The vector back end also takes one that works entry by entry, which shows in so many nodes. numba
#: compiles those slowly.
_MANY_NODES = 1500
_WAY_OUT = (
    'Or pass backend="python", which runs the model as it is, with the same noise and analyses, '
    "but some thousand times slower and with derivatives by differences. The command takes "
    "--backend python."
)


class _Route(NamedTuple):
    tracer: type[Tracer]
    kernel: Callable[[TracedStep[Channel]], Kernel]


class _BetterUnrolledError(Exception):
    """Ends a route early, since only the traced step shows that the vector back end suits it."""


def build(
    model: object,
    space: Space | None,
    backend: str | None,
    make: Callable[[Tracer, Backend], _Built],
) -> _Built:
    """Return ``make(tracer, backend)`` for the first of the suitable routes that can serve `model`.

    Each of the two tracers can do things that the other cannot, so either back end may be reached
    through both.
    """
    space = check_model(model, space)
    if backend == "python":
        return make(Interpreter(model, space.dim), Backend(PythonKernel))
    failures: list[Exception] = []
    for route in _routes(type(model).__name__, space.dim, backend):
        check = CrossCheck(space.dim)
        try:
            with collecting(check):
                return make(route.tracer(model, space.dim), Backend(route.kernel, check))
        except KeepsStateError:
            raise
        except _BetterUnrolledError:
            continue
        except (TraceError, ValueError) as error:
            failures.append(error)
    failure = _most_telling(failures)
    if isinstance(failure, TraceError) and _works(lambda: build(model, space, "python", make)):
        failure.args = (f"{failure}\n{_WAY_OUT}",)
    raise failure


def _works(action: Callable[[], object]) -> bool:
    try:
        action()
    except Exception:
        # The python back end passes on whatever the user's code raises.
        return False
    return True


def _routes(name: str, dim: int, backend: str | None) -> list[_Route]:
    if backend is not None and backend not in BACKENDS:
        raise checks.unknown("backend", backend, BACKENDS)
    whole, single = _Route(WholeTracer, NumbaKernel), _Route(Tracer, VectorKernel)
    if dim > MAX_UNROLLED_DIMENSION:
        if backend == "vector":
            raise ValueError(
                f"{name} has {dim:,} coordinates, and the vector back end takes at most "
                f"{MAX_UNROLLED_DIMENSION}. Leave out `backend`, or use backend='numba'."
            )
        return [whole]
    if backend == "numba":
        return [whole, _Route(Tracer, NumbaKernel)]
    if backend == "vector":
        return [single, _Route(WholeTracer, _vector_of_whole)]
    if dim <= _FEW_COORDINATES:
        return [single, _Route(WholeTracer, _by_size)]
    return [_Route(WholeTracer, _NumbaUnlessSmall()), single, _Route(WholeTracer, _by_size)]


def _is_small(step: TracedStep[Channel]) -> bool:
    """Return whether a step is short, and has no matrix whose wiring would be compiled in."""
    matrices = [node.value for node in graph.walk(step.following) if isinstance(node.value, Matrix)]
    has_wiring = any(matrix.size * matrix.sizes[0] > _SMALL_MATRIX for matrix in matrices)
    return not has_wiring and unrolled_size(step.following) <= _FEW_OPERATIONS


def _vector_of_whole(step: TracedStep[Channel]) -> Kernel:
    return VectorKernel(unrolled(step))


def _by_size(step: TracedStep[Channel]) -> Kernel:
    return _vector_of_whole(step) if _is_small(step) else NumbaKernel(step)


class _NumbaUnlessSmall:
    """Judges a model by its first step. The steps that analyses make of that stay with numba."""

    def __init__(self) -> None:
        self._has_chosen = False

    def __call__(self, step: TracedStep[Channel]) -> Kernel:
        if not self._has_chosen:
            nodes = graph.walk(graph.without_impulses(step.following))
            if _is_small(step) or len(nodes) > _MANY_NODES:
                raise _BetterUnrolledError
            self._has_chosen = True
        return NumbaKernel(step)


def _most_telling(failures: Sequence[Exception]) -> Exception:
    """Return the first failure, with the next one too if that got to another line of the model."""
    first, *others = failures
    for other in others[:1]:
        line, other_line = (str(error).splitlines()[1:2] for error in (first, other))
        if isinstance(first, TraceError) and line and other_line and line != other_line:
            combined = TraceError(f"{first}\nTraced in the other way, it fails too: {other}")
            combined.__cause__ = first.__cause__
            return combined
    return first
