"""The base of the averages under a stationary measure, with the checks that they share."""

from collections.abc import Sequence
from typing import ClassVar

from rds.analysis.conditioned import AlongLines
from rds.diagnostics.mixing import not_mixed
from rds.diagnostics.tails import average_tail_doubts
from rds.diagnostics.wells import unvisited_well
from rds.diagnostics.witness import witness
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average, Conclusion, Estimator
from rds.estimation.series import Check, Series, TimeAverage


def heavy_tails(found: Average, series: Series[object]) -> list[Doubt]:
    """Return a doubt if the batch means have a heavy tail."""
    chosen = series.estimator.diagnosed(len(found.value))
    totals = series.totals().of_quantities(chosen)
    return average_tail_doubts(totals, found.error[chosen], series.estimator.name)


def wrong_derivative(found: Average, series: Series[object]) -> list[Doubt]:
    """Refuse an average over tangent vectors whose derivative is wrong, or say why it may be."""
    return witness(series.run, series.visits, found.error) if series.run.state.frames.size else []


class ErgodicAverage(TimeAverage[Conclusion]):
    """An average that the paths reach in the long run, once they have mixed.

    With `inside`, it is taken along the ancestral lines of the paths that never leave.
    """

    checks: ClassVar[Sequence[Check]] = not_mixed, heavy_tails
    last_checks: ClassVar[Sequence[Check]] = wrong_derivative, unvisited_well

    def conditioned(self, inside: object) -> Estimator[Conclusion]:
        return AlongLines(self, inside)
