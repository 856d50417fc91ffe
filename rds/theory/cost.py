"""What a step of a cocycle costs, as far as that is known without running it."""

import functools
from typing import NamedTuple

from rds.theory.conjugated import ConjugatedCocycle


class StepCost(NamedTuple):
    """The `operations` of one state's step, or 0 if unknown. So many `lanes` cost no more."""

    operations: int = 0
    lanes: int = 16


@functools.singledispatch
def step_cost(phi: object) -> StepCost:
    """Return the cost of a compiled step of `phi`. Its `operations` are the same on any machine."""
    return StepCost()


@step_cost.register
def _of_conjugated(phi: ConjugatedCocycle) -> StepCost:
    return step_cost(phi.inner)
