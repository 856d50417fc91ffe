"""Where a process lives: the ends of each axis, and the targets and guards that stop it."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.systems.transforms.state_functions import Region
from rds.theory.coefficients import Guard, Level

#: The fates that are no target or guard: to go on, to be turned back, and to stay on a wall.
FREE, REFLECTED, STUCK = 0, -1, -2


def lost_at(axis: int, side: int) -> int:
    """Return the fate of leaving the box, where the process would go on, at a `side` of 0 or 1."""
    return STUCK - 1 - 2 * axis - side


def side_of(fate: int) -> tuple[int, int]:
    """Return the axis and the side at which a path of that `fate` is lost."""
    return divmod(STUCK - 1 - fate, 2)


class Kind(enum.Enum):
    """What an axis ends in."""

    #: A wall that turns paths back, or a place that they cannot get beyond.
    CLOSED = enum.auto()
    #: A wall on which paths stay.
    STICKY = enum.auto()
    #: Infinity, or a place that paths approach and never reach.
    OPEN = enum.auto()
    #: The other end.
    SEAM = enum.auto()


class End(NamedTuple):
    """The `place` at which an axis ends, which the box need not reach."""

    place: float
    kind: Kind


@attrs.frozen(eq=False)
class Domain:
    """The `ends` of each axis, the `targets`, and the `guards` of resets.

    Attributes
    ----------
    starts
        States of shape (n, d). Only what they are connected with counts.
    levels
        Where cells must end, or be integrated in parts: all edges, guards and kinks.
    centres
        For each axis, the places about which something may be narrow.
    """

    ends: Sequence[tuple[End, End]]
    starts: Array
    targets: Sequence[Region] = ()
    guards: Sequence[Guard] = ()
    levels: Sequence[Level] = ()
    centres: Sequence[Array] = (np.zeros(0),) * 2

    @property
    def curves(self) -> list[Level]:
        """The levels that are not parallel to an axis."""
        return [level for level in self.levels if len(level.axes) > 1]

    def is_periodic(self, axis: int) -> bool:
        """Return whether an `axis` is a circle."""
        return self.ends[axis][0].kind is Kind.SEAM

    def fate_of_guard(self, number: int) -> int:
        """Return the fate of reaching one of the `guards`."""
        return 1 + len(self.targets) + number

    def fates(self, x: Array) -> Indices:
        """Return for states of shape (..., d) the first target or guard, from 1, or else `FREE`."""
        found = np.full(x.shape[:-1], FREE)
        met = [each.holds(x) for each in self.targets]
        met += [each.level.gap(x) > 0 for each in self.guards]
        for number, is_met in reversed([*enumerate(met, start=1)]):
            found[is_met] = number
        return found

    def fates_at_side(self, axis: int, side: int, on: Array, beyond: Array) -> Indices:
        """Return the fates at states `on` a side of the box, given those just `beyond` it."""
        place, kind = self.ends[axis][side]
        if kind is Kind.OPEN or (on[:, axis] != place).any():
            return np.where(fates := self.fates(beyond), fates, lost_at(axis, side))
        return np.where(fates := self.fates(on), fates, STUCK if kind is Kind.STICKY else REFLECTED)
