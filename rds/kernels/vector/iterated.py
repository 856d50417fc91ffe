"""The kernel that iterates a random map, and its derivative, across vector lanes."""

import functools
from collections.abc import Sequence
from typing import Any

from rds.checks import Array, Indices
from rds.kernels import memory
from rds.kernels.program import Program
from rds.kernels.vector import loops, native, rewrites
from rds.tracing import graph
from rds.tracing.calculus import differentiate
from rds.tracing.graph import Expr


class IteratedMap:
    """The map (x, noise) ↦ `following`, which may also read the step size `dt`.

    The first coordinates have `periods`, 0 for a line, and tangent vectors span them. An angle
    must start within half a period of zero, and is kept there. Any further coordinates are
    passengers, which must not depend on the others.
    """

    def __init__(
        self,
        x: Sequence[Expr],
        noise: Sequence[Expr],
        dt: Expr,
        following: Sequence[Expr],
        periods: Sequence[float],
    ) -> None:
        following = rewrites.for_iteration(x, following, periods)
        self.size, self.channels, self.active = len(x), len(noise), len(periods)
        self.program = Program.of({"x": x, "w": noise, "dt": [dt]}, {"x": following})
        # The graph is kept flat, since deep chains of nodes do not pickle.
        self._graph = graph.flatten([*x, *noise, dt, *following])
        self._kernels: dict[tuple[int, bool, bool], tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kernels": {}}

    @functools.cached_property
    def tangent_program(self) -> Program:
        """The step together with its derivative in the direction ``"v"``."""
        nodes, v = graph.unflatten(self._graph), graph.inputs("v", self.active)
        x, noise, following = nodes[: self.size], nodes[self.size :], nodes[-self.size :]
        moved = differentiate(following[: self.active], dict(zip(x, v, strict=False)))
        inputs = {"x": x, "w": noise[: self.channels], "dt": [noise[self.channels]], "v": v}
        return Program.of(inputs, {"x": following, "v": moved})

    def width(self, lanes: int, vectors: int) -> int:
        """Return the best number of lanes for a group, given how many are wanted in all."""
        register = native.register_width()
        # Long chains through sines, roots and divisions need more independent work in flight.
        wide = self._has_long_chain and lanes > 2 * register
        return 1 if lanes == 1 else (2 if vectors else 4) * register if wide else register

    @functools.cached_property
    def _has_long_chain(self) -> bool:
        return self.program.has_slow_chain("x") and len(self.program.instructions) < 400

    def __call__(
        self,
        states: Array,
        noise: Array,
        counts: Indices,
        dt: float,
        *,
        record: Array | None = None,
        frames: Array | None = None,
        growth: Array | None = None,
    ) -> None:
        """Advance `states` in place through blocks of ``counts[b]`` steps.

        Parameters
        ----------
        states
            Shape (groups, size, width).
        noise
            Shape (steps, channels, groups·width), or (steps, channels, 1) if the lanes share it.
        record
            Shape (blocks, groups, size, width). It receives the states after each block.
        frames
            Tangent vectors, shape (groups, vectors, active, width), advanced in place.
        growth
            Shape (groups, vectors + 1, width). If given, `frames` are orthonormalised after
            each block, as `orthonormalise` describes.
        """
        groups, _, width = states.shape
        variant = width, noise.shape[2] == 1, frames is not None
        if variant not in self._kernels:
            self._kernels[variant] = self._load(*variant)
        kernel, parameters = self._kernels[variant]
        arrays = states, noise, counts, record, frames, growth
        addresses = [0 if array is None else memory.address(array) for array in arrays]
        vectors = 0 if frames is None else frames.shape[1]
        kernel(parameters, *addresses, groups, len(counts), vectors, dt)

    def _load(self, width: int, shared: bool, tangent: bool) -> tuple[Any, Any]:
        program = self.tangent_program if tangent else self.program
        identity = "iterated", program.digest, self.channels, width, shared
        found = native.load(identity, lambda: loops.write(program, self.channels, width, shared))
        return loops.SIGNATURE(found), program.values()
