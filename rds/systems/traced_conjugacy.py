"""Conjugacies that are written like models, and compiled with their exact Jacobians."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rds.checks import Array
from rds.kernels.calculus import jacobian
from rds.kernels.elementwise import Elementwise
from rds.systems.model import Tracer
from rds.theory.conjugacy import DerivedConjugacy
from rds.theory.noise import Sample
from rds.theory.space import Space


class TracedConjugacy(DerivedConjugacy):
    """A conjugacy given by formulas for one state, in NumPy's style.

    A subclass gives its `domain`, its `codomain` if that differs, and `transform` and
    `untransform`. It gets compiled maps for batches, and an exact `jacobian`.
    """

    _traces_parameters: ClassVar[bool] = True
    deterministic = True

    if TYPE_CHECKING:
        transform: Any
        untransform: Any
    else:

        @abc.abstractmethod
        def transform(self, x):
            """Return h(x), one entry for each coordinate."""

        @abc.abstractmethod
        def untransform(self, y):
            """Return h⁻¹(y)."""

    def _apply(self, method: str, omega: Sample, x: Array) -> Array:
        # The instance may be frozen, so its kernels go straight into its dictionary.
        kernels = vars(self).setdefault("_kernels", {})
        if method not in kernels:
            kernels[method] = self._trace(method)
        result: Array = kernels[method](x)
        return result.reshape(len(x), x.shape[1], x.shape[1]) if method == "jacobian" else result

    def _trace(self, method: str) -> Elementwise:
        space: Space = self.domain  # type: ignore[assignment]
        tracer = Tracer(self, space)
        image = [*tracer.vector("untransform" if method == "inverse" else "transform")]
        if method == "jacobian":
            image = [*np.array(jacobian(image, [*tracer.x]), dtype=object).flat]
        return Elementwise([*tracer.x], image)
