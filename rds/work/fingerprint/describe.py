"""Describe all that can be reached from some objects, and tell what cannot be described.

The user's own code is described by its instructions and by the values that it reads, so comments,
layout and file names do not count. Installed code is described by name.

Stores keep these texts, so a change to any of them makes older stores ask to be trusted.
"""

import collections
import random
import sys
import types
import warnings
from collections.abc import Iterable, Mapping, MutableMapping

import attrs
import numpy as np

from rds._support.introspection import has_installed_name, is_installed, public_name
from rds.work.fingerprint import parts
from rds.work.fingerprint.data import data_text, digest
from rds.work.fingerprint.parts import Folded, Parts, Text, Unknown

#: A longer text is cut to its start and a digest.
_MAX_TEXT = 200
_KEPT_TEXT = 160
#: The parts of something with a longer name go by that name.
_MAX_NAME = 200
_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)


@attrs.frozen
class Fingerprint:
    """A text for each thing that was reached, and the kind of each that was not described."""

    texts: dict[str, str]
    unknown: dict[str, str]
    #: The texts of code, numbers, strings and arrays, which a copy in another process shares.
    portable: dict[str, str]

    def warn_of_the_unknown(self) -> None:
        """Name what could not be described, if there is anything."""
        if self.unknown:
            named = "; ".join(f"{name} ({kind})" for name, kind in self.unknown.items())
            warnings.warn(
                f"The store cannot describe {named}. It will not notice a change there: after one, "
                "name a new store. Plain values and functions, read beforehand, are noticed.",
                stacklevel=4,
            )


def fingerprint(things: Mapping[str, object], known: Iterable[object] = ()) -> Fingerprint:
    """Describe any objects, each under the name that a message should call it.

    The walk does not enter those that are `known`.
    """
    seen = {id(value): (value, f"known ({number})") for number, value in enumerate(known)}
    modules = len(sys.modules)
    walk = _Walk(dict(seen)).through(things)
    if len(sys.modules) != modules:
        # An import adds to its package, which may have been described before.
        walk = _Walk(dict(seen)).through(things)
    texts = {name: _shortened("; ".join(found)) for name, found in walk.texts.items()}
    portable = {name: texts[name] for name in walk.portable if len(walk.texts[name]) == 1}
    if walk.has_code:
        texts = {"Python": "{}.{}".format(*sys.version_info)} | texts
    return Fingerprint(texts, walk.unknown, portable)


def set_by_hand(owner: object) -> dict[str, object]:
    """Return the values of the cached properties of `owner` that computing them does not give."""
    found = parts.cached(owner)
    if found and not any(
        map(_is_generator, _Walk({}, checks=False).through({"": owner}).reached())
    ):
        return {
            name: value for name, value in found.items() if not _is_computed(owner, name, value)
        }
    # To compute them again would draw from a generator of the user's.
    return found


def _is_generator(value: object) -> bool:
    return isinstance(value, _GENERATORS) and not parts.is_inert(value)


def _is_computed(owner: object, name: str, value: object) -> bool:
    try:
        clone, again = parts.recomputed(owner, name)
    except Exception:
        # The property is the user's code, and may be there only to be replaced.
        return False
    ours, theirs = (
        _Walk({id(whole): (whole, "its owner")}, checks=False).through({"": part}).texts
        for whole, part in ((owner, value), (clone, again))
    )
    return ours == theirs


class _Walk:
    """A walk in a fixed order. Things that share a name add to its texts, so none is lost.

    If it `checks` cached properties, it leaves out those that hold what they would compute.
    """

    def __init__(self, seen: MutableMapping[int, tuple[object, str]], checks: bool = True) -> None:
        self._checks = checks
        self.texts: dict[str, list[str]] = {}
        self.unknown: dict[str, str] = {}
        self.portable: list[str] = []
        self.has_code = False
        # The objects are kept alive, so that no other can take their ids.
        self._seen = seen

    def through(self, things: Mapping[str, object]) -> "_Walk":
        waiting = [(name, value, False) for name, value in reversed(list(things.items()))]
        while waiting:
            name, value, is_folded = waiting.pop()
            if isinstance(value, Folded):
                value, is_folded = value.value, True
            is_folded = is_folded or len(name) > _MAX_NAME
            if (text := self._text(name, value)) is not None:
                self.texts.setdefault(name, []).append(text)
                if isinstance(value, parts.Code | int | float | str | np.ndarray):
                    self.portable.append(name)
                continue
            place = len(self.texts.get(name, ()))
            self._seen[id(value)] = value, f"as {name}" + (f" ({place})" if place else "")
            try:
                found = list(self._parts(name, value))
            except Exception:
                # Objects refuse to be pickled with errors of every kind.
                found = [(name, Unknown(f"a {type(value).__name__}"))]
            if is_folded:
                self.texts.setdefault(name, []).append(digest(repr([key for key, _ in found])))
            waiting += [(name if is_folded else key, part, is_folded) for key, part in found[::-1]]
        return self

    def reached(self) -> list[object]:
        """Return the objects that were entered."""
        return [value for value, _ in self._seen.values()]

    def _text(self, name: str, value: object) -> str | None:
        """Return the text of something that has no parts, or whose parts were described before."""
        if parts.is_back_door(value):
            value = Unknown("a way to reach any value")
        if isinstance(value, Unknown):
            self.unknown[name] = value.kind
            return value.kind
        if isinstance(value, Text):
            return value.text
        if (text := data_text(value)) is not None:
            return text
        if isinstance(value, types.ModuleType) and is_installed(value):
            return f"module {value.__name__}"
        if isinstance(value, type) and is_installed(value):
            return public_name(value)
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        try:
            return public_name(value) if callable(value) and has_installed_name(value) else None
        except Exception:
            # A __getattr__ may raise anything.
            return None

    def _parts(self, name: str, value: object) -> Parts:
        if isinstance(value, types.FunctionType):
            self.has_code = True
            return parts.of_function(name, value)
        if isinstance(value, type):
            return parts.of_class(name, value)
        if isinstance(value, types.ModuleType):
            return parts.of_module(name, value)
        if isinstance(value, set | frozenset):
            return self._of_set(name, value)
        return self._of_object(name, value)

    def _of_object(self, name: str, value: object) -> Parts:
        yield from parts.of_object(name, value)
        kept = set_by_hand(value) if self._checks else parts.cached(value)
        yield from ((f"{name}.{key}", kept[key]) for key in sorted(kept))

    def _of_set(self, name: str, value: set[object] | frozenset[object]) -> Parts:
        """Yield the members in an order that does not depend on their hashes."""

        def rank(member: object) -> str:
            walk = _Walk(collections.ChainMap({}, self._seen), self._checks)
            return repr(walk.through({"": member}).texts)

        yield name, type(value)
        yield name, sorted(value, key=rank)
        yield name, getattr(value, "__dict__", None)


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_TEXT else f"{text[:_KEPT_TEXT]}… {digest(text)}"
