"""The parameters of a model, whatever kind of class it is, and their record."""

import contextlib
import dataclasses
import functools
import hashlib
import re
from types import MemberDescriptorType
from typing import Any, TypeAlias

import attrs
import numpy as np

#: Names with values of any type that JSON can hold, such as the provenance of a result.
Record: TypeAlias = dict[str, Any]
#: Under this name the library may keep, on a user's instance, what it has derived from it.
CACHE_ATTRIBUTE = "_rds_cache"
#: A record holds an array of up to so many entries in full, and a larger one by its digest.
MOST_RECORDED = 10_000
_DIGEST_LENGTH = 32


def fields(owner: object) -> dict[str, Any]:
    """Return the attributes that an attrs class, a dataclass or a plain instance was given."""
    if attrs.has(kind := type(owner)):
        return {field.name: getattr(owner, field.name) for field in attrs.fields(kind)}
    if dataclasses.is_dataclass(kind):
        return {field.name: getattr(owner, field.name) for field in dataclasses.fields(kind)}
    given = getattr(owner, "__dict__", {})
    return {name: value for name, value in given.items() if not name.startswith("_")}


def stored(owner: object) -> dict[str, object]:
    """Return all that an instance holds, private or not, in its dictionary and in its slots."""
    kind: type = type(owner)
    found = dict(getattr(owner, "__dict__", {}))
    return found | _in_slots(owner, _slots(kind) + cache_slots(kind)) | fields(owner)


def cached_in_slots(owner: object) -> dict[str, object]:
    """Return the cached properties of a slotted attrs class, which its copies and pickles lose."""
    kind: type = type(owner)
    return _in_slots(owner, cache_slots(kind))


def _in_slots(owner: object, slots: list[MemberDescriptorType]) -> dict[str, object]:
    found = {}
    for slot in slots:
        # A slot that was never assigned holds nothing.
        with contextlib.suppress(AttributeError):
            found[slot.__name__] = slot.__get__(owner)
    return found


def is_sparse(value: object) -> bool:
    """Return whether `value` is one of SciPy's sparse matrices, without importing SciPy."""
    return type(value).__module__.startswith("scipy.sparse.") and hasattr(value, "tocoo")


def sparse_entries(matrix: Any) -> tuple[np.ndarray, ...]:
    """Return a sparse matrix's shape, indices and values, in whatever order it keeps them."""
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    indices = [index.astype(np.int64) for index in entries.coords]
    return np.array(entries.shape), *indices, entries.data


@functools.lru_cache(maxsize=256)
def _slots(kind: type) -> list[MemberDescriptorType]:
    """Return the slots declared by hand."""
    bases = [base for base in kind.__mro__ if "__attrs_attrs__" not in vars(base)]
    declaring = [base for base in bases if "__slots__" in vars(base)]
    members = [member for base in declaring for member in vars(base).values()]
    return [member for member in members if isinstance(member, MemberDescriptorType)]


@functools.lru_cache(maxsize=256)
def cache_slots(kind: type) -> list[MemberDescriptorType]:
    """Return the slots that attrs has made of a user's cached properties, which may be set too."""
    return [
        member
        for base in kind.__mro__
        if "__attrs_attrs__" in vars(base) and not base.__module__.startswith("rds.")
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType)
        and name not in ("_attrs_cached_hash", *attrs.fields_dict(base))
    ]


def parameters(model: object) -> Record:
    """Return a model's fields in types that JSON can hold."""
    return {name: recorded(value) for name, value in fields(model).items()}


def recorded(value: object) -> object:
    """Return `value` in types that JSON can hold: a large or sparse array by shape and digest."""
    if is_sparse(value):
        shape, *_, data = entries = sparse_entries(value)
        return {"shape": shape.tolist(), "stored": len(data), "digest": _digest(*entries)}
    if isinstance(value, np.ndarray) and value.size > MOST_RECORDED and value.dtype.kind in "biufc":
        return {"shape": list(value.shape), "digest": _digest(value)}
    if isinstance(value, np.ndarray | np.generic):
        return recorded(value.tolist())
    if isinstance(value, list | tuple):
        return [recorded(entry) for entry in value]
    if value is None or isinstance(value, int | float | str):
        return value
    return getattr(value, "__qualname__", None) or without_addresses(repr(value))


def _digest(*arrays: np.ndarray) -> str:
    """Return a digest of the values in `arrays`, whatever their precision and order in memory."""
    digest = hashlib.sha256()
    for array in arrays:
        kind = {"f": "<f8", "c": "<c16"}.get(array.dtype.kind, "<i8")
        digest.update(np.ascontiguousarray(array, dtype=kind).data)
    return digest.hexdigest()[:_DIGEST_LENGTH]


def without_addresses(text: str) -> str:
    """Return the repr `text` without the addresses in it, which differ from run to run."""
    return re.sub(" at 0x[0-9a-fA-F]+", "", text)
