"""The whole error of an estimate: its fields in a result, and how it prints."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import attrs
import numpy as np

from rds._support.checks import Array
from rds.results.base import Result, with_error

#: A part of the error is named in print if it is at least this share of the whole.
_MATTERS = 0.3
#: The default of the field `error`.
SAME_AS_STDERR: Any = attrs.Factory(lambda result: result.stderr, takes_self=True)
#: An outcome that is expected four times is never seen in 2% of all samples. So two errors must
#: reach four counts, and one error this many.
UNSEEN = 2


class Measured(Protocol):
    """A result with a whole error and its parts."""

    @property
    def value(self) -> float | Array: ...
    @property
    def stderr(self) -> float | Array: ...
    @property
    def error(self) -> float | Array: ...
    @property
    def time_error(self) -> float | Array | None: ...
    @property
    def step_error(self) -> float | Array | None: ...
    @property
    def provenance(self) -> Mapping[str, Any]: ...


def known_error(result: Measured) -> Array:
    """Return `error`, or `stderr` where that is unknown, as it is in a file of format 1."""
    return np.where(np.isnan(result.error), result.stderr, result.error)


def measurements(result: Measured, indices: Iterable[int] | None = None) -> list[str]:
    """Return text such as ``0.31 ± 0.01 (sampling 0.003, step 0.01)`` for all or some values."""
    values, errors = np.ravel(result.value), np.ravel(known_error(result))
    return [
        with_error(values[index], errors[index]) + _parts(result, index, errors[index])
        for index in (range(len(values)) if indices is None else indices)
    ]


def _parts(result: Measured, index: int, error: float) -> str:
    """Return the parts of one value's `error` that matter, in brackets."""
    given = {"finite time": result.time_error, "step": result.step_error}
    others = {name: np.ravel(part)[index] for name, part in given.items() if part is not None}
    if not others:
        return ""
    if all(map(math.isnan, others.values())):
        return " (sampling only)"
    parts = {"sampling": np.ravel(result.stderr)[index], **others}
    large = {name: size for name, size in parts.items() if size >= _MATTERS * error > 0}
    words = [f"{name} {size:.1g}" for name, size in large.items()] if len(large) > 1 else [*large]
    words += [f"{name} not measured" for name, size in others.items() if math.isnan(size)]
    return f" ({', '.join(words)})" if words else ""


def footnotes(result: Result) -> str:
    """Return last lines with what was chosen or conditioned on, and why the result is in doubt."""
    record, lines = result.provenance, []
    if record.get("chosen"):
        method = f"{record['scheme']!r} at step {record['step']:g}, " if record.get("step") else ""
        goal = " or ".join(
            f"{key} {record[key]:g}" for key in ("tolerance", "rtol") if key in record
        )
        size = f"{record['paths']:,} paths"
        if record.get("grown", "time") == "time":
            size = f"transient {record['transient']:g} and time {record['time']:g}"
        lines.append(f"Chosen for {goal}: {method}{size}.")
    if measure := record.get("conditioned"):
        lines.append(f"Conditioned on staying inside, under the {measure} measure.")
        if "escape_rate" in record:
            rate = with_error(record["escape_rate"], record["escape_rate_error"])
            lines.append(f"Paths escape at the rate {rate}.")
    if causes := record.get("doubts"):
        lines.append(f"In doubt: {'; '.join(causes)}.")
    return "".join(f"\n{line}" for line in lines)


def share_error(share: Array, count: Array | int) -> Array:
    """Return the error of a `share` of so many independent trials.

    This is the binomial standard error, widened as in Wilson's interval. The chance lies within two
    errors at least 95% of the time, even if no trial had the outcome, or all did.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = share * (1 - share) / count + np.divide(UNSEEN, count) ** 2
    return np.asarray(np.minimum(np.sqrt(variance), 1 / 2))
