"""Tables and columns of pandas that take a stand-in as a position or a label."""

import functools
import sys
from collections.abc import Callable

import numpy as np

from rds.compiler.tracing import tables
from rds.compiler.tracing.adapted.plain import known_array
from rds.compiler.tracing.values import Values, holds_traced
from rds.errors import TraceError


def is_frame(value: object) -> bool:
    """Return whether `value` is a Series or a DataFrame. This does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and type(value) in (pandas.Series, pandas.DataFrame)


def known_frame(value: Values) -> Values:
    """Return a Series or a DataFrame with the same data, which stand-ins can index."""
    series, frame = _subclasses()
    return (series if value.ndim == 1 else frame)(value)


class _Indexer:
    """One of pandas' indexers, with its own way to `read` at a traced key."""

    def __init__(self, indexer: Values, read: Callable[[Values], Values]) -> None:
        self._indexer, self._read = indexer, read

    def __getitem__(self, key: Values) -> Values:
        return self._read(key) if holds_traced(key) else self._indexer[key]

    def __setitem__(self, key: Values, value: Values) -> None:
        self._indexer[key] = value

    def __call__(self, axis: Values = None) -> Values:
        return self._indexer(axis)

    def __getattr__(self, name: str) -> Values:
        return getattr(self._indexer, name)


def _at_position(data: Values, key: Values) -> Values:
    if data.ndim == 1:
        return tables.indexed(data.to_numpy(float), key)
    row, column = _row_and_column(key)
    return _at_position(data.iloc[:, column], row)


def _at_label(data: Values, key: Values) -> Values:
    """Return ``data.loc[key]``, or NaN if there is no such label."""
    if data.ndim == 2:
        row, column = _row_and_column(key)
        return _at_label(data[column], row)
    rising = data.sort_index()
    labels = rising.index.to_numpy(float)
    place = tables.searchsorted(labels, key)
    is_found = tables.indexed(labels, place) == key
    return np.where(is_found, _at_position(rising, place), np.nan)


def _row_and_column(key: Values) -> tuple[Values, Values]:
    if not isinstance(key, tuple) or not isinstance(key[1], int | str):
        raise TraceError("Choose the column before a computed row, as in table['u'].iloc[k].")
    return key[0], key[1]


@functools.cache
def _subclasses() -> tuple[type, type]:
    """Return the two classes, which can be defined only once pandas is imported."""
    pandas = sys.modules["pandas"]

    def indexer(base: Values, name: str, read: Callable[[Values, Values], Values]) -> property:
        own = getattr(base, name).fget
        return property(lambda data: _Indexer(own(data), functools.partial(read, data)))

    def subclass(base: Values, **more: object) -> type:
        members = {
            "iloc": indexer(base, "iloc", _at_position),
            "iat": indexer(base, "iat", _at_position),
            "loc": indexer(base, "loc", _at_label),
            "at": indexer(base, "at", _at_label),
            "values": property(lambda data: known_array(base.values.fget(data))),
            "to_numpy": lambda *args, **options: known_array(base.to_numpy(*args, **options)),
        }
        return type(base.__name__, (base,), members | more)

    def entry(data: Values, key: Values) -> Values:
        return _at_label(data, key) if holds_traced(key) else pandas.Series.__getitem__(data, key)

    def column(data: Values, key: Values) -> Values:
        found = pandas.DataFrame.__getitem__(data, key)
        return known_frame(found) if is_frame(found) else found

    return subclass(pandas.Series, __getitem__=entry), subclass(
        pandas.DataFrame, __getitem__=column
    )
