"""The dimension of the sample measure that the Lyapunov exponents imply."""

import math

import numpy as np

from rds._support.checks import Array
from rds.estimation.doubts import Doubt, announce
from rds.results.base import known_error
from rds.results.estimates import Estimate, Spectrum
from rds.work.families.analyses import for_each_member


@for_each_member
def kaplan_yorke_dimension(spectrum: Spectrum) -> Estimate:
    r"""Estimate the dimension of an attractor from its Lyapunov exponents.

    The Kaplan–Yorke dimension, or Lyapunov dimension, is that of a volume which neither grows nor
    shrinks:

    .. math:: D = j + \frac{\lambda_1 + \dots + \lambda_j}{|\lambda_{j+1}|},

    where j is the largest number of leading exponents whose sum is not negative. It estimates the
    dimension of the sample measure, on which typical points settle. It is 0 if the top exponent is
    negative, and the number of exponents if all of them together do not sum to less than 0.

    Parameters
    ----------
    spectrum : Spectrum
        The result of `lyapunov_spectrum`, with all the exponents, or with enough of them for their
        sum to be negative.

    Returns
    -------
    Estimate
        ``value`` is the dimension, and ``error`` its whole error. Each part of that is propagated
        from the exponents', and the sampling error allows for their correlation over the paths.

    Raises
    ------
    ValueError
        If `spectrum` holds only some of the exponents, and their sum is not yet negative.

    Warns
    -----
    AccuracyWarning
        If the top exponent cannot be told from 0, where the dimension jumps from 0 to 1.

    See Also
    --------
    rds.lyapunov_spectrum : Computes the exponents.
    rds.correlation_dimension : A dimension that is measured on the points of a cloud.

    References
    ----------
    Kaplan and Yorke, *Chaotic behavior of multidimensional difference equations*.

    Examples
    --------
    The sheared cycle has the exponents 0.375 and −1.375, so the dimension is 1 +
    0.375/1.375 = 1.27.

    >>> import rds
    >>> phi = rds.models.ShearedCycle().discretize(0.02)
    >>> dimension = rds.kaplan_yorke_dimension(rds.lyapunov_spectrum(phi, [0, 0], time=200))
    >>> bool(abs(dimension.value - 1.27) < 0.02)
    True
    """
    if not isinstance(spectrum, Spectrum):
        raise TypeError(f"Expected the result of rds.lyapunov_spectrum, not {spectrum!r:.80}.")
    value, error = spectrum.value, known_error(spectrum)
    sums, slopes = np.append(0, np.cumsum(value)), np.zeros(len(value))
    dimension = j = int((sums[1:] >= 0).sum())
    record = dict(spectrum.provenance)
    if j == len(value) < record.get("dimension", len(record.get("directions", ()))):
        raise ValueError(f"The {j} exponents do not yet sum to less than 0. Raise `count`.")
    if abs(value[0]) < 2 * error[0]:
        message = "The top exponent cannot be told from 0, where the dimension jumps from 0 to 1."
        causes = announce([Doubt("the top exponent may be 0", message)])["doubts"]
        record["doubts"] = [*record.get("doubts", ()), *causes]
    if j < len(value) and np.isfinite(value[j]):
        dimension = j - sums[j] / value[j]
        slopes[:j], slopes[j] = -1 / value[j], sums[j] / value[j] ** 2

    def propagated(errors: Array) -> float:
        return float(np.linalg.norm(slopes * errors))

    stderr = _sampling_error(spectrum, slopes)
    beyond_sampling = propagated(np.sqrt(np.maximum(error**2 - spectrum.stderr**2, 0)))
    return Estimate(
        dimension,
        stderr,
        "Kaplan–Yorke dimension",
        error=math.nan if np.isnan(spectrum.error).any() else math.hypot(stderr, beyond_sampling),
        time_error=None if spectrum.time_error is None else propagated(spectrum.time_error),
        step_error=None if spectrum.step_error is None else propagated(spectrum.step_error),
        provenance=record,
    )


def _sampling_error(spectrum: Spectrum, slopes: Array) -> float:
    """Return the standard error of Σ slopeᵢ λᵢ."""
    used = slopes != 0
    stderr = spectrum.stderr[used]
    deviations = spectrum.samples[:, used] - spectrum.value[used]
    sizes, terms = np.linalg.norm(deviations, axis=0), slopes[used] * stderr
    # Where the paths are all alike they say nothing of the correlation, so none is assumed.
    informative = (sizes / len(deviations) > stderr / 2).all() and sizes.all()
    return float(np.linalg.norm(deviations / sizes @ terms if informative else terms))
