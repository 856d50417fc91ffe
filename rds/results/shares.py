"""The sampling error of a proportion."""

import numpy as np

from rds._support.checks import Array

#: An outcome that is expected four times is never seen in 2% of all samples. So two errors must
#: reach four counts, and one error this many.
UNSEEN = 2


def share_error(share: Array, count: Array | int) -> Array:
    """Return the error of a `share` of so many independent trials.

    This is the binomial standard error, widened as in Wilson's interval. The chance lies within two
    errors at least 95% of the time, even if no trial had the outcome, or all did.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = share * (1 - share) / count + np.divide(UNSEEN, count) ** 2
    return np.asarray(np.minimum(np.sqrt(variance), 1 / 2))
