"""Results of one kind for many members of a family, kept as arrays until one is asked for."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs

from rds._support.checks import Array
from rds._support.parameters import recorded
from rds.results.base import Result


@attrs.frozen(eq=False)
class Stack:
    """Results like `first`, but for some fields, which have `rows`, and for their doubts.

    `causes` has those of the doubts, for each result that has any.
    """

    first: Result
    rows: Mapping[str, Array]
    causes: Mapping[int, Sequence[str]] = attrs.field(factory=dict)

    def result(self, row: int, parameters: Mapping[str, object]) -> Result:
        """Return one of the results, whose model has these varied `parameters`."""
        record = dict(self.first.provenance)
        if parameters:
            own = {name: recorded(value) for name, value in parameters.items()}
            record["parameters"] = record["parameters"] | own
        if row in self.causes:
            record["doubts"] = [*self.causes[row]]
        fields = {name: values[row] for name, values in self.rows.items()}
        return attrs.evolve(self.first, provenance=record, **fields)


#: What an analysis returns, with a `Stack` in the place of each result.
Stacked: TypeAlias = Stack | list[Stack] | dict[str, Stack]


def row_of(stacked: Stacked, row: int, parameters: Mapping[str, object]) -> Any:
    """Return what the analysis returns for one member, which has these varied `parameters`."""
    if isinstance(stacked, dict):
        return {key: stack.result(row, parameters) for key, stack in stacked.items()}
    if isinstance(stacked, list):
        return [stack.result(row, parameters) for stack in stacked]
    return stacked.result(row, parameters)
