"""Find the members of a family that one kernel can move, each with its parameters in its lanes.

One member is traced for them all. What that trace has read off the parameters, as an ``if`` does,
holds only for those that give the same. The library also decides by trials on numbers, as on the
default scheme. So the members with extreme values and with zeros are traced too, and must agree.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.parameters import restore, shallow_copy
from rds._support.varied import Varied, noting_readings
from rds.theory.cocycle import Cocycle
from rds.work.families.members import Kin, Members, is_same, labels_of, rows_by_label

#: Returns the cocycle of a model, as its `discretize` does at some step.
Maker: TypeAlias = Callable[[object], Cocycle]


class Group(NamedTuple):
    """Some `rows` of a family, which move in one run of `phi`.

    Each needs its row of the `table` as the part `PARAMETERS`. A table may have no columns.
    """

    rows: Indices
    phi: Cocycle
    table: Array


def groups_of(members: Members, kin: Kin, make: Maker) -> Iterator[Group]:
    """Split members that are `kin` into groups."""
    table, zeros = kin.table, np.count_nonzero(kin.table == 0, axis=1)
    plainest = np.flatnonzero(zeros == zeros.min())
    typical = plainest[len(plainest) // 2]
    model = members.build(int(kin.rows[typical]))

    def traced(values: Array) -> Cocycle:
        restore(marked := shallow_copy(model), _varied(kin.names, values))
        return make(marked)

    try:
        with noting_readings() as readings:
            phi = traced(table[typical])
    except Exception:
        # The user's code may raise anything. Each member then shows whether it fails by itself.
        phi, readings = None, []
    if phi is None or phi.common_step() is None:
        yield from _one_by_one(members, kin, make)
        return
    labels = labels_of([np.zeros(len(table)), *(reading(table) for reading in readings)])
    if not labels.any():
        labels = _by_trials(table, table[typical], phi.common_step(), traced)
    if not labels.any():
        yield Group(kin.rows, phi, table)
        return
    for some in rows_by_label(labels):
        yield from groups_of(members, kin.take(some), make)


def _varied(names: list[str], values: Array) -> dict[str, Varied]:
    return {name: Varied(values[column], column) for column, name in enumerate(names)}


def _one_by_one(members: Members, kin: Kin, make: Maker) -> Iterator[Group]:
    for some in rows_by_label(labels_of([np.zeros(len(kin.rows)), kin.table])):
        rows = kin.rows[some]
        with members.blaming(rows):
            phi = make(members.build(int(rows[0])))
        yield Group(rows, phi, kin.table[some, :0])


def _by_trials(
    table: Array, typical: Array, step: object, traced: Callable[[Array], Cocycle]
) -> Indices:
    """Return labels that tell apart the rows which may have another `step` than the `typical`."""

    def differs(values: Array) -> bool:
        if np.array_equal(values, typical):
            return False
        try:
            with noting_readings():
                return not is_same(traced(values).common_step(), step)
        except Exception:
            # The user's code may raise anything, which the member's own trace will show.
            return True

    special = {*table.argmin(axis=0), *table.argmax(axis=0), *(table == 0).argmax(axis=0)}
    odd = next((table[row] for row in sorted(special) if differs(table[row])), None)
    if odd is None:
        return np.zeros(len(table), dtype=np.int64)
    for column, values in enumerate(table.T):
        if differs(np.where(np.arange(len(odd)) == column, odd, typical)):
            return labels_of([values if odd[column] else values == 0])
    return labels_of([table])
