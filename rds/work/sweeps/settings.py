"""What a store remembers of the sweep that fills it, and how another sweep differs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rds._support.parameters import Record, fields, is_sparse, recorded, stored
from rds.work.fingerprint.attributes import is_cache
from rds.work.fingerprint.describe import Fingerprint, fingerprint
from rds.work.fingerprint.numbers import as_parameter
from rds.work.sweeps.cells import Job
from rds.work.sweeps.copies import Additions, with_values

#: A parameter of one of these types is written in full in the key of each cell.
_IN_KEYS = (type(None), bool, int, float, str, np.float64, np.int64)
_MAX_SHOWN = 5


def settings(job: Job) -> Fingerprint:
    """Describe all that results depend on but the cells' keys, and warn of what cannot be."""
    model = with_values(job.model, {}, Additions())
    in_keys = {name for name, value in fields(model).items() if type(value) in _IN_KEYS}
    state = {
        name: as_parameter(value)
        for name, value in stored(model).items()
        if name not in in_keys and not is_cache(model, name)
    }
    state |= job.added.values
    found = fingerprint(job.code | {f"the model's {name}": state[name] for name in sorted(state)})
    found.warn_of_the_unknown()
    return found


def as_in_store(
    fixed: Record, job: Job, header: Mapping[str, Any], texts: Mapping[str, str]
) -> Record:
    """Return the `fixed` parameters, spelled as in the keys of a store with this `header`.

    An older store has a large array in full, and a sparse one by its repr, in place of a digest.
    Its settings hold the values of both. So do the `texts` of an object whose repr varies, as
    that of a set does.
    """
    given, spelled = fields(job.model), dict(fixed)
    for name, old in header.get("fixed", {}).items():
        if header["settings"] == texts and name in fixed and type(given.get(name)) not in _IN_KEYS:
            spelled[name] = old
        elif isinstance(fixed.get(name), dict) and not isinstance(old, dict):
            if is_sparse(given.get(name)):
                is_same = old == repr(given[name])
            else:
                is_same = recorded(np.array(old)) == fixed[name]
            if is_same:
                spelled[name] = old
    return spelled


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Return the first things in which two headers differ, or "" if their cells may be mixed."""
    return "; ".join(list(_differences(old, new))[:_MAX_SHOWN])


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for part in ("fixed", "settings"):
        then, now = old[part], new[part]
        for name in then | now:
            # A parameter that was fixed may become a dimension, and the other way round.
            if part == "fixed" and not (name in then and name in now):
                continue
            before, after = then.get(name, "absent"), now.get(name, "absent")
            # NaN differs from itself, but its text does not.
            if before != after and repr(before) != repr(after):
                yield f"{name}: {before!s:.200} then, {after!s:.200} now"
