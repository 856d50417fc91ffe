"""The members of a family, and which of them differ in nothing but floats that they store."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.introspection import declared_types
from rds._support.parameters import fields, recorded, same_instance, stored
from rds._support.varied import Unread
from rds.work.copies import Additions, additions, with_values
from rds.work.fingerprint.describe import fingerprint

#: Beside its equations, a cocycle takes these from a model. Each may be a property.
_SETTINGS = "space", "base", "noise", "variable", "default_scheme"
#: The memory that a member takes while the family is sorted into groups.
_FLOATS_FOR_A_MEMBER = 12
#: The attribute in which an error has that of each member that it is about, by its row.
FAILURES = "rds_failures_of_members"


@attrs.frozen(eq=False)
class Members:
    """Copies of a `model`, with one entry of each of the `values` for each."""

    model: object
    values: Mapping[str, NDArray[Any]]
    added: Additions

    @classmethod
    def of(cls, model: object, values: Mapping[str, ArrayLike]) -> Self:
        """Read the arguments of a family, or refuse them."""
        if isinstance(model, type) or not values:
            raise TypeError(
                "Pass an instance of a model, and then the values of a parameter by its name, as "
                "in rds.Family(Duffing(), damping=[0.1, 0.2])."
            )
        if unknown := values.keys() - fields(model).keys():
            raise checks.unknown("parameter", min(unknown), fields(model))
        columns = {name: _column(name, given) for name, given in values.items()}
        if len({len(column) for column in columns.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(column):,}" for name, column in columns.items())
            raise ValueError(
                f"Each parameter needs one value for each member, but {lengths}. For every "
                "combination of the values, use rds.sweep."
            )
        return cls(with_values(model, {}, added := additions(model)), columns, added)

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def take(self, rows: Indices | slice) -> Self:
        """Return some of the members."""
        return attrs.evolve(self, values={name: each[rows] for name, each in self.values.items()})

    def cell(self, row: int) -> dict[str, object]:
        """Return the varied parameters of one member."""
        own = {name: column[row] for name, column in self.values.items()}
        return {name: value.copy() if value.ndim else value.item() for name, value in own.items()}

    def build(self, row: int) -> object:
        """Return one member, as the model's constructor makes it."""
        return with_values(self.model, self.cell(row), self.added)

    def label(self, row: int) -> str:
        """Return what a message calls one member."""
        values = ", ".join(f"{name}={recorded(v)!r:.60}" for name, v in self.cell(row).items())
        return f"member {row} ({values})"

    @contextlib.contextmanager
    def blaming(self, rows: Indices) -> Iterator[None]:
        """Note on any error inside that it is about these `rows`."""
        try:
            yield
        except Exception as error:
            self.blamed(dict.fromkeys(rows.tolist(), error))
            raise

    def blamed(self, failures: Mapping[int, Exception]) -> Exception:
        """Return the error of the first of some members, with all their `failures` attached."""
        error = failures[first := min(failures)]
        error.add_note(f"That is for {self.label(first)} of the family.")
        setattr(error, FAILURES, failures)
        return error

    def leaves_alone(self, names: list[str], read: Callable[[object], object]) -> bool:
        """Return whether the constructor, and then `read`, make no use of some parameters."""
        try:
            blind = with_values(self.model, dict.fromkeys(names, Unread()), self.added)
            return is_same(read(blind), read(self.model))
        except Exception:
            # The user's code may raise anything when it meets what is no number.
            return False


def _column(name: str, given: ArrayLike) -> NDArray[Any]:
    """Return a copy of the values of one parameter, with an entry for each member."""
    if isinstance(given, str) or not np.iterable(given):
        raise TypeError(f"The values of {name} must be a list, as in [{given!r}].")
    if not len(listed := given if isinstance(given, np.ndarray) else [*given]):
        raise ValueError(f"{name} needs at least one value.")
    what = f"A family of {len(listed):,} members"
    checks.fits_in_memory(what, _FLOATS_FOR_A_MEMBER * len(listed), "Use fewer, or rds.sweep.")
    if not all(isinstance(value, str | bool | np.bool_) for value in listed):
        checks.reals(name, listed)
    column = np.array(listed)
    column = column.astype(np.float64) if column.dtype.kind in "fO" else column
    column.flags.writeable = False
    return column


