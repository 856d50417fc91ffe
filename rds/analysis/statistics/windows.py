"""The accumulator of spectra and correlations: products within windows that overlap by half.

A path is cut into halves of windows, and each is reduced to a summary. Two summaries in a row give
one window's products. A piece of a move returns its first and last summary beside its sums, so
the windows that straddle two pieces are not lost, and no piece needs anything from another.
"""

import abc
import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.analysis.statistics.time_scales import Signal
from rds.estimation.accumulator import Accumulator
from rds.estimation.paths import Paths
from rds.estimation.sampling import Sums
from rds.theory.run import Run
from rds.theory.time import whole_steps
from rds.work.moves import move, pieces
from rds.work.moves.blocks import Output
from rds.work.moves.foresight import Foresight

#: Quantities that only serve to correct the others are kept so many times their size, so that no
#: tolerance is held to them.
ASIDE = 2.0**-100
#: More paths than this are added up in so many groups.
_GROUPS = 64
#: Short windows are taken several at a time, up to so many looks.
_LOOKS_AT_ONCE = 2048
#: How many copies are held at the peak: of the looks in hand, the states, and each segment's sums.
_COPIES_OF_LOOKS, _COPIES_OF_STATES, _COPIES_OF_SUMS = 8, 20, 5


@attrs.frozen(eq=False)
class Products(abc.ABC):
    """What is computed from each window of a `signal`.

    The last two quantities are one that shows whether the paths have mixed, and the signal's
    mean times `ASIDE`.

    Attributes
    ----------
    half
        The length of half a window.
    interval
        The time between looks. If None, or if a run cannot keep to it, each step is looked at.
    """

    signal: Signal
    half: float
    interval: float | None

    #: What warnings call the quantity that shows whether the paths have mixed.
    diagnosed_name = ""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of quantities."""

    @abc.abstractmethod
    def can_use(self, interval: float) -> bool:
        """Return whether looks at that `interval` will do."""

    @abc.abstractmethod
    def summary(self, halves: Array) -> Array:
        """Reduce halves of windows, whose looks are along the last axis."""

    @abc.abstractmethod
    def of_windows(self, first: Array, second: Array) -> Array:
        """Return the quantities of windows, from the summaries of their two halves."""


class Windows(Accumulator):
    """The integrals of `products`, in which each window stands for half its length."""

    segments = 16
    diagnosed = slice(-2, -1)
    sums_by_path = False

    def __init__(self, products: Products, paths: Paths) -> None:
        self.run = paths.phi.start_run(paths.omega, paths.starts)
        self.name, self._products = products.diagnosed_name, products
        unit, interval = paths.phi.dt or paths.phi.step, products.interval
        if interval is None or (unit and not whole_steps(interval, unit)):
            interval = unit
        assert interval is not None
        looks = whole_steps(products.half, interval)
        if not looks or not products.can_use(interval):
            raise ValueError(f"A step of {unit} is too large for these windows.")
        self._unit, self._interval, self._looks = unit or interval, interval, looks
        self._origin: float | None = None
        self._halves_done = 0
        self._last_summary: Array | None = None
        self._foresight = Foresight()

    def plan(self, start: float, length: float) -> None:
        self._check_memory(length)
        if self._origin is None:
            # A look off a flow's grid would add a partial step.
            self._origin = math.ceil(start / self._unit - 1e-6) * self._unit

    def foresee(self, ends: Sequence[float]) -> None:
        if self._origin is not None:
            counts = [self._halves_done, *map(self._halves_by, ends)]
            self._foresight = Foresight(list(map(self._ends, counts, counts[1:])))

    def integrate(self, end: float) -> Sums:
        products, paths = self._products, len(self.run.state.states)
        ends = self._ends(self._halves_done, self._halves_by(end))
        self._halves_done += len(ends)
        action = functools.partial(_through_halves, products, self._interval, self._looks)
        total, windows = np.zeros((paths, products.size)), 0
        for piece in pieces.grouped(self.run, ends):
            rows = move.move(self.run, [piece], action, "windows", foresight=self._foresight).rows
            first, last = np.hsplit(rows[:, products.size :], 2)
            total, windows = total + rows[:, : products.size], windows + len(piece) - 1
            if self._last_summary is not None:
                total, windows = total + products.of_windows(self._last_summary, first), windows + 1
            self._last_summary = last
        groups = min(paths, _GROUPS)
        means = np.array([total[group::groups].mean(axis=0) for group in range(groups)])
        return Sums(products.half * means, products.half * windows)

    def _check_memory(self, length: float) -> None:
        """Refuse windows that would not fit. A short `length` of time has few of them in hand."""
        paths, dim = self.run.state.states.shape
        looks = max(self._looks, min(length / self.segments / self._interval, _LOOKS_AT_ONCE))
        checks.fits_in_memory(
            f"Windows of {2 * self._looks:,} looks at {paths:,} paths",
            paths * (_COPIES_OF_LOOKS * looks + _COPIES_OF_STATES * dim)
            + _COPIES_OF_SUMS * self.segments * min(paths, _GROUPS) * self._products.size,
            "Use fewer paths for a longer time, or a coarser resolution or shorter lags.",
        )

    def _halves_by(self, time: float) -> int:
        """Return how many halves of windows are complete by that `time`."""
        assert self._origin is not None
        return max(math.floor((time - self._origin) / self._products.half + 1e-9), 0)

    def _ends(self, done: int, wanted: int) -> Array:
        """Return the times at which the halves end that follow the first `done`."""
        assert self._origin is not None
        return self._origin + np.arange(done + 1.0, wanted + 1) * self._looks * self._interval


def _through_halves(
    products: Products, interval: float, looks: int, run: Run, ends: Array, first: int
) -> Output:
    """Return the sums over the windows within these halves, then the first and last summary."""
    signal, paths = products.signal, len(run.state.states)
    total, at_once = np.zeros((paths, products.size)), max(_LOOKS_AT_ONCE // looks, 1)
    head = tail = None
    for index in range(0, len(ends), at_once):
        times = ends[index : index + at_once, None] - interval * np.arange(looks)[::-1]
        values = signal.deviations(signal.values(run, times.ravel()))
        summaries = products.summary(values.reshape(paths, -1, looks))
        if tail is None:
            head = summaries[:, 0]
        else:
            summaries = np.concatenate([tail[:, None], summaries], axis=1)
        if summaries.shape[1] > 1:
            total += products.of_windows(summaries[:, :-1], summaries[:, 1:]).sum(axis=1)
        tail = summaries[:, -1]
    assert head is not None and tail is not None
    return Output(np.hstack([total, head, tail]))
