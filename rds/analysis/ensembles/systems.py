"""The system of an ensemble, as the driver sees it: it stops at any time, and has its draws."""

from collections.abc import Callable, Mapping
from typing import Protocol, cast, runtime_checkable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array, Indices
from rds._support.parameters import Record
from rds.theory.cocycle import Cocycle
from rds.theory.derived.cocycles import WrappedCocycle
from rds.theory.models import Method, Model, origin_of
from rds.theory.noise import Sample
from rds.theory.run import Run
from rds.theory.space import Space
from rds.work.families.cocycle import FamilyCocycle
from rds.work.families.family import Family
from rds.work.families.members import is_same


@runtime_checkable
class _HasFlow(Protocol):
    def flow(self, step: float, scheme: str = ...) -> Cocycle: ...


def family_of(system: Cocycle | Model, parameters: Mapping[str, ArrayLike]) -> Family | None:
    """Return the model of a `system` with each draw of some `parameters`, or refuse them."""
    if not isinstance(parameters, Mapping) or not all(isinstance(key, str) for key in parameters):
        raise TypeError(
            f"parameters must be a dict from names to arrays, as in {{'a': draws}}, not "
            f"{parameters!r:.80}."
        )
    if not parameters:
        return None
    if not isinstance(system, Cocycle):
        return Family(system, **parameters)
    origin = origin_of(system)
    if origin is None or origin.make(origin.model).describe() != system.in_float64().describe():
        raise TypeError(
            f"The parameters of {system!r:.200} cannot be varied. Pass the model, or a cocycle "
            "straight from its discretize(), flow() or cocycle()."
        )
    return Family(origin.model, **parameters)


def for_driver(system: Cocycle | Model, family: Family | None, first: int) -> Cocycle | Model:
    """Return a `system` with the draws of its `family`, if any. The `first` leads the pilot."""
    if not isinstance(system, Cocycle):
        return _Chosen(system, family, first)
    if family is None or (origin := origin_of(system)) is None:
        return system
    return Drawn(cast("FamilyCocycle", origin.make(family)), first)


@attrs.frozen(eq=False)
class _Chosen(Model):
    """A `model` whose step is yet to be chosen. At any step, its flow can stop at the times."""

    model: Model
    family: Family | None
    first: int

    @property
    def space(self) -> Space:
        return cast("Model", self.model if self.family is None else self.family[self.first]).space

    def cocycle_methods(self) -> list[Method]:
        whole = self.model if self.family is None else self.family
        methods = whole.cocycle_methods()
        if isinstance(self.model, _HasFlow):
            flow = cast("_HasFlow", whole).flow
            stiff = [each for each in methods if each.for_stiff]
            methods = [
                methods[0]._replace(cocycle=flow),
                *(each._replace(cocycle=lambda step: flow(step, "adaptive")) for each in stiff),
            ]
        if self.family is None:
            return methods
        return [each._replace(cocycle=self._drawn(each.cocycle)) for each in methods]

    def _drawn(self, make: Callable[[float], Cocycle]) -> Callable[[float], Cocycle]:
        return lambda step: Drawn(cast("FamilyCocycle", make(step)), self.first)


class Drawn(WrappedCocycle):
    """The cocycle of a `family`, which is taken apart for each block of paths.

    A pilot run of any number of states gets members from all over the group of the `first`.
    """

    def __init__(self, family: FamilyCocycle, first: int) -> None:
        self.family, self._first = family, first
        group = next(each for each in family.groups if first in each.rows)
        self._phi, self._table = group.phi, group.table
        super().__init__(self._with_members(1))

    def check(self, *, has_given_noise: bool) -> None:
        """Refuse draws that change the coordinates, or a noise that has been given."""
        groups, space = self.family.groups, self.space
        if any(
            (g.phi.space.names, g.phi.space.periods) != (space.names, space.periods) for g in groups
        ):
            raise ValueError(
                "The draws give the paths different coordinates, so they make no one ensemble. "
                "Use rds.sweep over such a parameter."
            )
        if has_given_noise and not all(is_same(each.phi.base, self.base) for each in groups):
            raise ValueError(
                "The draws give the paths different noises, so no one `omega` suits them all. "
                "Leave it out."
            )

    def _with_members(self, count: int) -> Cocycle:
        rows = np.linspace(0, len(self._table) - 1, count).round().astype(np.int64)
        return self._phi.with_parameters(self._table[rows])

    def with_step(self, step: float) -> Cocycle:
        return Drawn(self.family.with_step(step), self._first)

    def describe(self) -> Record:
        return self.family.describe()

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return self._with_members(len(x)).start_run(omega, x, frames)


def groups_of(phi: Cocycle, rows: Indices | slice) -> list[tuple[Indices | slice, Cocycle]]:
    """Return the groups of some `rows` that can share a run: their places, and their cocycle."""
    if not isinstance(phi, Drawn):
        return [(slice(None), phi)]
    groups = phi.family.for_rows(rows).groups
    return [(group.rows, group.phi.with_parameters(group.table)) for group in groups]
