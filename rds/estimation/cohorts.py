"""Averages for many members of a family in one run, each with the errors that it has alone.

A cohort's run has a row for each path and member, and its series has the quantities of all the
members side by side. So the code for one system computes them all. Where that code chooses, the
cohort is split, and where a check suspects a member, it is given the series of that one alone.
"""

import collections
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Array, Indices
from rds._support.parameters import parameters
from rds.estimation.doubts import Doubt, by_cause
from rds.estimation.estimator import Average, Conclusion
from rds.estimation.options import Options
from rds.estimation.paths import Paths
from rds.estimation.sampling import (
    BiasEstimate,
    Visit,
    any_by_member,
    by_member,
    in_groups,
    of_members,
)
from rds.estimation.series import ForMembers, Screened, Series, TimeAverage
from rds.estimation.step_bias import Comparison
from rds.results.stacks import stacked
from rds.theory.runs.diverged import has_diverged
from rds.work.families.cocycle import FamilyCocycle
from rds.work.families.groups import Group
from rds.work.families.members import Members
from rds.work.families.results import FamilyResults, Outcomes

#: A cohort has about so many rows at most, whose batches then stay in the processor's caches.
_ROWS = 2**14
#: Up to so many members of a cohort that diverge are run again alone, which tells the cause.
_EXPLAINED = 32
_DIVERGED = "A path became infinite or NaN. Run this member alone to see where, and why."
#: The labels of the members that are in no stack.
_ALONE, _REFUSED = -1, -2

#: What one member's ladder has been told of each companion, by its factor and its share.
_Answers: TypeAlias = dict[tuple[float, float], Comparison | None]


class _UnansweredError(Exception):
    """A member's ladder asks for a companion that has not been run for it."""


