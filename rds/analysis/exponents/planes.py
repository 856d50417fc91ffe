"""The geometry of `along` and `across`: a plane, given by coordinates or by vectors."""

import abc
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, Self, TypeAlias, TypeGuard, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.blas import factorize
from rds._support.checks import Array, Indices
from rds._support.labels import labelled
from rds._support.parameters import Record, recorded
from rds._support.sizes import LARGE
from rds.theory.space import Space, axes, clipped, in_order, listing, subspace

#: The names of coordinates, or vectors as the rows of a matrix.
Chosen: TypeAlias = Sequence[str] | ArrayLike

#: A plane of up to so many dimensions is followed by a whole basis, and a larger one by one vector.
_LARGEST_BASIS = 64
#: A unit vector this near to the span of the earlier ones depends on them.
_DEPENDENT = 1e-6
#: A state that seems to have left a plane by this share of its size may well be exactly on it.
_ROUNDING = 1e-14
#: Differences tilt a vector by rounding alone, so such a tilt counts only by this share.
_WEIGHT_OF_DIFFERENCES = 1e-4


class Plane(abc.ABC):
    """A plane through each state, and the directions that are measured: along it, or across it."""

    space: Space
    is_across: bool

    @property
    @abc.abstractmethod
    def measured(self) -> int:
        """The number of measured directions."""

    @abc.abstractmethod
    def components(self, vectors: Array) -> Array:
        """Return the components of `vectors` in the measured directions, along the last axis."""

    @abc.abstractmethod
    def embedded(self, components: Array) -> Array:
        """Return the vectors of the whole space that have these `components` and no others."""

    @abc.abstractmethod
    def vectors_within(self) -> Array:
        """Return a basis of a plane that is measured across, or one vector if that is large."""

    @abc.abstractmethod
    def tilts(self, vectors: Array, *, exact: bool) -> Array:
        """Return how far `vectors` point out of the plane. They are `exact`, or by differences."""

    @abc.abstractmethod
    def offsets(self, x: Array, before: Array) -> Array:
        """Return how far the states `x` are from the planes through those `before`."""

    @abc.abstractmethod
    def held(self, x: Array, before: Array) -> Array:
        """Return the states `x`, put back on the planes through those `before`."""

    @abc.abstractmethod
    def phrase(self) -> str:
        """Return the words that follow "The plane" in a message."""

    @abc.abstractmethod
    def record(self) -> Record:
        """Return the measured directions, for the provenance of a result."""


def plane_of(space: Space, along: Chosen | None, across: Chosen | None) -> Plane:
    """Read the arguments `along` and `across` of an analysis. With neither, it is the space."""
    if along is not None and across is not None:
        raise ValueError("Give `along` or `across`, not both: each of them picks the plane.")
    is_across = across is not None
    name, chosen = ("across", across) if is_across else ("along", along)
    if chosen is None:
        return _CoordinatePlane.of(space, list(range(space.dim)), is_across=False)
    entries: list[Any] = list(chosen) if _is_collection(chosen) else [chosen]
    if _has_labelled_vectors(space, chosen):
        entries = [*np.atleast_2d(in_order(space, cast("ArrayLike", chosen), name))]
    if any(map(_is_collection, entries)):
        return _VectorPlane.of(space, name, entries)
    try:
        return _CoordinatePlane.of(space, axes(space, entries), is_across=is_across)
    except (ValueError, TypeError, LookupError) as error:
        if len(entries) != space.dim or not all(isinstance(entry, Real) for entry in entries):
            raise
        raise ValueError(
            f"A flat list in `{name}` picks coordinates, and {recorded(entries)!s:.80} picks no "
            f"distinct ones. For one vector, write a list of lists, as in {name}=[[1, -1]]."
        ) from error


def _has_labelled_vectors(space: Space, chosen: object) -> bool:
    if isinstance(chosen, list | tuple) and any(labelled(each) for each in chosen):
        return True
    found = labelled(chosen, space.names)
    return found is not None and not any(isinstance(each, str) for each in found.values)


def _is_collection(value: object) -> TypeGuard[Iterable[Any]]:
    return not isinstance(value, str) and np.iterable(value)


