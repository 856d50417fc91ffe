"""An annotation may name something that is imported for type checkers only."""

import sys

import pytest

import rds

SOURCE = """
import dataclasses
from typing import TYPE_CHECKING

import rds

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclasses.dataclass
class Cell(rds.ItoSDE):
    rate: float = 1
    start: ArrayLike | None = None

    space = rds.Space("v")

    def drift(self, x: ArrayLike, t: float) -> ArrayLike:
        return [self.rate]

    @rds.event
    def spike(self, x: ArrayLike) -> tuple[float, ArrayLike]:
        return x[0] - 2, [0]
"""


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Annotations are evaluated at once.")
@pytest.mark.parametrize("backend", [None, "python"])
def test_lazy_annotations_are_not_evaluated(backend):
    namespace = {"__name__": __name__}
    exec(SOURCE, namespace)
    model = namespace["Cell"]()
    phi = model.discretize(0.1, backend=backend)
    assert isinstance(phi, rds.Cocycle)
    assert phi(2.5, phi.base.sample(), [0]) == pytest.approx(0.5)
