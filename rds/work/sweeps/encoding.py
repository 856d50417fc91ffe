"""A cell's outcome as bytes, and back."""

import json
import math
from collections.abc import Iterator

import numpy as np

from rds.results.names import unused
from rds.theory.provenance import to_json
from rds.work.sweeps.cells import Outcome

#: The fields of an `Outcome` that are kept as JSON, under these names.
_JSON_FIELDS = ("reason", "warning", "labels", "names", "provenance")
#: SQLite holds at most 1 GB in a row, and copies each row that it writes.
PIECE_BYTES = 2**24


def encoded(outcome: Outcome) -> Iterator[bytes]:
    """Yield a line of JSON and then the arrays, in pieces of about `PIECE_BYTES`."""
    facts = {name: getattr(outcome, name) for name in _JSON_FIELDS}
    facts["variables"] = [
        (name, dims, array.dtype.str, array.shape)
        for name, (dims, array) in outcome.variables.items()
    ]
    arrays = (array.ravel().view(np.uint8).data for _, array in outcome.variables.values())
    piece = b""
    for part in (memoryview(f"{to_json(facts)}\n".encode()), *arrays):
        for start in range(0, len(part), PIECE_BYTES):
            piece += part[start : start + PIECE_BYTES]
            if len(piece) >= PIECE_BYTES:
                yield piece
                piece = b""
    if piece:
        yield piece


def decoded(status: str, data: bytes | bytearray) -> Outcome:
    """Return the outcome whose pieces, end to end, are `data`."""
    offset = data.index(b"\n") + 1
    facts = json.loads(data[:offset])
    variables = {}
    for name, dims, dtype, shape in facts.pop("variables"):
        array = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
        variables[name] = tuple(dims), array
        offset += array.nbytes
    return Outcome(status, variables=variables, **facts)


def add_unmeasured_errors(outcome: Outcome) -> None:
    """Give an ``error`` of NaN to each result that has a ``stderr`` and no whole error."""
    variables = outcome.variables
    for key in outcome.names:
        is_alone = key == "value" and "value_stderr" not in variables
        prefix = "" if is_alone else f"{key}_"
        # With a prefix, "error" by itself may be a key of the user's.
        signs = ("error",) if is_alone else ("time_error", "step_error")
        if f"{prefix}stderr" in variables and not any(prefix + sign in variables for sign in signs):
            dims, stderr = variables[f"{prefix}stderr"]
            variables[unused(f"{prefix}error", variables)] = (
                dims,
                np.full(stderr.shape, np.nan),
            )
