"""The mean time and the probabilities of the targets, with their whole errors."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Array
from rds.analysis.exits.following import Exits, Watch
from rds.estimation.doubts import Doubt
from rds.estimation.sampling import Bias
from rds.estimation.watching import path_kinds
from rds.results.passages import DIVERGED, UNFINISHED
from rds.results.whole_error import share_error
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample, Samples, refined_step
from rds.theory.space import Space

#: The companion run takes this share of the paths, but so many in all and so many from each start.
_COMPANION_SHARE, _FEWEST_IN_ALL, _FEWEST_FOR_A_START = 1 / 4, 1000, 16
#: The first companion's step, in main steps. A decimal step times this is a cheap one.
_COARSE = 5
#: A bias beyond this share of the mean time, or this much of a probability, is checked again.
_SUSPECT = 0.1
#: The order of the bias where a rough path is watched with no correction.
_UNCORRECTED_ORDER = 0.5
#: That order is also taken if this share of the paths comes to corners, which the correction lacks.
_AT_CORNERS = 0.03
#: The survival curve's bias is measured at these quantiles of the times of the exits.
_QUANTILES = (0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 1)


class Estimates(NamedTuple):
    """A row for each start. Its first column is for the mean time, and the rest for the targets."""

    value: Array
    stderr: Array
    time_error: Array
    step_error: Array
    error: Array


class Companion(NamedTuple):
    """A run of some paths at another step, and the `bias` of the estimates that it shows.

    Its `times` differ from those of the main run by `gain` times their bias.
    """

    bias: Bias
    times: Array
    gain: float


@attrs.frozen(eq=False)
class Experiment:
    """Paths from `starts` for at most `time`. They come in `groups`, each with its own averages."""

    phi: Cocycle
    watch: Watch
    omega: Sample
    starts: Array
    time: float
    groups: int
    targets: int

    def estimates(self, exits: Exits, *, whole_error: bool) -> tuple[Estimates, Companion | None]:
        """Return the averages of the `exits`, and the run that measured their bias, if one did."""
        samples = self._samples(exits)
        value, stderr = _mean_and_error(samples)
        stderr[:, 1:] = share_error(value[:, 1:], samples.shape[1])
        if not isinstance(self.omega, Samples):
            stderr = np.zeros_like(value)
        time_error = self._time_error(exits)
        step_error = np.full_like(value, np.nan)
        companion = None
        if whole_error and self.watch.step is None:
            step_error = np.zeros_like(value)
        elif whole_error and (companion := self._companion(samples, stderr, self._order(exits))):
            step_error = companion.bias.size()
        parts = stderr, time_error, np.where(np.isnan(step_error), 0, step_error)
        return Estimates(value, stderr, time_error, step_error, np.hypot.reduce(parts)), companion

    def at_other_step(self, step: float, paths: int) -> Exits | None:
        """Return the exits of each group's first `paths` at another `step`, unless that fails."""
        rows = np.arange(len(self.starts)).reshape(self.groups, -1)[:, :paths].ravel()
        omega = self.omega[rows] if isinstance(self.omega, Samples) else self.omega
        time = self.time if self.phi.dt is None else math.ceil(self.time / step - 1e-6) * step
        try:
            with errors.collected():
                found = self.watch.follow(omega, self.starts[rows], time, step)
        except (ArithmeticError, ValueError):
            return None
        return found._replace(reached=np.where(found.times > self.time, UNFINISHED, found.reached))

    def _samples(self, exits: Exits) -> Array:
        """Return min(T, time) and 1 for the target reached: shape (groups, paths, 1 + targets)."""
        hits = exits.reached[:, None] == np.arange(self.targets)
        columns = np.column_stack([np.minimum(exits.times, self.time), hits])
        return columns.reshape(self.groups, -1, 1 + self.targets)

    def _time_error(self, exits: Exits) -> Array:
        """Return what the unfinished paths would add, if they left at the later paths' rate."""
        times, half = exits.times.reshape(self.groups, -1), self.time / 2
        unfinished = np.isinf(times).mean(axis=1)
        exposure = np.nansum(np.clip(times - half, 0, half), axis=1)
        late_exits = ((times > half) & np.isfinite(times)).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            missing = np.where(unfinished > 0, unfinished * exposure / late_exits, 0)
        return np.column_stack([missing, *[unfinished] * self.targets])

    def _companion(self, samples: Array, sampling: Array, order: float) -> Companion | None:
        """Return the run of some of the same paths that shows the step's bias best.

        A far coarser run is cheap and magnifies the bias, but is believed only if that is less than
        the `sampling` error.
        """
        step, (groups, paths, _) = self.watch.step, samples.shape
        assert step is not None
        # At a lower order the two runs differ by less than the bias, so all paths are needed.
        if order >= 1:
            fewest = max(_FEWEST_FOR_A_START, math.ceil(_FEWEST_IN_ALL / groups))
            samples = samples[:, : max(int(_COMPANION_SHARE * paths), fewest)]
        coarse = self._compared(samples, _COARSE, order)
        if coarse is not None and (coarse.bias.size() <= sampling).all():
            return coarse
        found = self._compared(samples, 2, order)
        # A coarse run can go wrong where the main one does not.
        if found is None or _is_suspect(found.bias, samples):
            finer = refined_step(self.phi.base, step, 2)
            return (self._compared(samples, finer / step, order) if finer < step else None) or found
        return found

    def _compared(self, samples: Array, factor: float, order: float) -> Companion | None:
        """Return a run at `factor` times the step, with the bias of `samples` that it shows."""
        assert self.watch.step is not None
        if (exits := self.at_other_step(factor * self.watch.step, samples.shape[1])) is None:
            return None
        other, gain = self._samples(exits), factor**order - 1
        if factor > 1 and (np.isnan(other) & ~np.isnan(samples)).any():
            return None
        return Companion(_bias(other - samples, gain), exits.times, gain)

    def _order(self, exits: Exits) -> float:
        """Return the power of the step with which the bias falls."""
        omega = self.omega[0] if isinstance(self.omega, Samples) else self.omega
        orders = [1.0, self.watch.weak_order(omega, self.starts[:1])]
        if (path_kinds(self.phi) or set()) & {"stable", "fractional", "own"}:
            kinds = self.phi.base.noise_components()
            orders += [_UNCORRECTED_ORDER, *(each.hurst for each in kinds)]
        if np.mean(exits.tallies[:, 2] > 0) > _AT_CORNERS:
            orders.append(_UNCORRECTED_ORDER)
        return min(orders)


