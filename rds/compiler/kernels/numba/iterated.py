"""The kernel that iterates a random map, and its derivative, on whole arrays."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.threads import cached_property
from rds.compiler.kernels.backend import Ensemble, Kernel, TracedStep, orthonormalized
from rds.compiler.kernels.memory import PACK, pack, rounded_up, unpack
from rds.compiler.kernels.numba.plan import Plan, Schedule
from rds.compiler.kernels.numba.workspace import CompiledPlan
from rds.compiler.kernels.program import for_iteration
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.whole.operators import Gather
from rds.compiler.tracing.whole.unroll import unrolled_size
from rds.errors import TraceError

_Channel = TypeVar("_Channel", bound=Hashable)

#: The most operations in a step. numba takes a minute or two for so many and their derivative.
_MAX_INSTRUCTIONS = 4000
#: The lanes of a workspace should hold about so many numbers, to stay in the second cache.
_NUMBERS_IN_CACHE, _MOST_LANES = 2**15, 64
#: States go one by one if an array is longer than this: in any step, and in one without products.
_LONG_ARRAY, _LONG_STENCIL = 50_000, 1024
#: So few states do not pay for a pack of lanes.
_FEW_STATES = 2


class NumbaKernel(Kernel):
    """numba's code for a step. It is compiled on first use, and so is the derivative."""

    name = "numba"
    groups_share_work = False

    def __init__(self, step: TracedStep[_Channel]) -> None:
        following = for_iteration(step.x, step.following, step.periods)
        noise = [leaf for leaves in step.channels().values() for leaf in leaves]
        self._leaves, self._state_leaves = len(step.x), len(step.state)
        # The graph is kept flat, since deep chains of nodes do not pickle.
        self._graph = graph.flatten([*step.x, *following, step.dt, *noise])
        plan = self._plain.plan
        instructions = plan.schedule.program.instructions
        if len(instructions) > _MAX_INSTRUCTIONS:
            raise TraceError(
                f"One step takes {len(instructions):,} operations, and numba can compile at most "
                f"{_MAX_INSTRUCTIONS:,}. Write loops over coordinates with slices or index arrays."
            )
        self._longest, self._numbers = max(plan.schedule.lengths), sum(plan.buffers)
        self.cost = max(unrolled_size(following), self._longest)
        operators = [value for op, _, value in instructions if op == "linear"]
        self._has_products = not all(isinstance(operator, Gather) for operator in operators)
        self._has_loop = any(op == "loop" for op, _, _ in instructions)

    def __getstate__(self) -> dict[str, object]:
        made_here = "_plain", "_with_tangent"
        return {name: value for name, value in vars(self).items() if name not in made_here}

    def width(self, count: int, vectors: int) -> int:
        longest_together = _LONG_ARRAY if self._has_products else _LONG_STENCIL
        if count <= _FEW_STATES or self._longest > longest_together:
            return 1
        fitting = min(_NUMBERS_IN_CACHE // self._numbers, _MOST_LANES)
        # With more lanes, a product reads its matrix for more states at once.
        lanes = max(fitting // PACK, 2 if self._has_products else 1) * PACK
        return min(lanes, rounded_up(count, PACK))

    def load(self, states: Array, frames: Array, width: int) -> Ensemble:
        compiled = self._with_tangent if frames.shape[1] else self._plain
        # Newton's method would work on whatever lies in the rest of a pack.
        return _Columns(compiled, states, frames, max(width, PACK) if self._has_loop else width)

    def source(self, names: Sequence[str], *, tangent: bool) -> str:
        x, _, _, noise = self._nodes()
        carried = ["the carried noise"] * (self._leaves - self._state_leaves)
        state = [*names] if self._state_leaves == len(names) else ["the state"]
        legend = {
            "x": [*state, *carried][: len(x)],
            "w": [str(leaf.value) for leaf in noise],
            "v": [f"the change in {name}" for name in state],
        }
        return (self._with_tangent if tangent else self._plain).source.listing(legend)

    def _nodes(self) -> tuple[list[Expr], list[Expr], Expr, list[Expr]]:
        """Return the coordinates before and after the step, its length, and the noise."""
        nodes, size = graph.unflatten(self._graph), self._leaves
        return nodes[:size], nodes[size : 2 * size], nodes[2 * size], nodes[2 * size + 1 :]

    @cached_property
    def _plain(self) -> CompiledPlan:
        x, following, dt, noise = self._nodes()
        return CompiledPlan(Plan(Schedule({"x": x, "w": noise, "dt": [dt]}, {"x": following})))

    @cached_property
    def _with_tangent(self) -> CompiledPlan:
        x, following, dt, noise = self._nodes()
        state = x[: self._state_leaves]
        v = [Expr("input", value="v", length=leaf.length) for leaf in state]
        moved = differentiate(following[: len(state)], dict(zip(state, v, strict=True)))
        inputs = {"x": x, "w": noise, "dt": [dt], "v": v}
        return CompiledPlan(Plan(Schedule(inputs, {"x": following, "v": moved})))


class _Columns(Ensemble):
    """Groups of arrays with a column for each lane. The spare lanes repeat the last state."""

    def __init__(self, compiled: CompiledPlan, states: Array, frames: Array, width: int) -> None:
        self._compiled, self._count, self._width = compiled, len(states), width
        self._states, self._frames = pack(states, width), pack(frames, width)
        self._growth = np.zeros(frames.shape[:2])
        self.lanes = len(self._states) * width

    def advance(self, noise: Array, dt: float) -> None:
        self._run(noise, dt, np.array([len(noise)]), np.empty((len(self._states), 0)))

    def record(self, noise: Array, dt: float, counts: Indices) -> Array:
        groups, size, width = self._states.shape
        record = np.empty((groups, len(counts), size, width))
        self._run(noise, dt, counts, record)
        return record.transpose(1, 0, 3, 2).reshape(len(counts), -1, size)[:, : self._count]

    def stretch(self, noise: Array, dt: float, counts: Indices) -> None:
        for block in np.split(noise, np.cumsum(counts)[:-1]):
            self.advance(block, dt)
            q, growth = orthonormalized(self.frames())
            self._frames = pack(q, self._width)
            self._growth += growth

    def is_finite(self) -> bool:
        return checks.all_finite(self._states)

    def states(self) -> Array:
        return unpack(self._states, self._count)

    def frames(self) -> Array:
        return unpack(self._frames, self._count)

    def growth(self) -> Array:
        return self._growth.copy()

    def _run(self, noise: Array, dt: float, counts: Indices, record: Array) -> None:
        """Move each group in turn. `record` has a row for each, which may be empty."""
        workspace, width = self._compiled.take(self._width), self._width
        for group, (states, frames) in enumerate(zip(self._states, self._frames, strict=True)):
            own = noise if noise.shape[2] == 1 else noise[:, :, group * width : (group + 1) * width]
            workspace.run(states, frames, np.ascontiguousarray(own), dt, counts, record[group])
        self._compiled.give(workspace)
