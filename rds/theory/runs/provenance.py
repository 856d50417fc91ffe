"""What results and files record of a cocycle, its noise and its space, in types of JSON."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from rds._support.checks import Array
from rds._support.labels import stem
from rds._support.parameters import Record
from rds.theory.coordinates import NO_WALL, Wall, coordinate_of
from rds.theory.noise import Sample, Samples
from rds.theory.space import Space, space_of
from rds.version import VERSION

if TYPE_CHECKING:
    import xarray


class Described(Protocol):
    """A cocycle, as far as a record needs it."""

    @property
    def space(self) -> Space: ...

    def describe(self) -> Record: ...


def provenance(phi: Described, **settings: object) -> Record:
    """Return the record of a result that was computed from `phi` with `settings`."""
    walls = {"walls": found} if (found := _walls_record(phi.space)) else {}
    names = [name for name, (_, shape) in phi.space.layout.parts.items() if shape]
    blocks = {"blocks": names} if names else {}
    return {**phi.describe(), **walls, **blocks, **settings, "version": VERSION}


def describe_noise(omega: Sample) -> Record:
    """Return what a result records of its ω."""
    record: Record = {
        "omega": repr(omega)[:200],
        "seed": getattr(getattr(omega, "template", omega), "seed", None),
    }
    if isinstance(omega, Samples) and omega.shared:
        record["shared"] = list(omega.shared)
    return record


def to_json(value: object) -> str:
    """Return `value` as JSON, with NumPy's numbers and arrays as plain ones."""
    return json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else repr(v))


def attributes(record: Mapping[str, object]) -> Record:
    """Return a record as netCDF attributes: whole as JSON, and its main entries for reading."""
    main = ("model", "parameters", "scheme", "step", "seed", "version")
    shown = {name: record[name] for name in main if record.get(name) is not None}
    plain = {
        name: v if isinstance(v, str | float | int) else to_json(v) for name, v in shown.items()
    }
    return {**plain, "provenance": to_json(dict(record))}


def labelled_orbit(
    phi: Described, times: Array, omega: Sample, states: Array
) -> "xarray.DataArray":
    """Return the `states` at `times` with their labels. Those of one orbit have two axes."""
    import xarray

    rows = [] if states.ndim == 2 else ["path" if isinstance(omega, Samples) else "point"]
    labels = {"time": times, "coordinate": list(phi.space.names)}
    angles = {"periods": periods} if (periods := _periods_record(phi.space)) else {}
    record = attributes(provenance(phi, **angles, **describe_noise(omega)))
    return xarray.DataArray(states, labels, ["time", *rows, "coordinate"], "state", record)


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


def _walls_record(space: Space) -> Record:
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


def _periods_record(space: Space) -> Record:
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
