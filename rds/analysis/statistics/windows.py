"""The estimator of spectra and correlations: products within windows that overlap by half.

A path is cut into halves of windows, and each is reduced to a summary. Two summaries in a row give
one window's products. The run stops at the end of its last whole half, and keeps that half's
summary as a part of its state.
"""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import Generic, Self, TypeVar, cast

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.analysis.averages import ErgodicAverage
from rds.analysis.observables import Observables
from rds.analysis.statistics.products import Products
from rds.analysis.statistics.time_scales import Signal, looks_at
from rds.analysis.statistics.window_choice import TimeAllowed, Windows
from rds.estimation.estimator import Average, Estimator
from rds.estimation.paths import Paths
from rds.estimation.sampling import Sums
from rds.estimation.series import Series, Stream
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run
from rds.theory.time import whole_steps
from rds.work.moves.blocks import Output, Piece, Span

#: More paths than this are added up in so many groups.
_GROUPS = 64
#: Short windows are taken several at a time, up to so many looks.
_LOOKS_AT_ONCE = 2048
#: How many copies are held at the peak: of the looks in hand, the states, and each batch's sums.
_COPIES_OF_LOOKS, _COPIES_OF_STATES, _COPIES_OF_SUMS = 8, 20, 5

_Curve = TypeVar("_Curve")


@attrs.frozen(eq=False)
class Windowed(ErgodicAverage[_Curve | list[_Curve] | dict[str, _Curve]], Generic[_Curve]):
    """The integrals of each observable's products, in which a window stands for half its length."""

    observables: Observables
    #: The windows, once a pilot run has chosen them.
    chosen: Windows | None = attrs.field(default=None, kw_only=True)

    sums_by_path = False
    # The first time chooses the windows, and a far longer one deserves longer windows.
    longest_extension = 4

    @abc.abstractmethod
    def choose(self, paths: Paths, allowance: TimeAllowed) -> Windows:
        """Return the windows that suit the observables."""

    @abc.abstractmethod
    def curve(self, found: Average, own: Indices, name: str) -> _Curve:
        """Return the result of the observable of that `name`, from its `own` quantities."""

    @property
    def windows(self) -> Windows:
        """The windows."""
        assert self.chosen is not None
        return self.chosen

    def columns(self) -> Indices:
        """Return the quantities, with a row for each observable."""
        count = len(self.observables.each)
        return np.arange(count * self.windows.products.size).reshape(count, -1)

    def conditioned(self, inside: object) -> Estimator[_Curve]:
        raise ValueError(
            "A spectrum or a correlation does not go with `inside`. It needs a stationary process, "
            "and paths that are conditioned to survive up to a time are none: the law of two "
            "values a lag apart depends on how long survival is demanded after them. Condition a "
            "mean or a density, or hold the paths in the region by a reflecting wall."
        )

    def batches(self, paths: int) -> int:
        return 16

    def planned(
        self, paths: Paths, time: float, transient: float | None, *, is_given: bool
    ) -> tuple[Self, float]:
        planned = attrs.evolve(
            self, chosen=self.choose(paths, TimeAllowed(time, transient, is_given))
        )
        windows, (count, dim) = planned.windows, paths.starts.shape
        interval, looks = _spacing(windows.products, paths.phi)
        # A short time has few windows in hand.
        in_hand = max(looks, min(windows.time / self.batches(count) / interval, _LOOKS_AT_ONCE))
        sums = self.batches(count) * min(count, _GROUPS) * windows.products.size
        checks.fits_in_memory(
            f"Windows of {2 * looks:,} looks at {count:,} paths",
            len(windows.signals) * (count * _COPIES_OF_LOOKS * in_hand + _COPIES_OF_SUMS * sums)
            + count * _COPIES_OF_STATES * dim,
            "Use fewer paths for a longer time, or a coarser resolution or shorter lags.",
        )
        return planned, windows.time

    def burn_in(self, stream: Stream, spans: Sequence[Span]) -> Iterator[None]:
        return stream.skip(spans)

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        phi, paths = cast("Cocycle", run.cocycle), len(run.state.states)
        products, signals = self.windows.products, self.windows.signals
        interval, looks = _spacing(products, phi)
        # A look off a flow's grid would add a partial step.
        unit = phi.dt or phi.step or interval
        start = math.ceil(run.time / unit - 1e-6) * unit
        halves = math.floor((piece.end - start) / products.half + 1e-9)
        ends, at_once = (
            start + np.arange(1.0, halves + 1) * looks * interval,
            max(_LOOKS_AT_ONCE // looks, 1),
        )
        total, windows = np.zeros((paths, len(signals), products.size)), 0
        last = run.state.parts.get("last half")
        for index in range(0, len(ends), at_once):
            times = ends[index : index + at_once, None] - interval * np.arange(looks)[::-1]
            summaries = products.summary(_deviations(signals, run, times))
            if last is not None:
                summaries = np.concatenate([last[:, :, None], summaries], axis=2)
            if summaries.shape[2] > 1:
                total += products.of_windows(summaries[:, :, :-1], summaries[:, :, 1:]).sum(axis=2)
            last, windows = summaries[:, :, -1].copy(), windows + summaries.shape[2] - 1
        if last is not None:
            run.state = run.state.with_parts(**{"last half": last})
        return Output({"value": total.reshape(paths, -1), "windows": np.full((paths, 1), windows)})

    def sums(self, output: Output, length: float) -> Sums:
        total, half = output.rows["value"], self.windows.products.half
        groups = min(len(total), _GROUPS)
        means = np.array([total[group::groups].mean(axis=0) for group in range(groups)])
        return Sums(half * means, half * output.rows["windows"].item(0))

    def wanted(self, count: int) -> Indices:
        return self.columns()[:, : self.windows.shown].ravel()

    def diagnosed(self, count: int) -> Indices:
        return self.columns()[:, -2]

    def scales(self, found: Average) -> Array:
        peaks = np.abs(found.value[self.columns()[:, : self.windows.shown]]).max(axis=1)
        return np.repeat(peaks, self.windows.products.size)

    def conclude(
        self, found: Average, series: Series[object]
    ) -> _Curve | list[_Curve] | dict[str, _Curve]:
        found = attrs.evolve(found, record=found.announced(), doubts=())
        each = zip(self.columns(), self.observables.names(series.run), strict=True)
        return self.observables.arranged([self.curve(found, own, name) for own, name in each])


def squared_mean(found: Average, own: Indices) -> float:
    """Return an unbiased estimate of the square of a signal's mean, which is near zero."""
    return float(found.value[own[-1]] ** 2 - np.nan_to_num(found.stderr[own[-1]]) ** 2)


def _spacing(products: Products, phi: Cocycle) -> tuple[float, int]:
    """Return the time between the looks at `phi`, and how many there are in half a window."""
    unit, interval = phi.dt or phi.step, products.interval
    if interval is None or (unit and not whole_steps(interval, unit)):
        interval = unit
    assert interval is not None
    looks = whole_steps(products.half, interval)
    if not looks or not products.can_use(interval):
        raise ValueError(f"A step of {unit} is too large for these windows.")
    return interval, looks


def _deviations(signals: Sequence[Signal], run: Run, times: Array) -> Array:
    """Move through `times`, and return the signals: of shape (paths, signals, *times.shape)."""
    seen = looks_at([signal.observable for signal in signals], run, times.ravel())
    for signal, values in zip(signals, seen, strict=True):
        values[:] = signal.deviations(values)
    return seen.reshape(*seen.shape[:2], *times.shape).swapaxes(0, 1)
