"""What comes of an analysis for each member of a family: a result and warnings, or an error."""

import functools
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from rds import errors
from rds._support import progress
from rds._support.checks import Indices
from rds.plot.labels import axes_or_new, drawable, symbol
from rds.plot.styles import with_defaults
from rds.results.estimates import Estimate
from rds.results.stacks import Stack, Stacked, row_of
from rds.work.families.members import Members, is_same, places_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A longer family prints only so many members at each end.
_SHOWN = 4


@attrs.frozen(eq=False, slots=False)
class Outcomes:
    """What is known so far of some `members`. Each is in one of the next three, by its row.

    Attributes
    ----------
    stacks
        The results of many members at once, after their rows. The other two overrule them.
    warnings
        The messages for each member that has any.
    """

    members: Members
    stacks: list[tuple[Indices, Stacked]] = attrs.field(factory=list)
    alone: dict[int, Any] = attrs.field(factory=dict)
    failures: dict[int, Exception] = attrs.field(factory=dict)
    warnings: dict[int, list[str]] = attrs.field(factory=dict)

    @functools.cached_property
    def places(self) -> tuple[Indices, Indices]:
        """The number of each member's stack, and its position there, once all are known."""
        return places_in([rows for rows, _ in self.stacks], len(self.members))

    def compute(self, rows: Sequence[int], analysis: Callable[[int], object]) -> None:
        """Do an `analysis` for each of some `rows` in turn."""
        with progress.Task("Family", len(rows), manual=True) as task:
            for row in rows:
                self.warnings.pop(row, None)
                try:
                    with errors.collected() as messages, progress.muted():
                        self.alone[row] = analysis(row)
                except Exception as error:
                    # As in a sweep, one member's failure must not cost the results of the others.
                    self.failures[row] = error
                else:
                    self.warnings.update({row: messages} if messages else {})
                task.add(1)

    def announced(self) -> "FamilyResults":
        """Warn of the members that failed or warned. If all failed, raise the first one's error."""
        if len(self.failures) == len(self.members):
            raise self.members.blamed(self.failures)
        if self.failures or self.warnings:
            errors.warn(Summary.of(self))
        return FamilyResults(self)


class Summary(str):
    """The one warning for a whole family. A sweep gives each cell its part of the `outcomes`."""

    outcomes: Outcomes

    @classmethod
    def of(cls, outcomes: Outcomes) -> Self:
        """Return the warning for some `outcomes`."""
        members, failures, warnings = outcomes.members, outcomes.failures, outcomes.warnings

        def sentence(rows: Collection[int], what: str, note: object) -> str:
            first = members.label(min(rows))
            return f"{len(rows):,} of {len(members):,} members {what}. The first is {first}: {note}"

        sentences = []
        if failures:
            sentences.append(sentence(failures, "have no result", failures[min(failures)]))
        if warnings:
            first = " ".join(warnings[min(warnings)])
            sentences.append(sentence(warnings, "may be inaccurate", first))
        summary = cls(" ".join(sentences))
        summary.outcomes = outcomes
        return summary


def _operator(
    operation: Callable[[Any, Any], object], *, is_reflected: bool = False
) -> Callable[["FamilyResults", Any], "FamilyResults"]:
    """Return the method for an `operation`, with one operand for all members or one for each."""

    def method(self: "FamilyResults", other: Any) -> "FamilyResults":
        is_for_each = isinstance(other, Sequence) or getattr(other, "ndim", 0) > 0
        if len(operands := other if is_for_each else [other] * len(self)) != len(self):
            raise ValueError(
                f"The family has {len(self):,} members, but there are {len(operands):,} operands. "
                "Give one for all the members, or one for each."
            )
        return self._mapped((lambda a, b: operation(b, a)) if is_reflected else operation, operands)

    return method


