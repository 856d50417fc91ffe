"""The parameters of a model, whatever kind of class it is."""

import dataclasses
import re
from typing import Any

import attrs
import numpy as np


def fields(owner: Any) -> dict[str, Any]:
    """Return the attributes that an attrs class, a dataclass or a plain instance was given."""
    if attrs.has(kind := type(owner)):
        return {field.name: getattr(owner, field.name) for field in attrs.fields(kind)}
    if dataclasses.is_dataclass(kind):
        return {field.name: getattr(owner, field.name) for field in dataclasses.fields(kind)}
    given = getattr(owner, "__dict__", {})
    return {name: value for name, value in given.items() if not name.startswith("_")}


def parameters(model: object) -> dict[str, Any]:
    """Return a model's fields in types that JSON can hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        if value is None or isinstance(value, int | float | str):
            return value
        # An address would differ from run to run.
        return getattr(value, "__qualname__", None) or re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))

    return {name: plain(value) for name, value in fields(model).items()}
