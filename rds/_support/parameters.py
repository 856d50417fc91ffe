"""The parameters of a model, whatever kind of class it is: their record, copies and equality.

Copies keep the cached properties of slotted attrs classes. attrs leaves those out of an object's
state, although one that was set by hand is a setting.
"""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import io
import re
from collections.abc import Callable, Mapping
from types import MemberDescriptorType
from typing import Any, TypeAlias, TypeVar, cast

import attrs
import numpy as np

#: Names with values of any type that JSON can hold, such as the provenance of a result.
Record: TypeAlias = dict[str, Any]
#: Under this name the library may keep, on a user's instance, what it has derived from it.
CACHE_ATTRIBUTE = "_rds_cache"
#: A record holds an array of up to so many entries in full, and a larger one by its digest.
MOST_RECORDED = 10_000
_DIGEST_LENGTH = 32

_Value = TypeVar("_Value")
_SCALARS = frozenset({bool, int, float, str})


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


def restore(blank: object, state: Mapping[str, object]) -> None:
    """Give an object its attributes, even if it is frozen."""
    for name, value in state.items():
        object.__setattr__(blank, name, value)


def shallow_copy(value: _Value) -> _Value:
    """Return ``copy.copy(value)``, with all cached properties."""
    restore(clone := copy.copy(value), cached_in_slots(value))
    return clone


def deep_copy(value: _Value, memo: dict[int, Any]) -> _Value:
    """Return ``copy.deepcopy(value, memo)``, with all cached properties."""
    clone = copy.deepcopy(value, memo)
    # Here `deepcopy` lists all that it has copied, and the list grows with further copies.
    for original in memo.get(id(memo), []):
        if cached := cached_in_slots(original):
            restore(memo[id(original)], copy.deepcopy(cached, memo))
    return clone


def pickled(value: object, reduce: Callable[[object], object] | None = None) -> bytes:
    """Return ``cloudpickle.dumps(value)``, with all cached properties.

    `reduce` is asked first for the recipe of each part, and passes with ``NotImplemented``.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: object) -> object:
            if reduce is not None and (recipe := reduce(part)) is not NotImplemented:
                return recipe
            if cached_in_slots(part) and _has_state_by_attrs(part):
                make, arguments, *state = cast("tuple[object, ...]", part.__reduce_ex__(2))
                if state:
                    return make, arguments, stored(part), None, None, restore
            return super().reducer_override(part)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _has_state_by_attrs(value: object) -> bool:
    """Return whether attrs wrote the `__getstate__` of a value. A user's own is respected."""
    return str(getattr(type(value).__getstate__, "__module__", "")).startswith("attr.")


def same_instance(first: object, second: object) -> bool:
    """Return whether two objects are of one class and are certain to hold the same values."""
    return _same(first, second, set())


def _same(first: object, second: object, met: set[tuple[int, int]]) -> bool:
    """Compare, skipping the pairs already `met`, since objects may refer to each other."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        alike = first.shape == second.shape and first.dtype == second.dtype
        # Unlike a number, the bytes of NaN equal themselves.
        return alike and first.tobytes() == second.tobytes()
    if is_sparse(first):
        return _same(sparse_entries(first), sparse_entries(second), met)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        pairs = zip(first, second, strict=True)
        return len(first) == len(second) and all(_same(a, b, met) for a, b in pairs)
    if isinstance(first, int | float | str | np.generic):
        return bool(first == second)
    if not _holds_parameters(first):
        return False
    if (id(first), id(second)) in met:
        return True
    met.add((id(first), id(second)))
    ours, theirs = _attributes(first), _attributes(second)
    return ours.keys() == theirs.keys() and all(_same(ours[n], theirs[n], met) for n in ours)


def detached_copy(value: _Value) -> _Value:
    """Return a copy whose parameters do not follow later changes to those of `value`."""
    return _detached(value, {})


def _detached(value: _Value, clones: dict[int, object]) -> _Value:
    """Copy, reusing the `clones` already made, since objects may refer to each other."""
    if isinstance(value, np.ndarray):
        return copy.copy(value)
    if is_sparse(value):
        return copy.deepcopy(value)
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        if _SCALARS.issuperset(map(type, value)):
            return copy.copy(value)
        return type(value)(_detached(entry, clones) for entry in value)
    if not _holds_parameters(value):
        return value
    if id(value) not in clones:
        clone = clones[id(value)] = copy.copy(value)
        for name, inner in _attributes(value).items():
            object.__setattr__(clone, name, _detached(inner, clones))
    return cast("_Value", clones[id(value)])


def _holds_parameters(value: object) -> bool:
    kind = type(value)
    return hasattr(kind, "_traces_parameters") or attrs.has(kind) or dataclasses.is_dataclass(kind)


def _attributes(owner: object) -> dict[str, object]:
    found = stored(owner)
    found.pop(CACHE_ATTRIBUTE, None)
    return found