class FamilyResults(Sequence[Any]):
    """What an analysis returns for a `Family`: a sequence with the result for each member.

    ``results[i]`` is what the analysis gives for member i alone, with its own errors and doubts.
    Any attribute of the results is an attribute of the sequence too. Numbers and arrays, such as
    ``value`` and ``error``, come as one array with a first axis for the members. Anything else, and
    a call of a method, gives such a sequence again, as does a key if the results are dicts.
    Sums and multiples are taken member by member.

    A member that fails does not stop the others. There is a warning, its numbers are NaN, and
    ``results[i]`` raises its error.

    See Also
    --------
    rds.Family : Many values of some parameters.
    rds.sweep : Gathers results in a dataset, which can be saved and drawn.

    Examples
    --------
    The stationary variance of dX = −X dt + σ dW is σ²/2:

    >>> import rds
    >>> family = rds.Family(rds.models.OrnsteinUhlenbeck(), sigma=[1, 2])
    >>> found = rds.stationary_mean(family.discretize(0.05), 0, lambda x: x[0] ** 2, time=500)
    >>> found.value.round(1)
    array([0.5, 2. ])
    >>> found[1].provenance["parameters"]["sigma"]
    2
    """

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes = outcomes

    def __len__(self) -> int:
        return len(self._outcomes.members)

    def __getitem__(self, key: int | slice | str) -> Any:
        if isinstance(key, str):
            return self._by_key(key)
        if isinstance(key, slice):
            return [self[row] for row in range(len(self))[key]]
        row, outcomes = range(len(self))[key], self._outcomes
        if row in outcomes.failures:
            raise outcomes.failures[row]
        if row in outcomes.alone:
            return outcomes.alone[row]
        numbers, places = outcomes.places
        return row_of(outcomes.stacks[numbers[row]][1], int(places[row]))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def _by_key(self, key: str) -> "FamilyResults":
        old = self._outcomes
        stacks = [(rows, _entry(stacked, key)) for rows, stacked in old.stacks]
        alone = {row: _entry(result, key) for row, result in old.alone.items()}
        return FamilyResults(attrs.evolve(old, stacks=stacks, alone=alone))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        outcomes = self._outcomes
        columns = [
            (rows, stacked.rows[name])
            for rows, stacked in outcomes.stacks
            if isinstance(stacked, Stack) and name in stacked.rows
        ]
        if len(columns) < len(outcomes.stacks) or not columns:
            # Libraries ask for all sorts of attributes, whose absence one result shows.
            getattr(self[next(r for r in range(len(self)) if r not in outcomes.failures)], name)
            return gathered(self._mapped(lambda result: getattr(result, name)))
        found = np.full((len(self), *columns[0][1].shape[1:]), np.nan)
        for rows, values in columns:
            found[rows] = values
        for row, result in outcomes.alone.items():
            found[row] = getattr(result, name)
        found[[*outcomes.failures]] = np.nan
        return found

    def __call__(self, *args: object, **options: object) -> Any:
        return gathered(self._mapped(lambda result: result(*args, **options)))

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, is_reflected=True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, is_reflected=True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, is_reflected=True)
    __truediv__ = _operator(operator.truediv)
    #: NumPy's numbers and arrays then leave those to the results, which keep their errors.
    __array_priority__ = 1.0

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the results of all the members on one pair of axes, with a legend.

        A single number of each is drawn against the first varied parameter.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.
        **options
            Those of each result's own ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        members, ax = self._outcomes.members, axes_or_new(ax)
        rows = [row for row in range(len(self)) if row not in self._outcomes.failures]
        if type(first := self[rows[0]]) is Estimate:
            name, values = next(iter(members.values.items()))
            places = values if values.ndim == 1 else np.arange(len(self))
            style = with_defaults(options, fmt="o", capsize=3)
            ax.errorbar(places, self.value, 2 * self.error, **style)
            ax.set(xlabel=symbol(name), ylabel=drawable(first.name))
            return ax
        for row in rows:
            self[row].plot(ax, **{"label": members.label(row)} | options)
        ax.legend(frameon=False)
        return ax

    def __neg__(self) -> "FamilyResults":
        return self._mapped(operator.neg)

    def _mapped(self, function: Callable[..., object], *others: Any) -> "FamilyResults":
        """Return a `function` of each result, and of that member's entry in any `others`."""
        members, failures = self._outcomes.members, self._outcomes.failures
        own = Outcomes(members)
        rows = [row for row in range(len(self)) if row not in failures]
        own.compute(rows, lambda row: function(self[row], *(each[row] for each in others)))
        if not own.alone:
            raise own.failures[min(own.failures)]
        own.announced()
        return FamilyResults(attrs.evolve(own, failures=own.failures | failures))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(_as_array(outcomes_of(self._mapped(np.asarray))), dtype=dtype)

    def __repr__(self) -> str:
        rows, outcomes = range(len(self)), self._outcomes
        shown = [*rows[:_SHOWN], *rows[-_SHOWN:]] if len(rows) > 2 * _SHOWN + 1 else rows
        lines = []
        for row in shown:
            text = f"{outcomes.failures[row]!r}" if row in outcomes.failures else repr(self[row])
            lines.append(f"{outcomes.members.label(row)}: {text}".replace("\n", "\n    "))
        if len(shown) < len(rows):
            lines.insert(_SHOWN, "...")
        return "\n".join(lines)


def _entry(result: object, key: str) -> Any:
    if not isinstance(result, Mapping):
        raise TypeError(f"The members' results are no dicts, so they have no key {key!r}.")
    return result[key]


def outcomes_of(results: FamilyResults) -> Outcomes:
    """Return all that some `results` hold."""
    return results._outcomes  # noqa: SLF001, as any public name would hide one of a result's


def one_by_one(members: Members, analysis: Callable[[int], object]) -> FamilyResults:
    """Return what an `analysis` gives for each member's row."""
    outcomes = Outcomes(members)
    outcomes.compute(range(len(members)), analysis)
    return outcomes.announced()


def gathered(results: FamilyResults) -> Any:
    """Return numbers or arrays of one shape as one array, and what all members share as it is."""
    outcomes = outcomes_of(results)
    first, *others = values = [*outcomes.alone.values()]
    if all(isinstance(each, int | float | np.number | np.ndarray) for each in values):
        is_regular = all(np.shape(each) == np.shape(first) for each in others)
        return _as_array(outcomes) if is_regular else results
    is_plain = not callable(first) and not isinstance(first, Mapping)
    return (
        first if others and is_plain and all(is_same(first, each) for each in others) else results
    )


def _as_array(outcomes: Outcomes) -> NDArray[Any]:
    missing = np.full(np.shape(next(iter(outcomes.alone.values()))), np.nan)
    return np.array([outcomes.alone.get(row, missing) for row in range(len(outcomes.members))])
