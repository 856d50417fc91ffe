"""The record of what made a result."""

import json
from collections.abc import Mapping
from typing import Protocol

from rds._support.parameters import Record
from rds.theory.noise import Sample, Samples
from rds.theory.space import Space
from rds.theory.space_record import walls_record
from rds.version import VERSION


class Described(Protocol):
    """A cocycle, as far as a record needs it."""

    @property
    def space(self) -> Space: ...

    def describe(self) -> Record: ...


def provenance(phi: Described, **settings: object) -> Record:
    """Return the record of a result that was computed from `phi` with `settings`."""
    walls = {"walls": found} if (found := walls_record(phi.space)) else {}
    return {**phi.describe(), **walls, **settings, "version": VERSION}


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
