"""A space in types that JSON can hold, and back."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from rds._support.parameters import Record
from rds.theory.layout import stem
from rds.theory.space import Space, coordinate_of, space_of
from rds.theory.walls import NO_WALL, Wall


def _wall_record(wall: Wall) -> Record:
    low, high = (end if math.isfinite(end) else None for end in (wall.low, wall.high))
    return {"low": low, "high": high, "boundary": list(wall.boundary)}


def space_record(space: Space) -> list[tuple[object, ...]]:
    """Return the name and the period of each coordinate, and then its walls if it has any."""
    return [
        (name, period) if wall == NO_WALL else (name, period, _wall_record(wall))
        for name, period, wall in zip(space.names, space.periods, space.ends, strict=True)
    ]


def recorded_space(record: Sequence[Sequence[Any]]) -> Space:
    """Return the space of which this is the `space_record`."""
    return Space(
        *(
            coordinate_of(name, period, Wall.of(**wall[0]) if wall else NO_WALL)
            for name, period, *wall in record
        )
    )


def walls_record(space: Space) -> Record:
    """Return the walls of each block and lone coordinate that has any, by name."""
    if space.walls is None:
        return {}
    ends = space.ends
    walls: dict[str, Wall] = {}
    for name, (where, _) in space.layout.parts.items():
        if len(set(ends[where])) == 1:
            walls[name] = ends[where.start]
        else:
            walls.update(zip(space.names[where], ends[where], strict=True))
    return {name: _wall_record(wall) for name, wall in walls.items() if wall != NO_WALL}


def periods_record(space: Space) -> Record:
    """Return the period of each block and lone coordinate that is an angle, by name."""
    periods: Record = {}
    for name, (where, _) in space.layout.parts.items():
        if (period := space.periods[where.start]) and len(set(space.periods[where])) == 1:
            periods[name] = period
    return periods


def recorded_periods(names: Sequence[str], attributes: Mapping[Any, Any]) -> list[float]:
    """Return the period of each of `names` from an orbit's `attributes`, or 0 if it has none."""
    record = json.loads(attributes.get("provenance", "{}")).get("periods", {})
    return [record.get(name, record.get(stem(name), 0.0)) for name in names]


def with_walls(space: Space, attributes: Mapping[Any, Any]) -> Space:
    """Return `space` with the walls in the provenance of an orbit's or a sweep's `attributes`."""
    record = json.loads(attributes.get("provenance", "{}")).get("walls", {})
    walls = {name: Wall.of(**wall) for name, wall in record.items()}
    ends = [walls.get(name, walls.get(stem(name), NO_WALL)) for name in space.names]
    return space_of(space.names, space.periods, ends)
