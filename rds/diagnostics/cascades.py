"""Cascades of pulses, whose outcome the model leaves open.

A cell that a pulse lifts over its threshold fires a step later, and its own pulse then reaches the
cell that set it off, which has been reset. Had they fired together, the reset might have wiped
that pulse out. The difference is the same at every step, so no error bar shows it.
"""

import numpy as np

from rds.diagnostics.derivative.jumps import count_firings
from rds.diagnostics.trials import trial
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average
from rds.estimation.series import Series, screened

#: The echoes of a cascade may move a cell by this share of the way from its reset to its threshold.
_HARMLESS = 0.01


@screened(lambda found, series: any(e.echo for e in series.paths.phi.step_traits.events.values()))
def ambiguous_cascades(found: Average, series: Series[object]) -> list[Doubt]:
    """Refuse an average that depends on whether cells that set each other off fire in turn."""
    phi = series.paths.phi
    for name, event in phi.step_traits.events.items():
        fired = late = 0.0
        if event.echo * len(event.guards) > _HARMLESS:
            with trial():
                fired, late, _ = count_firings(
                    phi, series.run, series.visits, np.array(event.guards)
                )
        # Each firing that is not late starts a cascade.
        if event.echo * late > _HARMLESS * (fired - late):
            raise ValueError(
                f"{late / fired:.0%} of the firings of {name!r} are set off by another's pulse, "
                "and the result depends on whether a cell that has just fired feels their pulses "
                "in turn. The model leaves that open, and no smaller step settles it. If it should "
                "not, give each cell a short refractory time, in which it ignores pulses. If it "
                "should, subtract at the reset, as in v - fired + weights @ fired, or let the "
                "pulses act through a current."
            )
    return []
