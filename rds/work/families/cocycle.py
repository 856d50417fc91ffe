"""The cocycle of a family. Row i of a call belongs to member i."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array, Indices
from rds._support.parameters import Record, parameters, recorded
from rds.errors import DivergenceError
from rds.theory.cocycle import Cocycle
from rds.theory.noise import MetricDynamicalSystem, ProductShift, Sample, Samples
from rds.theory.run import Run, Starter, as_frames, pair
from rds.theory.runs.diverged import Diverged, without_nan
from rds.theory.space import Space, as_states, in_order
from rds.theory.state import RunState
from rds.theory.traits import PARAMETERS, StepTraits
from rds.work.families.groups import Group, Maker
from rds.work.families.members import FAILURES, Members, is_same, places_in

if TYPE_CHECKING:
    import xarray


class _EachOwn(ProductShift):
    """The noises of the groups of a family. Each has the sample that its seed gives it alone."""

    def _seeds(self, seed: int) -> list[int]:
        return [seed] * len(self.factors)


class FamilyCocycle(Cocycle):
    """Moves each of the `members` by its group's cocycle. `make` gives that of one member alone."""

    def __init__(self, members: Members, groups: Sequence[Group], make: Maker) -> None:
        self.members, self.groups, self._make = members, groups, make
        self.dt = groups[0].phi.dt

    def __len__(self) -> int:
        return len(self.members)

    def member(self, row: int) -> Cocycle:
        """Return the cocycle of one member."""
        return self._make(self.members.build(row))

    @functools.cached_property
    def base(self) -> MetricDynamicalSystem:
        first, *others = bases = tuple(group.phi.base for group in self.groups)
        return first if all(is_same(each, first) for each in others) else _EachOwn(bases)

    @functools.cached_property
    def has_one_space(self) -> bool:
        """Whether the members have the same coordinates, if not the same walls."""
        spaces = (group.phi.space for group in self.groups)
        return len({(space.names, space.periods) for space in spaces}) == 1

    @property
    def space(self) -> Space:
        if not self.has_one_space:
            raise ValueError(
                "The members of this family have different coordinates, so their states are no "
                "rows of one array. Call each alone, as family[i], or pass it to an analysis."
            )
        return self.groups[0].phi.space

    @property
    def step(self) -> float | None:
        return self.groups[0].phi.step

    @property
    def step_traits(self) -> StepTraits:
        return self.groups[0].phi.step_traits

    def with_step(self, step: float) -> "FamilyCocycle":
        return self.map_members(operator.methodcaller("with_step", step))

    def in_float64(self) -> "FamilyCocycle":
        return self.map_members(operator.methodcaller("in_float64"))

    def map_members(self, change: Callable[[Cocycle], Cocycle]) -> "FamilyCocycle":
        groups = [group._replace(phi=change(group.phi)) for group in self.groups]
        return FamilyCocycle(self.members, groups, functools.partial(_then, self._make, change))

    def for_rows(self, rows: Indices | slice) -> "FamilyCocycle":
        numbers, places = (each[rows] for each in self._places)
        groups = []
        for number in np.unique(numbers).tolist():
            own, group = np.flatnonzero(numbers == number), self.groups[number]
            groups.append(Group(own, group.phi, group.table[places[own]]))
        return FamilyCocycle(self.members.take(rows), groups, self._make)

    @functools.cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """The number of each member's group, and its position there."""
        return places_in([group.rows for group in self.groups], len(self))

    def noise_of(self, row: int, omega: Sample) -> Sample:
        """Return a sample or a batch of this cocycle's base as one of a member's own."""
        if not isinstance(base := getattr(omega, "base", None), _EachOwn):
            return omega
        own = self.groups[self._places[0][row]].phi.base
        pairs = zip(base.factors, omega.parts, strict=True)
        return next((part for factor, part in pairs if is_same(factor, own)), omega)

    def describe(self) -> Record:
        values = {name: recorded(column) for name, column in self.members.values.items()}
        record = {"parameters": parameters(self.members.model) | values, "varied": [*values]}
        first, *others = (group.phi.describe() for group in self.groups)
        common = {k: v for k, v in first.items() if all(each.get(k) == v for each in others)}
        return common | record

    def source(self, *, tangent: bool = False) -> str:
        codes = (group.phi.source(tangent=tangent) for group in self.groups)
        return "\n\n".join(dict.fromkeys(codes))

    def __repr__(self) -> str:
        name, varied = type(self.members.model).__name__, ", ".join(self.members.values)
        step = f" at step {self.step}" if self.step else ""
        return f"<Cocycle of {len(self):,} members of {name}, which differ in {varied}{step}>"

    def start_run(self, omega: Sample, x: ArrayLike, frames: ArrayLike | None = None) -> Run:
        states = pair(self.space, omega, self._for_each(omega, x))[0]
        vectors, runs = as_frames(self.space, frames, states), []
        for rows, phi, table in self.groups:
            own = self.noise_of(rows[0], omega)
            own = own[rows] if isinstance(own, Samples) else own
            with self.members.blaming(rows):
                start = phi.with_parameters(table).start_run
                runs.append(start(own, states[rows], None if vectors is None else vectors[rows]))
        return _FamilyRun(self, omega, runs)

    def _for_each(self, omega: Sample, x: ArrayLike) -> ArrayLike:
        """Return states with a row for each member, given those or one for all."""
        if isinstance(omega, Samples) and len(omega) != len(self):
            raise ValueError(
                f"The family has {len(self):,} members, but there are {len(omega):,} samples of "
                "the noise. Give one for all the members, or one for each."
            )
        states, single = as_states(self.space, without_nan(x := in_order(self.space, x))[0])
        if single:
            return np.repeat(np.reshape(x, (1, -1)), len(self), axis=0)
        if len(states) != len(self):
            raise ValueError(
                f"The family has {len(self):,} members, but x has {len(states):,} rows. Give one "
                "state for all the members, or one for each. For several states of each, repeat "
                "the values of the parameters, as np.repeat does."
            )
        return x

    def __call__(
        self, t: float, omega: Sample, x: ArrayLike, *, diverged: Diverged = "raise"
    ) -> Array:
        return super().__call__(t, omega, self._for_each(omega, x), diverged=diverged)

    def orbit(
        self, times: ArrayLike, omega: Sample, x: ArrayLike, **options: Any
    ) -> "xarray.DataArray":
        orbit = super().orbit(times, omega, self._for_each(omega, x), **options)
        values = {name: each for name, each in self.members.values.items() if each.ndim == 1}
        labels = {n: (orbit.dims[1], each) for n, each in values.items() if n not in orbit.dims}
        return orbit.assign_coords(labels)

    def tangent(self, t: float, omega: Sample, x: ArrayLike, v: ArrayLike) -> Array:
        return super().tangent(t, omega, self._for_each(omega, x), v)

    def jacobian(self, t: float, omega: Sample, x: ArrayLike) -> Array:
        return super().jacobian(t, omega, self._for_each(omega, x))

    def evolve(self, t: float, omega: Sample, x: Array) -> Array:
        return self(t, omega, x)

    def linearize(self, t: float, omega: Sample, x: Array) -> Array:
        return self.jacobian(t, omega, x)


