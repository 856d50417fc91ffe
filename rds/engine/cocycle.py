"""The cocycle of a compiled random map. Every traced model runs through it."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from rds.checks import Array
from rds.engine.tiles import Leg, March
from rds.kernels.vector.iterated import IteratedMap
from rds.noise.keyed import KeyedShift, unpack
from rds.parameters import parameters
from rds.systems.drive import Drive
from rds.theory.cocycle import Cocycle, DerivedCocycle
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.space import Space, within
from rds.theory.time import SECOND, check_step, to_ticks
from rds.tracing.graph import Expr


@attrs.frozen(eq=False)
class System:
    """A traced random map with its noise and its description. It holds no code of the user's."""

    space: Space
    map: IteratedMap
    drive: Drive
    title: str
    facts: Mapping[str, Any]
    channels: tuple[str, ...]

    @classmethod
    def build(
        cls,
        model: object,
        space: Space,
        x: Sequence[Expr],
        noise: Sequence[Expr],
        dt: Expr,
        following: Sequence[Expr],
        drive: Drive,
        facts: Mapping[str, Any],
    ) -> "System":
        """Make the system of the map (x, noise) ↦ `following`."""
        iterated = IteratedMap([*x], noise, dt, [*following], space.periods)
        subject = getattr(model, "_subject", model)
        named = {"model": type(subject).__name__, "parameters": parameters(subject), **facts}
        title = repr(model) if type(model).__repr__ is not object.__repr__ else named["model"]
        return cls(space, iterated, drive, title, named, tuple(leaf.value for leaf in noise))


class CompiledCocycle(DerivedCocycle):
    """Iterates a `System` at `step`.

    If `dt` is None it is continuous: the steps then lie on a grid that is fixed to the noise's
    key, not to ω's offset, with a partial step at either end. The cocycle law thus holds to
    rounding on that grid, and to the error of one step off it.
    """

    def __init__(self, system: System, step: float, dt: float | None) -> None:
        self._system, self._step, self.dt = system, step, dt
        self._base, self._ticks = system.drive.base(dt), to_ticks(step)

    @property
    def base(self) -> KeyedShift:
        return self._base

    @property
    def space(self) -> Space:
        return self._system.space

    @property
    def step(self) -> float | None:
        return self._step if "scheme" in self._system.facts else None

    def with_step(self, step: float) -> Cocycle:
        if self.step is None:
            return super().with_step(step)
        step = check_step(step, "step")
        return CompiledCocycle(self._system, step, self.dt and step)

    def describe(self) -> dict[str, Any]:
        return {**self._system.facts, "dt": self.dt, "step": self.step}

    def source(self, *, tangent: bool = False) -> str:
        iterated, names = self._system.map, self.space.names
        states = [*names, *(f"z{index}" for index in range(iterated.size - len(names)))]
        inputs = {"x": states, "w": self._system.channels, "dt": ["dt"]}
        program = iterated.tangent_program if tangent else iterated.program
        return program.listing(inputs | {"v": [f"d_{name}" for name in names]})

    def __repr__(self) -> str:
        parts = [f"{'Cocycle' if self.dt else 'Flow'} of {self._system.title}"]
        if self.step is not None:
            parts.append(f"by {self._system.facts['scheme']!r} at step {self.step}")
        return f"<{' '.join(parts)}>"

    def _run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return _CompiledRun(self, omega, x, frames)


