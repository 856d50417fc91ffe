"""The bias that the step causes, from companion runs at other steps on the same noise.

A companion takes up the main run's state after the transient. One at twice the step magnifies the
bias, and if its paths stay with the main ones a quarter of the time is plenty. Under chaos they
part, and the difference is noisy; a companion that is coarser still, or a longer one, then does
better. A coarse run can go wrong where the main one does not, even with finite states, so a large
difference is confirmed at half the step.
"""

import attrs
import numpy as np
from numpy.typing import NDArray

from rds import errors
from rds._support.checks import Array
from rds.estimation.accumulator import Accumulator, Start
from rds.estimation.paths import Paths
from rds.estimation.sampling import Bias, Sums, Totals, beyond_noise
from rds.estimation.series import Series
from rds.theory.time import elapsed, nearest_time

#: The steps of the companions, in main steps. With 2 and 5 a decimal step stays a cheap one.
_DOUBLE, _COARSE, _COARSEST, _HALF, _FINE = 2, 5, 10, 0.5, 0.2
#: The bias is taken to be proportional to the step if two coarse runs agree within this factor.
_PROPORTIONAL = 1.6
#: The shares of the time that a companion first runs for, and that one at half the step may.
_FIRST_SHARE, _FIRST_HALF_STEP_SHARE, _MOST_HALF_STEP_SHARE = 1 / 4, 1 / 32, 1 / 2
#: A bias is known well enough once its noise is below this share of the whole error.
_PRECISION = 0.6
#: The share of the quantities that may be known less well, or may disagree.
_EXCEPTIONS = 0.1
#: In standard errors: a clear difference, and one by which two companions disagree.
_CLEAR, _DISAGREEMENT = 4.0, 3.5
#: A companion that is so many times noisier than the main run has become unstable.
_UNSTABLE = 3.0
#: The slowest convergence that is believed, unless a slower one is declared: halving the step
#: divides the bias by this.
_SLOWEST = 2**0.5


class _Companion:
    """A run at `factor` times the step, which follows the segments of the main `series`."""

    def __init__(self, start: Start, paths: Paths, series: Series, factor: float) -> None:
        assert series.settled is not None and paths.phi.step is not None
        self._series, self._origin = series, series.settled.time
        #: How many times the main run's bias the difference of the two runs is.
        self.gain = factor**series.accumulator.order - 1
        self._step = factor * paths.phi.step
        later = attrs.evolve(paths, omega=paths.phi.base.shift(self._origin, paths.omega))
        self._start, self._paths = start, later
        self._accumulator: Accumulator | None = None
        self._followed = sum(segment.end <= self._origin for segment in series.segments)
        #: The integrals of the main run and of this one, over the same times.
        self._pairs: list[tuple[Sums, Sums]] = []
        self._ends: list[float] = []
        self._failed = False

    @property
    def share(self) -> float:
        """The share of the main run's time that has been followed."""
        return self._ends[-1] / (self._series.end - self._origin) if self._ends else 0.0

    def bias(self, share: float) -> Bias | None:
        """Follow at least `share` of the time, and return the bias, or None if this run failed."""
        try:
            with errors.collected(), np.errstate(all="ignore"):
                is_first = True
                while not self._failed and self._has_more() and self.share < share * (1 - 1e-9):
                    self._follow_segment(share, is_first)
                    is_first = False
        except (ArithmeticError, ValueError):
            self._failed = True
        if self._failed or not self._pairs:
            return None
        with np.errstate(invalid="ignore"):
            differences = [
                Sums(own.values * (main.weight / own.weight) - main.values, main.weight)
                for main, own in self._pairs
            ]
            value, noise = self._totals(differences).mean_and_error()
        return Bias(value / self.gain, np.nan_to_num(noise) / abs(self.gain))

    def is_unstable(self) -> bool:
        """Return whether this run's paths scatter far more than the main run's do."""
        main, own = (self._totals(list(sums)) for sums in zip(*self._pairs, strict=True))
        return not _mostly(own.mean_and_error()[1] <= _UNSTABLE * main.mean_and_error()[1])

    def _totals(self, sums: list[Sums]) -> Totals:
        return Totals.of(self._ends, sums, one_state=self._series.has_one_state())

    def _has_more(self) -> bool:
        return self._followed < len(self._series.segments)

    def _follow_segment(self, share: float, is_first: bool) -> None:
        """Follow one more segment, perhaps the first of several on the way to a `share`."""
        series, segment = self._series, self._series.segments[self._followed]
        assert series.settled is not None and segment.sums is not None
        if self._accumulator is None:
            self._accumulator = self._start(self._paths.at_step(self._step))
            self._accumulator.take_up(series.settled)
        accumulator, dt = self._accumulator, self._accumulator.run.cocycle.dt
        lengths = [length for start, length in series.rounds if start == segment.start]
        for length in lengths:
            begin, finish = (self._nearest(segment.start + time, dt) for time in (0, length))
            accumulator.plan(begin, max(finish - begin, self._step))
        if is_first or lengths:
            goal = self._origin + share * (1 - 1e-9) * (series.end - self._origin)
            wanted = [each for each in series.segments[self._followed :] if each.start < goal]
            accumulator.foresee([self._nearest(each.end, dt) for each in wanted])
        self._followed += 1
        end = self._nearest(segment.end, dt)
        if elapsed(self._ends[-1] if self._ends else 0.0, end, dt) > 0:
            sums = accumulator.integrate(end)
            if sums.weight and segment.sums.weight:
                self._pairs.append((segment.sums, sums))
                self._ends.append(end)

    def _nearest(self, time: float, dt: float | None) -> float:
        """Return the companion's time that is nearest to a `time` of the main run."""
        since = elapsed(self._origin, time, self._series.dt)
        return nearest_time(since, dt) if dt and since else since