class Cohort(Series[Conclusion]):
    """The series of the members of a family that its `paths` are for."""

    def of_members(self, chosen: Indices) -> Self:
        """Return the series so far of some of the members."""
        assert self.paths.parameters is not None
        assert self._settled is not None
        members, some = self.paths.members, copy.copy(self)
        rows = of_members(np.arange(len(self.paths)).reshape(-1, members), chosen, members).ravel()
        own = functools.partial(of_members, chosen=chosen, members=members)
        some.paths = self.paths.for_members(self.paths.parameters[chosen])
        some.batches = [
            each._replace(sums=each.sums and each.sums.map(own)) for each in self.batches
        ]
        some.visits = [Visit(time, states[rows]) for time, states in self.visits]
        some._take_up(self, rows)  # noqa: SLF001, a copy of itself
        return some

    def _take_up(self, whole: "Cohort[Conclusion]", rows: Indices) -> None:
        """Let runs of its own stand where some `rows` of those of the `whole` cohort do."""
        assert self._settled is not None
        streams, self._streams = self._streams, whole.streams_on(self.paths)
        for stream, other in zip(self._streams.all, streams.all, strict=True):
            stream.run.state = other.run.state.take(rows)
        self._settled, self._totals = self._settled.take(rows), None
        self._companions, self._unresolved = {}, []

    def member(self, number: int) -> Series[Conclusion]:
        return self if self.paths.members == 1 else self.of_members(np.array([number]))

    def kinds(self) -> Iterator[tuple[Indices, Self]]:
        """Yield the numbers and the series of the members whose errors come about in one way."""
        groups = in_groups(self.ends_at_one_state())
        if len(groups := groups if len(groups) > 1 else self.totals().kinds()) == 1:
            yield groups[0], self
            return
        for chosen in groups:
            yield from ((chosen[some], kind) for some, kind in self.of_members(chosen).kinds())

    def bias_of_step(self, found: Average) -> BiasEstimate:
        """Climb each member's ladder, again and again as the companions that it asks for come."""
        others = by_member(found.error, self.paths.members)
        answers: list[_Answers] = [{} for _ in others]
        biases, waiting = np.empty((2, *others.shape)), [*range(len(others))]
        while waiting:
            asked = collections.defaultdict[float, dict[int, float]](dict)
            for number in waiting:
                try:
                    compare = functools.partial(_answer, answers[number])
                    biases[:, number] = self._climb(compare, others[number])
                except _UnansweredError as question:
                    factor, asked[factor][number] = question.args
            for factor, shares in asked.items():
                for number, compared in self._compare_each(factor, shares).items():
                    answers[number][factor, shares[number]] = compared
            waiting = [number for shares in asked.values() for number in shares]
        return BiasEstimate(*biases.reshape(2, -1))

    def _compare_each(
        self, factor: float, shares: dict[int, float]
    ) -> dict[int, Comparison | None]:
        """Return what `compare` gives for each of some members alone, at its own share."""
        numbers, found = sorted(shares), dict[int, Comparison | None]()
        some = self if len(numbers) == self.paths.members else self.of_members(np.array(numbers))
        reached, parts = 0.0, list[Array]()
        for place, number in sorted(enumerate(numbers), key=lambda pair: shares[pair[1]]):
            if (share := min(shares[number], 1)) > reached:
                if (compared := some.compare(factor, share)) is None:
                    return found | self._compare_apart(factor, _without(shares, found))
                assert compared.stderrs is not None
                reached, followed = max(share, compared.share), compared.share
                columns = compared.difference, compared.noise, *compared.stderrs()
                parts = [by_member(each, len(numbers)) for each in columns]
            difference, noise, main, own = (each[place] for each in parts)
            stderrs = functools.partial(tuple, (main, own))
            found[number] = Comparison(difference, noise, followed, stderrs)
        return found

    def _compare_apart(
        self, factor: float, shares: dict[int, float]
    ) -> dict[int, Comparison | None]:
        """Find the members whose companion has failed, by halving."""
        if len(shares) == 1:
            return {number: self.member(number).compare(factor, s) for number, s in shares.items()}
        first = dict([*shares.items()][: len(shares) // 2])
        rest = _without(shares, first)
        return self._compare_each(factor, first) | self._compare_each(factor, rest)

    def unresolved_bias(self) -> BiasEstimate | None:
        if self.paths.members == 1:
            return super().unresolved_bias()
        if not self.paths.phi.step_traits.damps_fast_modes:
            return None
        none = np.zeros((2, self.totals().sums.shape[2] // self.paths.members))
        each = [self.member(number).unresolved_bias() for number in range(self.paths.members)]
        return BiasEstimate(*np.hstack([none if bias is None else bias for bias in each]))

    def checked(self, found: Average) -> Average:
        # The checks are each member's own, and `doubts` makes them.
        return found

    def doubts(self, found: Average) -> tuple[dict[int, list[Doubt]], dict[int, Exception]]:
        """Return the doubts of each member that has any, and the error of each that is refused."""
        members, member = self.paths.members, functools.cache(self.member)
        doubts, refusals = dict[int, list[Doubt]](), dict[int, Exception]()
        if found.step_bias is not None:
            is_unknown = any_by_member(np.isnan(found.step_bias.value), members)
            doubts = {number: [*found.doubts] for number in np.flatnonzero(is_unknown).tolist()}
        for check in *self.estimator.checks, *self.estimator.last_checks:
            if isinstance(check, ForMembers):
                for number, more in check.doubts(found, self).items():
                    doubts.setdefault(number, []).extend(more)
                continue
            suspects = check.suspects(found, self) if isinstance(check, Screened) else True
            for number in np.flatnonzero(np.broadcast_to(suspects, members)).tolist():
                own = _of_member(found, number, members, doubts.get(number, []))
                try:
                    if number not in refusals and (more := check(own, member(number))):
                        doubts.setdefault(number, []).extend(more)
                except ValueError as error:
                    refusals[number] = error
        return doubts, refusals


def _answer(answers: _Answers, factor: float, share: float) -> Comparison | None:
    if (factor, share) not in answers:
        raise _UnansweredError(factor, share)
    return answers[factor, share]


def _without(shares: dict[int, float], others: dict[int, Any]) -> dict[int, float]:
    return {number: share for number, share in shares.items() if number not in others}


def _of_member(found: Average, number: int, members: int, doubts: list[Doubt]) -> Average:
    return attrs.evolve(found.of_members(np.array([number]), members), doubts=tuple(doubts))


@attrs.frozen(eq=False)
class _Concluder:
    """Makes the result of any one of the `members`, from the averages `found` for their cohort."""

    cohort: Cohort[object]
    found: Average
    members: Members
    doubts: Mapping[int, list[Doubt]]

    def __call__(self, number: int) -> Any:
        series = self.cohort.member(number)
        found = _of_member(self.found, number, len(self.members), self.doubts.get(number, []))
        own = {"parameters": parameters(self.members.build(number)), "paths": len(series.paths)}
        return series.conclude(attrs.evolve(found, record=found.record | own))

    def quietly(self, numbers: Indices, place: int) -> Any:
        """Return the result of one among some members, whose warnings have been given."""
        with errors.collected():
            return self(int(numbers[place]))


@attrs.frozen(eq=False)
class _Work:
    """Fills in the `outcomes` of an `estimator`. `alone` gives the result for one member's row."""

    estimator: TimeAverage[object]
    options: Options
    alone: Callable[[int], object]
    outcomes: Outcomes

    def measure(self, paths: Paths, rows: Indices, table: Array) -> None:
        """Measure the members of these `rows`, whose parameters are in a `table`."""
        if len(rows) <= 1:
            self.outcomes.compute(rows.tolist(), self.alone)
            return
        cohort = Cohort(self.estimator, paths.for_members(table), self.options)
        try:
            with errors.collected() as messages, self.estimator.progress("Family"):
                cohort.extend(cohort.first_size(), is_given=True)
                kinds = [(rows[chosen], kind, kind.estimate()) for chosen, kind in cohort.kinds()]
                doubts = [kind.doubts(found) for _, kind, found in kinds]
        except Exception as error:
            # One member may fail in any way. It is found by a run of the states, or by halving.
            is_lost = self._diverges(cohort) if isinstance(error, errors.DivergenceError) else None
            if is_lost is None or not is_lost.any():
                for half in np.array_split(np.arange(len(rows)), 2):
                    self.measure(paths, rows[half], table[half])
                return
            lost = rows[is_lost].tolist()
            self.outcomes.compute(lost[:_EXPLAINED], self.alone)
            unexplained = errors.DivergenceError(_DIVERGED)
            self.outcomes.failures.update(dict.fromkeys(lost[_EXPLAINED:], unexplained))
            self.measure(paths, rows[~is_lost], table[~is_lost])
            return
        for kind, (own, refusals) in zip(kinds, doubts, strict=True):
            self._keep(*kind, own, refusals)
        for row in rows.tolist() if messages else []:
            self.outcomes.warnings[row] = [*messages, *self.outcomes.warnings.get(row, [])]

    def _diverges(self, cohort: Cohort[object]) -> Any:
        """Return for each member whether one of its paths does within the time of the run."""
        with errors.collected():
            run = cohort.paths.start_run().allow_divergence()
            run.advance(cohort.transient + cohort.first_size())
        return has_diverged(run.state.states).reshape(-1, cohort.paths.members).any(axis=0)

    def _keep(
        self,
        rows: Indices,
        cohort: Cohort[object],
        found: Average,
        doubts: dict[int, list[Doubt]],
        refusals: dict[int, Exception],
    ) -> None:
        """Keep the results of a cohort as arrays, with a stack for each set of causes of doubt."""
        outcomes, columns = self.outcomes, cohort.estimator.conclude_all(found, cohort)
        conclude = _Concluder(cohort, found, outcomes.members.take(rows), doubts)
        kinds: dict[tuple[str, ...], int] = {(): 0}
        labels = np.zeros(len(rows), dtype=np.int64)
        for number, own in doubts.items():
            messages = by_cause(own)
            labels[number] = kinds.setdefault(tuple(messages), len(kinds))
            outcomes.warnings[int(rows[number])] = [*messages.values()]
        labels[np.broadcast_to(columns.may_warn, len(rows))] = _ALONE
        labels[[*refusals]] = _REFUSED
        for label in kinds.values():
            if len(numbers := np.flatnonzero(labels == label)):
                fields = [
                    {name: each[numbers] for name, each in own.items()} for own in columns.fields
                ]
                result = functools.partial(conclude.quietly, numbers)
                outcomes.stacks.append((rows[numbers], stacked(result(0), fields, result)))
        for number, refusal in refusals.items():
            outcomes.failures[int(rows[number])] = refusal
            outcomes.warnings.pop(int(rows[number]), None)
        alone = {int(rows[number]): number for number in np.flatnonzero(labels == _ALONE).tolist()}
        outcomes.compute([*alone], lambda row: conclude(alone[row]))


def in_cohorts(
    estimator: TimeAverage[object],
    family: FamilyCocycle,
    options: Options,
    paths_of: Callable[[Group], Paths],
    alone: Callable[[int], object],
) -> FamilyResults:
    """Return the result for each member. `paths_of` gives those of one, and `alone` its result."""
    work = _Work(estimator, options, alone, Outcomes(family.members))
    for group in family.groups:
        rows, _, table = group
        if not table.size:
            work.outcomes.compute(rows.tolist(), alone)
            continue
        try:
            paths = paths_of(group)
            Series(estimator, paths.for_members(table[:1]), options).first_size()
        except (TypeError, ValueError) as error:
            work.outcomes.failures.update(dict.fromkeys(rows.tolist(), error))
            continue
        for some in np.array_split(np.arange(len(rows)), -(-len(rows) * len(paths) // _ROWS)):
            work.measure(paths, rows[some], table[some])
    return work.outcomes.announced()