class _CompiledRun(Run):
    cocycle: CompiledCocycle

    def __init__(self, phi: CompiledCocycle, omega: Sample, x: Array, frames: Array | None) -> None:
        super().__init__(phi, omega, x, frames)
        system = phi._system
        first, indices = unpack(omega, system.drive.kind)
        self._origin = self._position = first.ticks
        self._march = March(system.map, system.drive, first, indices if len(x) else ())
        for axis, period in enumerate(phi.space.periods):
            # An angle that a kernel left a hair beyond the seam must keep its bits.
            if period and not within(x[:, axis], bound := period * (0.5 + 1e-9)):
                outside = abs(x[:, axis]) > bound
                self._x = x = x.copy()
                x[outside, axis] = phi.space.wrap(x[outside])[:, axis]
        if (passengers := system.drive.passengers(omega, phi._step)) is not None:
            self._x = np.hstack([x, np.broadcast_to(passengers, (len(x), passengers.shape[-1]))])

    @property
    def states(self) -> Array:
        return self._x[:, : self.cocycle.space.dim]

    def lenient(self) -> Self:
        self._march = attrs.evolve(self._march, strict=False)
        return super().lenient()

    def _legs(self, time: float) -> list[Leg]:
        """Return the stretches of equal steps that lead to `time`, and move the clock there."""
        phi, start = self.cocycle, self._position
        end, step = self._origin + phi.base._ticks(time), phi._ticks
        self._position, self.time = end, time
        if phi.dt:
            return [Leg(start, step, phi.dt, (end - start) // step)] if end > start else []
        first = min(start + -start % step, end)
        count, rest = divmod(end - first, step)
        legs = [
            Leg(start, first - start, (first - start) / SECOND, int(first > start)),
            Leg(first, step, phi._step, count),
            Leg(end - rest, rest, rest / SECOND, int(rest > 0)),
        ]
        return [leg for leg in legs if leg.count > 0]

    def advance(self, time: float) -> None:
        for leg in self._legs(time):
            self._x, self._frames, _ = self._march(leg, self._x, self._frames)

    def record(self, times: Array) -> Array:
        phi, dim = self.cocycle, self.cocycle.space.dim
        if phi.dt is not None:
            stops = np.rint(times / phi.dt).astype(np.int64) - round(self.time / phi.dt)
        else:
            ends = [self._origin + to_ticks(time) for time in times.tolist()]
            if any(tick % phi._ticks for tick in (self._position, *ends)):
                return super().record(times)
            stops = np.array([(end - self._position) // phi._ticks for end in ends])
        orbit = np.empty((len(times), len(self._x), dim))
        skipped = np.searchsorted(stops, 1)
        orbit[:skipped] = self.states
        for leg in self._legs(float(times[-1])):
            moved = self._march(leg, self._x, self._frames, stops[skipped:], orbit[skipped:])
            self._x, self._frames, _ = moved
        return orbit

    def stretch(self, time: float) -> Array:
        growth = np.zeros(self._frames.shape[:2])
        for leg in self._legs(time):
            every = int(np.clip(0.25 / leg.dt, 1, 64)) if self.cocycle.step else 1
            growth += self._stretch(leg, every)
        return growth

    def _stretch(self, leg: Leg, every: int) -> Array:
        """Factorise every so many steps, and do the lanes that lost accuracy again, more often."""
        x, frames = self._x, self._frames
        self._x, self._frames, growth = self._march(leg, x, frames, every=every)
        while len(lost := np.flatnonzero(growth[:, -1])) and every > 1:
            every = max(every // 8, 1)
            again = self._march.rows(lost)(leg, x[lost], frames[lost], every=every)
            _, self._frames[lost], growth[lost] = again
        if len(lost):
            self._frames[lost], growth[lost, :-1] = self._stretch_slowly(leg, lost, x, frames)
        return growth[:, :-1]

    def _stretch_slowly(self, leg: Leg, lost: Any, x: Array, frames: Array) -> tuple[Array, Array]:
        """Take steps that are singular, or nearly so, for which Gram–Schmidt will not do."""
        omega = self.omega[lost] if isinstance(self.omega, Samples) else self.omega
        omega = self.cocycle.base.shift((leg.start - self._origin) / SECOND, omega)
        run = self.cocycle._run(omega, x[lost, : self.cocycle.space.dim], frames[lost])
        growth = run.stretch_slowly(leg.count * leg.dt, digits=14, longest=leg.dt)
        return run.frames, growth