class Kin(NamedTuple):
    """Some `rows` of a family, whose members differ only in the floats of these `names`.

    The `table` has a row for each of those members, and a column for each name.
    """

    rows: Indices
    names: list[str]
    table: Array

    def take(self, some: Indices) -> "Kin":
        """Return some of them, by their positions here."""
        return Kin(self.rows[some], self.names, self.table[some])


def kinships(members: Members) -> list[Kin]:
    """Sort the members by all that is no stored float. Refuse any that the constructor does."""
    floats = [name for name, column in members.values.items() if _is_float(members, name, column)]
    passed = [
        name
        for name in floats
        if members.leaves_alone([name], lambda model: _all_but(model, [name]))  # noqa: B023, called at once
    ]
    columns: dict[str, Array] = {name: members.values[name].astype(np.float64) for name in passed}
    kinds = np.zeros(len(members), dtype=np.int64)
    if others := [column for name, column in members.values.items() if name not in passed]:
        # The constructor may check these, or derive anything from them. So it gets each of them.
        combinations = labels_of(others)
        built, failures = [], dict[int, Exception]()
        for rows in rows_by_label(combinations):
            try:
                built.append(_built(members, int(rows[0]), floats))
            except Exception as error:
                # The user's constructor may raise anything.
                failures |= dict.fromkeys(rows.tolist(), error)
        if failures:
            raise members.blamed(failures)
        numbers: dict[Hashable, int] = {}
        kinds = np.array([numbers.setdefault(kind, len(numbers)) for kind, _ in built])
        kinds = kinds[combinations]
        for name in dict.fromkeys(name for _, own in built for name in own if name not in passed):
            column = np.array([own.get(name, np.nan) for _, own in built])
            if not np.isnan(column).any() and (name in floats or np.ptp(column)):
                columns[name] = column[combinations]
    table = np.column_stack([*columns.values()]) if columns else np.empty((len(members), 0))
    return [Kin(rows, [*columns], table[rows]) for rows in rows_by_label(kinds)]


def _is_float(members: Members, name: str, column: NDArray[Any]) -> bool:
    """Return whether a parameter is one real number. An integer may be a size, unless declared."""
    is_declared = "float" in str(declared_types(members.model).get(name, ""))
    is_real = is_declared or isinstance(getattr(members.model, name), float)
    return column.ndim == 1 and column.dtype.kind in ("fiu" if is_real else "f")


def _built(members: Members, row: int, floats: list[str]) -> tuple[Hashable, dict[str, float]]:
    """Return what tells a member from other kinds of member, and its floats."""
    model = members.build(row)
    own = {
        name: float(value)
        for name, value in fields(model).items()
        if name in floats or isinstance(value, float)
    }
    rest, usual = _all_but(model, [*own]), _all_but(members.model, [*own])
    changed = {
        name: value for name, value in rest.items() if not same_instance(value, usual.get(name))
    }
    return (*own, *rest, *(fingerprint(changed).texts.items() if changed else ())), own


def _all_but(model: object, names: list[str]) -> dict[str, object]:
    """Return all that a model stores or tells a cocycle, apart from some parameters."""
    settings = {name: getattr(model, name, None) for name in _SETTINGS}
    # A bound method, as one called `noise` may be, leads to all the parameters.
    settings = {name: getattr(value, "__func__", value) for name, value in settings.items()}
    return {name: value for name, value in (settings | stored(model)).items() if name not in names}


def is_same(first: object, second: object) -> bool:
    """Return whether two objects of any kind are the same by value."""
    if same_instance(first, second):
        return True
    ours, theirs = fingerprint({"": first}), fingerprint({"": second})
    return ours.texts == theirs.texts


def labels_of(columns: list[NDArray[Any]]) -> Indices:
    """Return a number for each row, from 0 on, which it shares with the rows of the same values."""
    labels = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        for entries in column.reshape(len(column), -1).T:
            own = np.unique(entries, return_inverse=True)[1]
            labels = np.unique(labels * (own.max() + 1) + own, return_inverse=True)[1]
    return labels


def rows_by_label(labels: Indices) -> list[Indices]:
    """Return the rows that have each label in turn."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def places_in(groups: list[Indices], count: int) -> tuple[Indices, Indices]:
    """Return for each of so many rows the number of its group, or −1, and its position there."""
    numbers, places = np.full((2, count), -1)
    for number, rows in enumerate(groups):
        numbers[rows], places[rows] = number, np.arange(len(rows))
    return numbers, places
