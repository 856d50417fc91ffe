"""Where in a user's code something happened."""

import inspect
import linecache
import traceback
from pathlib import Path

import numpy as np

_PACKAGE, _INSTALLED = Path(__file__).parents[2], Path(np.__file__).parent.parent
_LIBRARIES = [
    *(_PACKAGE / folder for folder in ("compiler", "engine", "systems", "theory", "_support")),
    *(_INSTALLED / name for name in ("numpy", "scipy", "numba")),
]


def is_library(filename: str) -> bool:
    """Return whether a file belongs to the libraries that a model is traced through."""
    return any(Path(filename).is_relative_to(folder) for folder in _LIBRARIES)


def place_of_error(error: BaseException) -> str:
    """Return the last line of the user's own that led to `error`, as lines of a message."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not is_library(frame.filename)]
    return _shown(own[-1].filename, own[-1].lineno or 0) if own else ""


def place_of_function(function: object) -> str:
    """Return the same for the line that defines a `function`."""
    code = getattr(inspect.unwrap(function), "__code__", None)  # type: ignore[arg-type]
    if code is None or is_library(code.co_filename):
        return ""
    return _shown(code.co_filename, code.co_firstlineno)


def _shown(filename: str, number: int) -> str:
    return f"\n  {filename}, line {number}:\n    {linecache.getline(filename, number).strip()}"