def _then(make: Maker, change: Callable[[Cocycle], Cocycle], model: object) -> Cocycle:
    return change(make(model))


class _FamilyRun(Run):
    """The `runs` of the groups, with their rows in the order of the members."""

    cocycle: FamilyCocycle

    def __init__(self, cocycle: FamilyCocycle, omega: Sample, runs: Sequence[Run]) -> None:
        self.cocycle, self.omega, self._runs = cocycle, omega, runs
        self._rows = [group.rows for group in cocycle.groups]
        self._order = np.argsort(np.concatenate(self._rows))
        self.exact_derivative = all(run.exact_derivative for run in runs)
        self.stretches_rows_apart = all(run.stretches_rows_apart for run in runs)
        self.weak_order = min(run.weak_order for run in runs)

    @property
    def state(self) -> RunState:
        if len(self._runs) == 1:
            return self._runs[0].state
        # The parameters stay with their groups, whose tables may have other columns.
        states = [_without_parameters(run.state) for run in self._runs]
        return RunState.concatenate(states).take(self._order)

    @state.setter
    def state(self, state: RunState) -> None:
        for (rows, _, table), run in zip(self.cocycle.groups, self._runs, strict=True):
            run.state = state.take(rows).with_parts(**{PARAMETERS: table})

    @property
    def time(self) -> float:
        return self._runs[0].time

    @property
    def states(self) -> Array:
        return self._joined(lambda run: run.states)

    @property
    def frames(self) -> Array:
        return self._joined(lambda run: run.frames)

    @property
    def carries_noise(self) -> bool:
        return any(run.carries_noise for run in self._runs)

    @property
    def stops_freely(self) -> bool:
        return all(run.stops_freely for run in self._runs)

    def advance(self, time: float) -> None:
        self._each(lambda run: run.advance(time))

    def record(self, times: Array) -> Array:
        return self._joined(lambda run: run.record(times), axis=1)

    def stretch(self, time: float) -> Array:
        return self._joined(lambda run: run.stretch(time))

    def fork(self) -> Self:
        forked = type(self)(self.cocycle, self.omega, [run.fork() for run in self._runs])
        forked.may_diverge = self.may_diverge
        return forked

    def allow_divergence(self) -> Self:
        self._each(lambda run: run.allow_divergence())
        return super().allow_divergence()

    def run_starter(self) -> Starter:
        # The state that such a run is given has the parameters of its rows.
        return self._runs[0].run_starter() if len(self._runs) == 1 else super().run_starter()

    def _joined(self, action: Callable[[Run], Array], axis: int = 0) -> Array:
        first, *others = results = self._each(action)
        return np.concatenate(results, axis).take(self._order, axis) if others else first

    def _each(self, action: Callable[[Run], Any]) -> list[Any]:
        results = []
        for rows, run in zip(self._rows, self._runs, strict=True):
            try:
                results.append(action(run))
            except DivergenceError as error:
                row = int(rows[error.point])
                text = str(error).replace(f"Point {error.point}", "Its state", 1)
                message = f"In {self.cocycle.members.label(row)}: {text}"
                own = str(error).replace(f"Point {error.point}", "Point 0", 1)
                named = DivergenceError(message, error.time, row)
                setattr(named, FAILURES, {row: DivergenceError(own, error.time, 0)})
                raise named from None
        return results


def _without_parameters(state: RunState) -> RunState:
    parts = {name: part for name, part in state.parts.items() if name != PARAMETERS}
    return attrs.evolve(state, parts=parts)
