"""Add up observables inside a model's kernel, after each of its steps."""

import functools
from collections.abc import Sequence

import numpy as np

from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.errors import TraceError
from rds.systems.transforms.cocycle import ModelCocycle
from rds.systems.transforms.outcome import StepOutcome, StepParts, with_parts
from rds.systems.transforms.state_functions import RecordedFunction
from rds.systems.transforms.watching import Course, traced_formula
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import MapFormula
from rds.theory.derived.conjugated import ConjugatedCocycle
from rds.theory.space import Space

#: The parts with the sums of the values, and with the number of their terms.
SUMS, TERMS = "observed_sums", "observed_terms"
#: A step of more operations takes long to compile again, and hides the cost of a look at it.
_MOST_OPERATIONS = 1500


def with_sums(phi: Cocycle, functions: Sequence[RecordedFunction]) -> Cocycle | None:
    """Return `phi` with parts that add up the `functions`, or None if its kernel cannot."""
    try:
        return _with_sums(phi, functions, phi.space, [])
    except TraceError:
        return None


def _with_sums(
    phi: Cocycle, functions: Sequence[RecordedFunction], space: Space, formulas: list[MapFormula]
) -> Cocycle | None:
    """Do the same for functions on a `space`, to which the `formulas` lead from that of `phi`."""
    if isinstance(phi, ConjugatedCocycle) and (own := phi.h.traceable_formulas()) is not None:
        inner = _with_sums(phi.inner, functions, space, [*own, *formulas])
        return None if inner is None else phi.around(inner)
    if not isinstance(phi, ModelCocycle) or phi.kept.tracer is not Tracer:
        return None
    if phi.step_traits.operations > _MOST_OPERATIONS:
        return None
    maps = [traced_formula(Tracer, each, space.dim) for each in formulas]
    course = Course(phi.space, space, maps, is_continuous=False, sees_seams=False)
    sizes = {SUMS: sum(len(each.outputs) for each in functions), TERMS: 1}
    return with_parts(phi, phi.kept, sizes, functools.partial(_add, functions, course))


def _add(
    functions: Sequence[RecordedFunction],
    course: Course,
    x: Values,
    parts: StepParts,
    outcome: StepOutcome,
    t: Values,
    dt: Values,
) -> tuple[Values, StepParts]:
    shown = course.show(outcome.following)
    terms = np.concatenate([each.on_stand_ins(shown, t + dt) for each in functions])
    return outcome.following, {SUMS: parts[SUMS] + terms, TERMS: parts[TERMS] + 1}