def survival_step_error(exits: Exits, companion: Companion, time: float) -> list[list[float]]:
    """Return some times up to `time`, and the step's error of the survival curve at each."""
    if not len(ended := exits.times[np.isfinite(exits.times)]):
        return [[time], [0.0]]
    last = [time] if (exits.reached == UNFINISHED).any() else []
    marks = np.unique([*np.quantile(ended, _QUANTILES), *last]).tolist()
    own, other = exits.times[: len(companion.times)], companion.times
    is_lost = np.isnan(own) | np.isnan(other)
    changes = (np.where(is_lost, np.nan, 1.0 * (other > mark) - (own > mark)) for mark in marks)
    sizes = [_bias(change[None], companion.gain).size().item() for change in changes]
    # The two curves may cross where neither is right, so each time takes its neighbours' too.
    return [marks, [max(sizes[max(index - 1, 0) : index + 2]) for index in range(len(sizes))]]


def _bias(changes: Array, gain: float) -> Bias:
    value, noise = _mean_and_error(changes)
    return Bias(value / gain, np.nan_to_num(noise) / abs(gain))


def _is_suspect(bias: Bias, samples: Array) -> bool:
    scale = _mean_and_error(samples)[0]
    scale[:, 1:] = 1
    return bool((np.abs(bias.clear()) > _SUSPECT * scale).any())


def _mean_and_error(samples: Array) -> tuple[Array, Array]:
    """Return the mean over the second axis and its standard error, of the entries not NaN."""
    counts = np.count_nonzero(~np.isnan(samples), axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(samples, axis=1) / counts
        squares = np.nansum((samples - mean[:, None]) ** 2, axis=1)
        return mean, np.sqrt(squares / (counts * (counts - 1)))


def doubts_about(exits: Exits, experiment: Experiment, *, has_mean: bool) -> list[Doubt]:
    """Return doubts for diverged paths, and for unfinished ones if they bias a mean."""
    found, paths, time = [], len(exits.reached), experiment.time
    if has_mean and (count := np.count_nonzero(exits.reached == UNFINISHED)):
        remedy = _remedy(exits.states[exits.reached == UNFINISHED], experiment.phi.space)
        message = (
            f"{count:,} of {paths:,} paths had not reached a target by time={time:g}. They count "
            "with that time, so the mean is only a lower bound, and its error allows for the rest. "
            f"{remedy}"
        )
        found.append(Doubt("some paths have not left", message))
    if count := np.count_nonzero(exits.reached == DIVERGED):
        message = (
            f"{count:,} of {paths:,} paths became infinite or NaN before they reached a target. "
            "They are left out of the mean time, which may bias it. Call the cocycle on them for "
            "the cause. Try a smaller step, or make a blow-up a target of its own, as in "
            "`lambda x: abs(x[0]) > 100`."
        )
        found.append(Doubt("some paths diverged", message))
    return found


def _remedy(ends: Array, space: Space) -> str:
    """Return what to do about paths that have reached no target, and are at `ends`."""
    if (walls := space.walls) is None or not (counts := walls.absorbed(ends).sum(axis=0)).any():
        return "Raise `time`: paths that have finished cost nothing more."
    axis, is_high = divmod(int(counts.argmax()), 2)
    sign, level = (">=", walls.high[axis]) if is_high else ("<=", walls.low[axis])
    return (
        f"In {counts.max():,} of them {space.names[axis]} is absorbed at {level:g}, and never goes "
        f"beyond that. Make the wall a target, as in `lambda x: x[{axis}] {sign} {level:g}`, or "
        "raise `time` if they can still arrive."
    )
