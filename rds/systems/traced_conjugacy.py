"""Conjugacies that are written like models, and compiled with their exact Jacobians."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, cast

import attrs
import numpy as np

from rds.checks import Array
from rds.kernels.vector.elementwise import Elementwise
from rds.noise.stationary import StationaryOU
from rds.systems.model import tracer_of
from rds.theory.conjugacy import Conjugacy, DerivedConjugacy
from rds.theory.noise import Sample
from rds.theory.space import Space
from rds.tracing import graph
from rds.tracing.arrays import traced
from rds.tracing.calculus import jacobian


class TracedConjugacy(DerivedConjugacy):
    """A conjugacy given by formulas for one state, in NumPy's style.

    A subclass gives its `domain`, its `codomain` if that differs, and `transform` and
    `untransform`. It gets compiled maps for batches, and an exact `jacobian`. For a random
    map it also gives a `variable`, and the two methods take its value z as a second argument.
    """

    _traces_parameters: ClassVar[bool] = True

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

    @property
    def variable(self) -> StationaryOU | None:
        """The random variable z(ω) that `transform` and `untransform` take after the state."""
        return None

    @property
    def deterministic(self) -> bool:  # type: ignore[override]
        """Whether there is no `variable`."""
        return self.variable is None

    def _apply(self, method: str, omega: Sample, x: Array) -> Array:
        return self._compute(method, self.variable, omega, x)

    def _on_grid(self, step: float) -> Conjugacy:
        return (
            self if self.variable is None else _OnGrid(self, attrs.evolve(self.variable, step=step))
        )

    def _compute(
        self, method: str, variable: StationaryOU | None, omega: Sample, x: Array
    ) -> Array:
        # The instance may be frozen, so its kernels go straight into its dictionary.
        kernels, (count, dim) = self.__dict__.setdefault("_kernels", {}), x.shape
        if method not in kernels:
            kernels[method] = self._trace(method)
        if variable is not None:
            x = np.hstack([x, np.broadcast_to(variable(omega), (count, variable.dim))])
        result: Array = kernels[method](x)
        return result.reshape(count, dim, dim) if method == "jacobian" else result

    def _trace(self, method: str) -> Elementwise:
        tracer = tracer_of(self, cast("Space", self.domain))
        z = graph.inputs("z", self.variable.dim) if self.variable else []
        name = "untransform" if method == "inverse" else "transform"
        image = [*(tracer.vector(name, traced(z)) if z else tracer.vector(name))]
        if method == "jacobian":
            image = [entry for row in jacobian(image, [*tracer.x]) for entry in row]
        return Elementwise([*tracer.x, *z], image)


class _OnGrid(DerivedConjugacy):
    def __init__(self, original: TracedConjugacy, variable: StationaryOU) -> None:
        self.original, self.variable = original, variable
        self.domain, self.codomain = original.domain, original.codomain

    def _apply(self, method: str, omega: Sample, x: Array) -> Array:
        return self.original._compute(method, self.variable, omega, x)

    def _on_grid(self, step: float) -> Conjugacy:
        return self.original._on_grid(step)

    def __repr__(self) -> str:
        return repr(self.original)