@attrs.frozen(eq=False)
class _CoordinatePlane(Plane):
    """The plane on which the `fixed` coordinates are constant. The `chosen` ones are measured."""

    space: Space
    is_across: bool
    chosen: Indices
    fixed: Indices

    @classmethod
    def of(cls, space: Space, chosen: list[int], *, is_across: bool) -> Self:
        """Return the plane along or across the `chosen` coordinates."""
        fixed = np.array(chosen) if is_across else np.delete(np.arange(space.dim), chosen)
        return cls(space, is_across, np.array(chosen), fixed)

    @property
    def measured(self) -> int:
        return len(self.chosen)

    def components(self, vectors: Array) -> Array:
        return vectors[..., self.chosen]

    def embedded(self, components: Array) -> Array:
        vectors = np.zeros((*components.shape[:-1], self.space.dim))
        vectors[..., self.chosen] = components
        return vectors

    def vectors_within(self) -> Array:
        dim = self.space.dim
        free = np.delete(np.arange(dim), self.fixed)
        if len(free) <= _LARGEST_BASIS:
            basis = np.zeros((len(free), dim))
            basis[range(len(free)), free] = 1
            return basis
        vector = np.random.default_rng(0).standard_normal((1, dim))
        vector[:, self.fixed] = 0
        return vector / np.linalg.norm(vector)

    def tilts(self, vectors: Array, *, exact: bool) -> Array:
        return vectors[..., self.fixed]

    def offsets(self, x: Array, before: Array) -> Array:
        return self.space.difference(x, before)[:, self.fixed]

    def held(self, x: Array, before: Array) -> Array:
        x = x.copy()
        x[:, self.fixed] = before[:, self.fixed]
        return x

    def phrase(self) -> str:
        return f"on which {listing(subspace(self.space, self.fixed.tolist()).names)} stay as in x0"

    def record(self) -> Record:
        """Return the names of the coordinates: of a large system, those of whole blocks."""
        measured = subspace(self.space, self.chosen.tolist())
        if measured.dim <= LARGE:
            return {"directions": list(measured.names)}
        return {"directions": list(measured.layout.parts), "dimension": measured.dim}


@attrs.frozen(eq=False)
class _VectorPlane(Plane):
    """The plane that the `given` vectors span, or are normal to. `basis` is orthonormal for them.

    Its products are `np.einsum`'s, which round alike for any number of states and of threads.
    """

    space: Space
    is_across: bool
    given: Array
    basis: Array

    @classmethod
    def of(cls, space: Space, name: str, rows: object) -> Self:
        """Return the plane for the `rows` of the argument of that `name`."""
        given = checks.reals(name, rows)
        if given.shape[1:] != (space.dim,):
            raise ValueError(
                f"`{name}` must have a row of {space.dim:,} numbers for each vector, one for each "
                f"coordinate, but has shape {given.shape}."
            )
        sizes = np.abs(given).max(axis=1, keepdims=True)
        if not sizes.all():
            raise ValueError(f"{name}[{sizes.argmin()}] is zero, so it has no direction. Drop it.")
        scaled = given / sizes
        (basis,), (r,) = factorize((scaled / np.linalg.norm(scaled, axis=1, keepdims=True))[None])
        # With more vectors than coordinates, the diagonal ends before the first spare one.
        first = int(np.argmax(np.append(np.diagonal(r), 0) < _DEPENDENT))
        if first < len(given):
            raise ValueError(
                f"The vectors must be linearly independent, but {name}[{first}] is a combination "
                "of those before it, or nearly so. Drop it."
            )
        return cls(space, name == "across", given, np.ascontiguousarray(basis))

    @property
    def measured(self) -> int:
        return len(self.basis)

    def components(self, vectors: Array) -> Array:
        return np.asarray(np.einsum("...d,kd->...k", np.ascontiguousarray(vectors), self.basis))

    def embedded(self, components: Array) -> Array:
        return np.asarray(np.einsum("...k,kd->...d", np.ascontiguousarray(components), self.basis))

    def _normal_part(self, vectors: Array) -> Array:
        spanned = self.embedded(self.components(vectors))
        return spanned if self.is_across else vectors - spanned

    def vectors_within(self) -> Array:
        free = self.space.dim - self.measured
        count = free if free <= _LARGEST_BASIS else 1
        vectors = np.random.default_rng(0).standard_normal((1, count, self.space.dim))
        # The first round magnifies its own rounding, which the second removes.
        for _ in range(2):
            vectors = factorize(vectors - self._normal_part(vectors))[0]
        return np.asarray(vectors[0])

    def tilts(self, vectors: Array, *, exact: bool) -> Array:
        return self._normal_part(vectors) * (1 if exact else _WEIGHT_OF_DIFFERENCES)

    def offsets(self, x: Array, before: Array) -> Array:
        # Floats cannot lie exactly on a slanted plane, and large ones miss it by more.
        return self._departure(x, before) / np.maximum(_sizes(x, before), 1)

    def held(self, x: Array, before: Array) -> Array:
        return clipped(self.space, self.space.wrap(x - self._departure(x, before)))

    def _departure(self, x: Array, before: Array) -> Array:
        """Return the part of the motion that left the plane, or 0 if that may be our rounding.

        So states that a symmetry keeps exactly on a diagonal are never disturbed.
        """
        departure = self._normal_part(self.space.difference(x, before))
        is_rounding = np.abs(departure).max(axis=1, keepdims=True) <= _ROUNDING * _sizes(x, before)
        return np.where(is_rounding, 0, departure)

    def phrase(self) -> str:
        shown = np.array2string(self.given, separator=", ", threshold=12, edgeitems=2)
        return f"through x0 {'across' if self.is_across else 'along'} {' '.join(shown.split())}"

    def record(self) -> Record:
        return {"directions": recorded(self.given), "dimension": self.measured}


def _sizes(x: Array, before: Array) -> Array:
    """Return the largest coordinate of each pair of states, as a column."""
    return np.asarray(np.maximum(np.abs(x), np.abs(before)).max(axis=1, keepdims=True))
