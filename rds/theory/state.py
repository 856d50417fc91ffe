"""The whole state of a run, as one record."""

import attrs

from rds.checks import Array


@attrs.frozen(eq=False)
class RunState:
    """All that a `Run` remembers. It pickles, and its arrays are replaced but never changed.

    Forking a run, undoing a move and resuming from a checkpoint are all one operation: take
    ``run.state``, and later assign it to a run of the same cocycle and the same ω. The arrays are
    in the coordinates that the run computes in, which for a conjugated cocycle are not its own.
    """

    #: The time since the start of the run.
    time: float
    #: The states, shape (n, d).
    states: Array
    #: The k tangent vectors at each state, shape (n, k, d).
    frames: Array
    #: The functions of ω that are computed along with the states, shape (n, c). As a rule c = 0.
    carried_noise: Array
    #: The time between QR factorisations, once a run that adapts it has found one.
    qr_interval: float | None = None
