"""The sampling error of a mean, and tests of whether it can be trusted."""

import attrs
import numpy as np

from rds.checks import Array
from rds.errors import warn

#: Into how many batches of time a single orbit is cut.
_BATCHES = 16
#: The chance that a test of sound data warns.
FALSE_ALARM = 1e-6


def mean_and_error(samples: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis and its standard error, which is NaN for one sample."""
    mean = samples.mean(axis=0)
    if len(samples) == 1:
        return mean, np.full_like(mean, np.nan)
    with np.errstate(invalid="ignore"):
        error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return mean, np.where(np.isinf(mean), 0.0, error)


@attrs.frozen(eq=False)
class Totals:
    """Running integrals along paths.

    Attributes
    ----------
    times, weights
        The ends of the time segments, and how much time the integrals up to there stand for.
    sums
        The integrals up to each of `times`, shape (times, paths, quantities).
    one_orbit
        Whether all the paths are the same orbit, as they are without noise from one start.
    """

    times: Array
    weights: Array
    sums: Array
    one_orbit: bool

    def rates(self) -> Array:
        """Return the time averages as they stood at each time: (times, paths, quantities)."""
        return self.sums / self.weights[:, None, None]

    def mean_and_error(self) -> tuple[Array, Array]:
        """Return the mean rates and their standard errors.

        The error comes from the spread between paths. That says nothing if they are one orbit,
        and it then comes from batch means in time.
        """
        mean, error = mean_and_error(self.rates()[-1])
        if self.one_orbit and len(self.times) > 1:
            places = np.linspace(-1, len(self.times) - 1, _BATCHES + 1)[1:]
            cuts = np.unique(places.round().astype(int).clip(0))
            with np.errstate(invalid="ignore"):
                gains = np.diff(self.sums[cuts].mean(axis=1), axis=0, prepend=0)
                in_time = mean_and_error(gains / np.diff(self.weights[cuts], prepend=0)[:, None])[1]
                error = np.where((error > in_time / 3) | np.isinf(mean), error, in_time)
        return mean, error


def diagnose(found: Totals, stderr: Array, name: str, least: float) -> None:
    """Warn if the integrals do not look like those of one stationary process.

    Differences in an integral below `least` are ignored, since bounded terms can make those.
    """
    from scipy import special

    totals, times = found.sums, found.weights
    count, finite = totals.shape[1], np.isfinite(totals[-1]).all(axis=0)
    if len(times) < 8 or count < 2 or not finite.any():
        return
    totals, stderr, time = totals[:, :, finite], stderr[finite], times[-1]
    rates, least = totals[-1] / time, max(least, 1e-9 * np.abs(totals[-1]).max())
    middle, early = np.searchsorted(times, [time / 2, time / 8])
    # Were the halves of a path independent, their sum and their difference would spread alike.
    between = totals[-1].var(axis=0)
    within = (totals[middle] * (time / times[middle]) - totals[-1]).var(axis=0)
    apart = between > np.maximum(
        special.fdtri(count - 1, count - 1, 1 - FALSE_ALARM) * within, least**2
    )
    later = (totals[-1] - totals[early]) / (time - times[early])
    shift, error = mean_and_error(rates - later)
    chance = special.stdtrit(count - 1, 1 - FALSE_ALARM) * error
    if apart.any():
        low, high = np.sort(rates[:, np.argmax(apart)])[[0, -1]]
        warn(
            f"The paths disagree more than chance allows: the {name} ranges from {low:.3g} to "
            f"{high:.3g}. There may be several stationary measures, or a slow switch between "
            "states. Start in one of them, or use a longer time."
        )
    elif (np.abs(shift) > np.maximum(np.maximum(chance, stderr), least / 6 / time)).any():
        warn(
            f"The transient was too short: leaving out the first eighth of the time moves the "
            f"{name} by {np.abs(shift).max():.2g}, more than its error. Raise `transient`."
        )
