"""Symmetric α-stable Lévy noise."""

import functools
import itertools
import math
from typing import ClassVar

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.compiler.kernels.vector import maths
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr, make
from rds.noise import philox
from rds.noise.keyed import Keys, Process, Walker
from rds.theory.numerics.channels import Component
from rds.theory.time import SECOND, check_step, joined_ticks, to_ticks

#: So many cells are drawn at a time, over all keys.
_DRAWS_AT_ONCE = 2**14
#: A step of more cells than this counts as costly.
_FEW_CELLS = 10
#: Cells are counted in one word.
_MOST_CELLS = 2**62


def _alpha(value: float) -> float:
    if not 0 < (alpha := checks.real("alpha", value)) <= 2:
        raise ValueError(
            f"alpha={alpha} is outside (0, 2], where stable laws exist. 1 is Cauchy's noise, and 2 "
            "is √2 times Brownian motion."
        )
    return alpha


def _resolution(value: float) -> float:
    return check_step(value, "resolution")


@attrs.frozen(repr=False)
class StableShift(Process):
    """Lévy noise with heavy tails: the symmetric α-stable process L.

    Its increments are independent, with E exp(ikL(t)) = exp(−t |k|^α). For α < 2 it has jumps of
    all sizes, and only its moments of order below α exist. For a sample ω, ``omega(t)`` is L(t),
    with L(0) = 0. As the `base` of an SDE it is a *path*: each component drives a column of the
    diffusion, and its jumps act like those of a `PoissonShift`.

    Parameters
    ----------
    alpha
        The index α, in (0, 2]. 1 gives Cauchy's process, and 2 gives √2 times Brownian motion. The
        path of a seed changes smoothly with it.
    resolution
        L is exact at the multiples of this time, and rests between them. A cocycle's step must be
        such a multiple, and costs a draw for each. Another resolution gives another path.
    dim
        The number of independent copies, each of which is one component of the noise.
    dt
        The step of the cocycle that it drives, as for `WienerShift`. A cocycle sets this itself.

    Raises
    ------
    ValueError
        If `alpha` is outside (0, 2].

    See Also
    --------
    rds.PoissonShift : Jumps at a finite rate.
    rds.models.LevyDoubleWell : A model that this drives.
    rds.MetricDynamicalSystem : The methods of every noise.

    Notes
    -----
    The increments are drawn by the method of Chambers, Mallows and Stuck.

    After a large jump, an explicit step of a drift that grows faster than linearly explodes. So a
    model with such a drift and at most 16 coordinates gets the scheme ``"implicit"`` by default.

    Examples
    --------
    For α = 1, L(1) has Cauchy's distribution, half of which lies within ±1:

    >>> import numpy as np, rds
    >>> rises = rds.StableShift(alpha=1, resolution=0.5).samples(10_000)(1.0)
    >>> np.median(abs(rises)).round(1).item()
    1.0
    """

    _family: ClassVar[str] = "stable"
    white = True

    alpha: float = attrs.field(converter=_alpha)
    resolution: float = attrs.field(default=0.001, converter=_resolution)

    def resolution_ticks(self) -> int:
        return to_ticks(self.resolution)

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        if step <= _FEW_CELLS * self.resolution_ticks():
            return None
        return f"Give the StableShift resolution={step / SECOND:.15g}, which has other paths."

    def _component(self) -> Component:
        return Component("stable")

    def _at(self, keys: Keys, times: Indices) -> Array:
        edges, order = np.unique([*map(self._cell_of, joined_ticks(times))], return_inverse=True)
        path = np.zeros((len(edges), len(keys)))
        for row, (first, end) in enumerate(itertools.pairwise(edges), start=1):
            path[row] = path[row - 1] + self._rises(keys, first, 1, end - first)[0]
        return path[order]

    def _walker(self, keys: Keys) -> Walker:
        def walk(start: int, step: int, out: Array) -> None:
            # Only a flow's one partial step is no multiple of the resolution.
            first = self._cell_of(start)
            cells = (self._cell_of(start + len(out) * step) - first) // len(out)
            length = max(_DRAWS_AT_ONCE // (max(cells, 1) * len(keys)), 1)
            for row in range(0, len(out), length):
                part = out[row : row + length]
                part[:] = self._rises(keys, first + row * cells, len(part), cells)

        return walk

    def _cell_of(self, tick: int) -> int:
        if abs(cell := tick // self.resolution_ticks()) >= _MOST_CELLS:
            raise ValueError(
                "That time is too far from 0 for this `resolution`. Use a coarser one."
            )
        return cell

    def _rises(self, keys: Keys, first: int, steps: int, cells: int) -> Array:
        """Return the rises over `steps` of so many `cells`, each summed in the order of time."""
        draw = _generator(self.alpha, self.resolution)
        total, length = np.zeros((steps, 1, len(keys))), max(_DRAWS_AT_ONCE // len(keys), 1)
        for done in range(0, cells, length):
            counters = np.empty((2, steps, min(length, cells - done), len(keys)), dtype=np.int64)
            numbers = np.add.outer(
                first + cells * np.arange(steps), done + np.arange(counters.shape[2])
            )
            counters[0], counters[1] = keys.view(np.int64), numbers[:, :, None]
            draws = draw(counters.reshape(2, -1).T.view(np.float64)).reshape(counters.shape[1:])
            total = draws if cells == 1 else np.cumsum(np.hstack([total, draws]), axis=1)[:, -1:]
        return total[:, 0]


@functools.lru_cache(maxsize=16)
def _generator(alpha: float, resolution: float) -> Elementwise:
    """Return the rise over a cell from its key and number, by Chambers, Mallows and Stuck."""
    key, cell = leaves = graph.inputs("x", 2)
    words = philox.philox(maths.bits(key), maths.bits(cell), graph.word(0))
    first, second = ((philox.one_to_two(word) - 1) + 2.0**-53 for word in words)
    index, log_length = (Expr("parameter", value=("", n)) for n in (alpha, math.log(resolution)))
    angle, waiting = (first - 0.5) * math.pi, -maths.log_of_normal(second)
    lean = maths.log_of_normal(make("cos_of_angle", (1 - index) * angle) / waiting)
    pole = maths.log_of_normal(make("cos_of_angle", angle))
    size = make("exp", (log_length + (1 - index) * lean - pole) * (1 / index))
    return Elementwise(leaves, [make("sin_of_angle", index * angle) * size], registers=4)
