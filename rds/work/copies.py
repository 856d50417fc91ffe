"""Copies of the caller's model, with some parameters changed and all else as it is."""

import contextlib
import copy
import dataclasses
import inspect
import warnings
from collections.abc import Mapping
from typing import Any, cast

import attrs

from rds._support.introspection import signature
from rds._support.parameters import deep_copy, fields, parameters, stored
from rds.errors import warn
from rds.theory.runs.provenance import to_json
from rds.work.fingerprint import bytecode
from rds.work.fingerprint.describe import fingerprint, set_by_hand
from rds.work.fingerprint.parts import is_cache

_CONSTRUCTORS = ("__init__", "__post_init__", "__attrs_post_init__")


@attrs.frozen
class Additions:
    """The attributes that a model was given after it was made, which its constructor forgets."""

    values: dict[str, object] = attrs.field(factory=dict)
    #: What the constructor or a cached property gave to those of them that it sets too.
    replaced: dict[str, object] = attrs.field(factory=dict)


def with_values(model: object, values: Mapping[str, object], added: Additions) -> object:
    """Return a copy of `model` with some parameters changed, through its constructor."""
    clone = _built(model, {key: value for key, value in values.items() if key not in added.values})
    for name, value in added.values.items():
        if name in added.replaced and not _is_same(
            getattr(clone, name, None), added.replaced[name]
        ):
            warn(
                f"The model's {name} is not what its constructor gave it, but depends on the "
                "varied parameters, so the cell computed it anew. If it is a setting, make it a "
                "parameter."
            )
            continue
        # No cell may see what another did to it. What cannot be copied, such as a file, is shared.
        with contextlib.suppress(Exception):
            value = deep_copy(value, {id(model): clone})
        object.__setattr__(clone, name, values.get(name, value))
    return clone


def additions(model: object) -> Additions:
    """Return what each copy must be given. Refuse a model that cannot be built again."""
    fresh = _rebuilt(model)
    usual, own = stored(fresh), fields(fresh)
    added, unclear = Additions(), []
    for name, value in stored(model).items():
        if name in own or is_cache(model, name):
            continue
        if name in usual and _is_same(value, usual[name], (model, fresh)):
            continue
        if _may_be_derived(model, name, usual):
            unclear.append(name)
        else:
            added.values[name] = value
            if name in usual:
                added.replaced[name] = usual[name]
    for name, value in set_by_hand(model).items():
        added.replaced[name] = getattr(with_values(model, {}, added), name)
        added.values[name] = value
    if unclear:
        warnings.warn(
            f"Each cell's model starts without the present value of {', '.join(unclear)}, since "
            f"{type(model).__name__} computes that itself, perhaps from a varied parameter. If it "
            "is a setting, make it an argument of the constructor.",
            stacklevel=4,
        )
    return added


def _built(model: object, values: Mapping[str, object]) -> object:
    if attrs.has(type(model)):
        return attrs.evolve(cast(Any, model), **values)
    if dataclasses.is_dataclass(model) and not isinstance(model, type):
        return dataclasses.replace(model, **values)
    if not any("__init__" in vars(base) for base in type(model).__mro__[:-1]):
        return _copied(model, values)
    accepted = signature(type(model)).parameters
    return type(model)(**{name: getattr(model, name) for name in accepted} | dict(values))


def _copied(model: object, values: Mapping[str, object]) -> object:
    """Return a copy with only the public attributes, and none that is cached."""
    clone = copy.copy(model)
    state = getattr(clone, "__dict__", {})
    for name in [name for name in state if name.startswith("_") or is_cache(model, name)]:
        del state[name]
    state.update(values)
    return clone


def _rebuilt(model: object) -> object:
    """Return what the constructor makes of the model's own parameters, if it keeps them."""
    hint = ""
    with contextlib.suppress(AttributeError, TypeError):
        fresh = _built(model, {})
        ours, theirs = parameters(model), parameters(fresh)
        changed = [n for n in theirs if to_json({n: ours.get(n)}) != to_json({n: theirs[n]})]
        if not changed:
            return fresh
        hint = f" It gives another {changed[0]}. If you set that by hand, make it an argument."
    raise TypeError(
        f"{type(model).__name__} cannot be copied with other parameters. Keep each argument of "
        "its constructor unchanged, under its own name, as @attrs.frozen does, and compute "
        f"derived values in properties.{hint}"
    )


def _may_be_derived(model: object, name: str, usual: Mapping[str, object]) -> bool:
    """Return whether an attribute looks like a cache, or is made anew by each construction."""
    if name in usual:
        is_memo = isinstance(usual[name], dict) and not usual[name] and name.startswith("_")
        first, second = _built(model, {}), _built(model, {})
        if is_memo or not _is_same(stored(first)[name], stored(second)[name], (first, second)):
            return True
    members = [
        member.fget if isinstance(member, property) else member
        for base in type(model).__mro__
        for key, member in vars(base).items()
        if key not in _CONSTRUCTORS
    ]
    return any(inspect.isfunction(f) and bytecode.updates(f.__code__, name) for f in members)


def _is_same(first: object, second: object, owners: tuple[object, object] = (None, None)) -> bool:
    """Compare two values. One that refers to its owner is like one that refers to the other."""
    if first is second:
        return True
    ours, theirs = (
        fingerprint({"": value}, known=[owner])
        for value, owner in zip((first, second), owners, strict=True)
    )
    return ours.texts == theirs.texts
