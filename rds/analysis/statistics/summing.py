"""Sums of observables over every step, which the kernel makes and the Python functions confirm."""

from typing import NamedTuple

from rds._support.checks import Array
from rds._support.threads import cached_property
from rds.analysis.observables import Observables, observe_run, recorded
from rds.errors import DivergenceError
from rds.estimation.counting import counted
from rds.systems.transforms.state_functions import RecordedFunction
from rds.systems.transforms.sums import SUMS, TERMS, with_sums
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run


class StepSums(NamedTuple):
    """The `sums` with a column for each value, and the number of their `terms`, for each path."""

    sums: Array
    terms: Array


class Summing:
    """Adds up `observables` along runs of `phi`. Nothing is traced until it is needed."""

    def __init__(self, observables: Observables, phi: Cocycle) -> None:
        self._observables, self._phi = observables, phi

    @cached_property
    def _cocycle(self) -> Cocycle | None:
        records = self._records()
        return None if records is None else with_sums(self._phi, records)

    def _records(self) -> list[RecordedFunction] | None:
        records = []
        for observable in self._observables.each:
            if (record := recorded(observable, self._phi.space)) is None:
                return None
            records.append(record)
        return records

    @property
    def is_possible(self) -> bool:
        """Whether the observables can go into the kernel."""
        return self._cocycle is not None

    def until(self, run: Run, end: float) -> StepSums | None:
        """Move `run` on to `end`, and return the sums over its steps.

        Return None and leave the run as it is if a sum is not finite, or a trace proves wrong.
        """
        assert self._cocycle is not None
        moved = run.fork()
        try:
            with counted(self._cocycle, moved) as ahead:
                ahead.advance(end)
        except DivergenceError:
            return None
        for observable in self._observables.each:
            self._observables.check_single(observe_run(observable, moved, traced=True)[0].shape[1])
        if self._records() is None:
            self._cocycle = None
            return None
        run.state = moved.state
        return StepSums(ahead.state.parts[SUMS], ahead.state.parts[TERMS])
