"""The kernel that iterates a random map, and its derivative, across vector lanes."""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rds.checks import Array, Indices
from rds.kernels import graph, native
from rds.kernels.calculus import differentiate
from rds.kernels.emitter import Function, Stage, Value
from rds.kernels.graph import Expr
from rds.kernels.orthogonal import orthonormalise
from rds.kernels.program import Program

_POINTERS = ("parameters", "states", "noise", "counts", "record", "frames", "growth")
_INTEGERS = ("groups", "blocks", "vectors")
_ARGUMENTS = ", ".join([f"ptr %{p}" for p in _POINTERS] + [f"i64 %{i}" for i in _INTEGERS])
_SIGNATURE = ctypes.CFUNCTYPE(
    None, *[ctypes.c_void_p] * len(_POINTERS), *[ctypes.c_int64] * len(_INTEGERS)
)
#: Operations whose result is never finite when an argument is not.
_CONTAGIOUS = {"add", "subtract", "multiply", "fma", "negative", "absolute", "sqrt", "sin", "cos"}


class IteratedMap:
    """The map (x, noise) ↦ `following`, which may also read the step size `dt`.

    Tangent vectors span the first `active` coordinates. The others are passengers, which must
    not depend on the active ones.
    """

    def __init__(
        self,
        x: Sequence[Expr],
        noise: Sequence[Expr],
        dt: Expr,
        following: Sequence[Expr],
        active: int,
    ) -> None:
        following = _keep_divergence(x, following)
        self.size, self.channels, self.active = len(x), len(noise), active
        self.program = Program.of({"x": x, "w": noise, "dt": [dt]}, {"x": following})
        # The graph is kept flat, since deep chains of nodes do not pickle.
        self._graph = graph.flatten([*x, *noise, dt, *following])
        self._kernels: dict[tuple[int, bool, bool], tuple[Any, Array]] = {}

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

    def width(self, lanes: int, *, tangent: bool) -> int:
        """Return the best number of lanes for a group, given how many are wanted in all."""
        register = native.register_width()
        if lanes <= register:
            return 1 if lanes == 1 else register
        size = len((self.tangent_program if tangent else self.program).instructions)
        wide = 4 * register if size < 400 else 2 * register if size < 1000 else register
        return wide if lanes > wide // 2 else register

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
            Shape (steps, channels) if the lanes share it, else (steps, channels, groups·width).
        record
            Shape (blocks, groups, size, width). It receives the states after each block.
        frames
            Tangent vectors, shape (groups, vectors, active, width), advanced in place.
        growth
            Shape (groups, vectors + 1, width). If given, `frames` are orthonormalised after
            each block, as `orthonormalise` describes.
        """
        groups, _, width = states.shape
        variant = width, noise.ndim == 2, frames is not None
        if variant not in self._kernels:
            self._kernels[variant] = self._load(*variant)
        kernel, values = self._kernels[variant]
        parameters = values.copy()
        parameters[-1] = dt
        arrays = parameters, states, noise, counts, record, frames, growth
        vectors = 0 if frames is None else frames.shape[1]
        kernel(*map(native.address, arrays), groups, len(counts), vectors)

    def _load(self, width: int, shared: bool, tangent: bool) -> tuple[Any, Array]:
        program = self.tangent_program if tangent else self.program
        identity = "iterated", program.digest, self.channels, width, shared
        found = native.load(identity, lambda: _write(program, self.channels, width, shared))
        return _SIGNATURE(found), np.array([*(value for _, value in program.parameters), 0.0])


def _keep_divergence(x: Sequence[Expr], following: Sequence[Expr]) -> list[Expr]:
    """Make sure that a state that is not finite stays so, so one check at the end suffices.

    x + f(x)·dt has that property already. A map such as 1/x gets 0·x added to it.
    """
    reached, stack = set(), list(following)
    while stack:
        if (node := stack.pop()) not in reached:
            reached.add(node)
            stack += node.args if node.op in _CONTAGIOUS else ()
    return [
        new if old in reached else Expr("fma", (old, graph.ZERO, new))
        for old, new in zip(x, following, strict=True)
    ]


def _write(program: Program, channels: int, width: int, shared: bool) -> str:
    f, size = Function(width), len(program.outputs["x"])
    active = len(program.outputs.get("v", ()))
    places = range(len(program.parameters) + 1)
    *p, dt = (f.load(f.offset("%parameters", place), uniform=True) for place in places)
    outside = f.stage(program, p=p, dt=[dt])
    lanes = "1" if shared else f.line(f"mul i64 %groups, {width}")
    with f.loop("%groups") as group:
        states = f.offset("%states", group.index, size * width)
        frames = f.offset("%frames", group.index, "%vectors", active * width)
        cursor = Value("%noise" if shared else f.offset("%noise", group.index, width), "ptr", True)
        with f.loop("%blocks", [cursor, *f.load_rows(states, size)]) as block:
            count = f.load(f.offset("%counts", block.index), "i64", uniform=True)
            with f.loop(count.name, block.values) as step:
                cursor, *x = step.values
                noise = {
                    channel: f.load(f.offset(cursor.name, lanes, channel), uniform=shared)
                    for channel in program.reads("w")
                }
                inside = outside.given(x=x, w=noise)
                if active:
                    _move_frames(f, inside, frames, active)
                cursor = cursor._replace(name=f.offset(cursor.name, lanes, channels))
                step.following = [cursor, *inside.output("x")]
            block.following = step.values
            with f.given("%record"):
                row = f.offset("%record", block.index, "%groups", size * width)
                f.store_rows(f.offset(row, group.index, size * width), step.values[1:])
            if active:
                with f.given("%growth"):
                    rows = f.line("add i64 %vectors, 1")
                    growth = f.offset("%growth", group.index, rows, width)
                    orthonormalise(f, frames, growth, "%vectors", active)
        f.store_rows(states, block.values[1:])
    return f.module("body", _ARGUMENTS) + native.entry(_ARGUMENTS, flush=True)


def _move_frames(f: Function, inside: Stage, frames: str, active: int) -> None:
    with f.loop("%vectors") as vector:
        place = f.offset(frames, vector.index, active * f.width)
        f.store_rows(place, inside.given(v=f.load_rows(place, active)).output("v"))