class StepError:
    """Measures the step's bias in the averages of a `series`, again whenever that has grown."""

    def __init__(self, start: Start, paths: Paths, series: Series) -> None:
        self._double, self._coarse, self._coarsest, self._half, self._fine = (
            _Companion(start, paths, series, factor)
            for factor in (_DOUBLE, _COARSE, _COARSEST, _HALF, _FINE)
        )
        self._accumulator, self._order = series.accumulator, series.accumulator.order

    def __call__(self, other_errors: Array) -> Bias:
        """Return the bias, well enough to stand beside `other_errors`; or NaN."""
        if self._accumulator.needs_finer_step() and (fine := self._fine.bias(1)) is not None:
            return fine
        double = self._double.bias(_FIRST_SHARE)
        if double is not None and not _is_precise(double, other_errors):
            double = None if self._double.is_unstable() else self._sharpened(double, other_errors)
        if double is None:
            found = self._from_half_step(other_errors)
        else:
            found = self._confirmed(double, other_errors)
        if found is None:
            return Bias(np.full_like(other_errors, np.nan), np.zeros_like(other_errors))
        return found

    def _sharpened(self, double: Bias, other_errors: Array) -> Bias | None:
        """Return a less noisy estimate than `double`."""
        share = self._double.share * _shortfall(double, other_errors)
        # At second order, twice the step magnifies the bias enough already.
        if share > 2 * _FIRST_SHARE and self._order < 2:
            coarse = self._coarse.bias(1)
            if coarse is not None and self._is_believable(coarse, double, other_errors):
                return Bias(*np.where(coarse.noise < double.noise, coarse, double))
        return self._double.bias(share)

    def _is_believable(self, coarse: Bias, double: Bias, other_errors: Array) -> bool:
        """Return whether the coarse run's bias is harmless, or still proportional to the step."""
        allowed = _DISAGREEMENT * np.hypot(coarse.noise, double.noise)
        if self._coarse.is_unstable() or not _mostly(
            np.abs(coarse.value - double.value) <= allowed
        ):
            return False
        harmless = np.abs(coarse.value) <= other_errors
        if _mostly(harmless):
            return True
        if (coarsest := self._coarsest.bias(2 * _FIRST_SHARE)) is None:
            return False
        slack = _DISAGREEMENT * np.hypot(coarse.noise, coarsest.noise)
        proportional = np.abs(coarsest.value) <= _PROPORTIONAL * np.abs(coarse.value) + slack
        return _mostly(harmless | proportional)

    def _confirmed(self, double: Bias, other_errors: Array) -> Bias:
        """Return `double`, corrected by a run at half the step where it is large."""
        first = self._double.bias(0)
        assert first is not None
        # How much of the time the half step needs, to tell a bias of this size clearly.
        noise = first.noise * abs(self._double.gain / self._half.gain)
        with np.errstate(all="ignore"):
            shares = self._double.share * (_CLEAR * noise / double.value) ** 2
        large = (np.abs(double.value) > other_errors) & (shares < _FIRST_SHARE)
        if _mostly(~large):
            return double
        half = self._half.bias(max(np.median(shares[large]), _FIRST_HALF_STEP_SHARE))
        if half is None:
            return double
        # The two differences show by what factor the bias really falls as the step is halved.
        to_half, to_double = -half.value * self._half.gain, first.value * self._double.gain
        with np.errstate(all="ignore"):
            factor = np.maximum(np.abs(to_double / to_half), min(_SLOWEST, 2**self._order))
            scale = abs(self._half.gain) / (1 - 1 / factor)
        corrected = Bias(half.value * scale, half.noise * scale)
        is_clear = np.abs(half.value) > _CLEAR * half.noise
        refutes = np.abs(double.value) > np.abs(half.value) + _CLEAR * half.noise
        return Bias(*np.where(large & (is_clear | refutes), corrected, double))

    def _from_half_step(self, other_errors: Array) -> Bias | None:
        half = self._half.bias(_FIRST_HALF_STEP_SHARE)
        if half is None or _is_precise(half, other_errors):
            return half
        share = self._half.share * _shortfall(half, other_errors)
        return self._half.bias(min(share, _MOST_HALF_STEP_SHARE))


def _shortfall(bias: Bias, other_errors: Array) -> float:
    """Return how many times longer a companion would have to run to be precise enough."""
    whole = np.hypot(other_errors, beyond_noise(bias.value, _CLEAR / 2 * bias.noise))
    if not (known := whole > 0).any():
        return 0.0
    ratios = bias.noise[known] / (_PRECISION * whole[known])
    return float(np.quantile(ratios, 1 - _EXCEPTIONS, method="higher") ** 2)


def _is_precise(bias: Bias, other_errors: Array) -> bool:
    return _shortfall(bias, other_errors) <= 1


def _mostly(holds: NDArray[np.bool_]) -> bool:
    """Return whether something holds for all of a few quantities, or for nearly all of many."""
    return bool(np.count_nonzero(~holds) <= int(_EXCEPTIONS * len(holds)))
