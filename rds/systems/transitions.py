"""A random map as a graph that NumPy evaluates for many states and draws."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.errors import NoGridError
from rds.noise.bernoulli import Categorical, Law, Normal
from rds.systems.coefficients import in_each_regime, regimes_of, traced_for_a_grid
from rds.systems.model import TracedModel, base_of, describe_model, tracer_of
from rds.systems.transforms.state_functions import on_states
from rds.theory.coefficients import Transition

#: A normal draw is followed to so many standard deviations, and a uniform one by Gauss's rule of so
#: many points on each stretch.
_REACH, _POINTS = 6.5, 4
#: The most draws that are continuous.
_MOST_DRAWS = 2


class TracedTransition(Transition):
    """That of a `model` with some `laws`. `record` traces its draws, its values and its step."""

    def __init__(
        self,
        model: TracedModel,
        laws: Sequence[Law],
        record: Callable[[Tracer], tuple[Values, Values, Values]],
    ) -> None:
        self.space, self._laws, self._record = model.space, laws, describe_model(model, {}).record
        if self.space.dim > 2:
            raise NoGridError(f"it has {self.space.dim:,} coordinates, and a grid takes one or two")
        if (count := sum(not isinstance(law, Categorical) for law in laws)) > _MOST_DRAWS:
            raise NoGridError(
                f"it has {count} continuous draws, and a grid takes up to {_MOST_DRAWS}"
            )
        self.switching, regimes = regimes_of(base_of(model))
        if not laws and len(regimes) == 1:
            raise NoGridError("it has no noise")
        with traced_for_a_grid():
            draws, z, following = record(tracer := tracer_of(model, self.space))
        self._inputs = [*tracer.x, *tracer.nodes(draws)]
        self._outputs = in_each_regime(tracer, following, z, regimes)

    def images(self, x: Array, count: int) -> tuple[Array, Array]:
        rules = [_quadrature(law, count) for law in self._laws]
        draws = np.array([*itertools.product(*(points for points, _ in rules))])
        weights = np.array([*map(math.prod, itertools.product(*(own for _, own in rules)))], float)
        given = np.empty((len(x), len(weights), self.space.dim + len(rules)))
        given[..., : self.space.dim], given[..., self.space.dim :] = x[:, None], draws
        values = on_states(self._outputs, self._inputs, given)
        return np.moveaxis(values.reshape(*given.shape[:2], -1, self.space.dim), 2, 0), weights

    def describe(self) -> Record:
        return dict(self._record)


def _quadrature(law: Law, count: int) -> tuple[Array, Array]:
    if isinstance(law, Categorical):
        return np.arange(len(law.probabilities), dtype=np.float64), np.array(law.probabilities)
    if isinstance(law, Normal):
        points = np.linspace(-_REACH, _REACH, count)
        weights = np.exp(-(points**2) / 2)
        return law.mean + law.std * points, weights / weights.sum()
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    stretches = -(-count // _POINTS)
    shares = (np.arange(stretches)[:, None] + (points + 1) / 2).ravel() / stretches
    return law.low + (law.high - law.low) * shares, np.tile(weights, stretches) / 2 / stretches
