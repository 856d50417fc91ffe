"""The base of the averages under a stationary measure, with the checks that they share."""

from collections.abc import Sequence
from typing import ClassVar

from rds.analysis.conditioned import AlongLines
from rds.diagnostics.cascades import ambiguous_cascades
from rds.diagnostics.derivative.flaws import wrong_derivative
from rds.diagnostics.mixing import not_mixed, still_drifting
from rds.diagnostics.rare_noise import rare_noise, refuse_rare_noise
from rds.diagnostics.tails import heavy_tails
from rds.diagnostics.wells import unvisited_well
from rds.estimation.estimator import Conclusion, Estimator
from rds.estimation.series import Check, TimeAverage


class ErgodicAverage(TimeAverage[Conclusion]):
    """An average that the paths reach in the long run, once they have mixed.

    With `inside`, it is taken along the ancestral lines of the paths that never leave.
    """

    checks: ClassVar[Sequence[Check]] = not_mixed, still_drifting, heavy_tails, rare_noise
    last_checks: ClassVar[Sequence[Check]] = (
        refuse_rare_noise,
        wrong_derivative,
        ambiguous_cascades,
        unvisited_well,
    )

    def conditioned(self, inside: object) -> Estimator[Conclusion]:
        return AlongLines(self, inside)
