"""What the results of all questions share: their record, their doubts and their errors."""

from collections.abc import Sequence

import numpy as np

from rds._support.parameters import Record
from rds.analysis.generator.refinement import Found
from rds.estimation.accuracy import Goal
from rds.estimation.doubts import Doubt
from rds.results.estimates import Estimate
from rds.theory.coefficients import Coefficients
from rds.theory.runs.provenance import provenance


def record_of(coefficients: Coefficients, found: Sequence[Found], measure: str = "") -> Record:
    """Return the provenance of what was `found`, under any conditioned `measure`."""
    record = provenance(
        coefficients, method="grid", unknowns=max((f.grid.size for f in found), default=0)
    )
    if measure:
        rate, error = found[0].values[-1].item(), found[0].errors[-1].item()
        record |= {"conditioned": measure, "escape_rate": rate, "escape_rate_error": error}
    return record


def doubts_of(found: Sequence[Found], goal: Goal) -> list[Doubt]:
    """Return a doubt if a `goal` was asked for, and has not been met."""
    missed = [(each, each.errors[each.errors > each.allowed]) for each in found if goal]
    return [
        Doubt(
            "the tolerance was not reached",
            f"The error is {errors.max():.2g}, and {goal} is out of reach of a grid of "
            f"{each.grid.size:,} unknowns. If the value may be 0, give a `tolerance`.",
        )
        for each, errors in missed
        if len(errors)
    ]


def error_fields(error: object) -> dict[str, object]:
    """Return the fields of a result for the `error` of a grid, which has no time and no step."""
    none = np.zeros_like(error, dtype=np.float64)
    return {"stderr": error, "error": error, "time_error": none, "step_error": none}


def estimate(name: str, value: float, error: float, record: Record) -> Estimate:
    """Return one number as a result."""
    return Estimate(value + 0.0, error, name, time_error=0.0, step_error=0.0, provenance=record)
