"""The whole state of a run, as one record."""

from collections.abc import Mapping
from typing import Self

import attrs

from rds._support.checks import Array, Indices


@attrs.frozen(eq=False)
class RunState:
    """All that a `Run` remembers, as one immutable record that can be pickled.

    Forking a run, undoing a move and resuming from a checkpoint are all one operation: take
    ``run.state``, and later assign it to a run of the same cocycle and the same ω. A run replaces
    these arrays as it moves, and never changes them.

    The arrays are in the coordinates that the run computes in, which for a conjugated cocycle are
    not its own. To read the states, use ``run.states``.

    Parameters
    ----------
    time
        The time since the start of the run.
    states
        The states, of shape (n, d).
    frames
        The k tangent vectors at each state, of shape (n, k, d). k may be 0.
    carried_noise
        The functions of ω that are computed along with the states, of shape (n, c), such as the
        variable z of a `RandomODE`. As a rule c = 0.
    qr_interval
        The time between QR factorisations, once a run that adapts it has found one.
    parts
        What else each path remembers, by name, as arrays with n rows. A model whose events have a
        `rearm` has the part ``"armed"``, with a column for each guard. As a rule there is none.

    See Also
    --------
    rds.Run : What has this as its `state`.

    Examples
    --------
    Undo a move:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> run = phi.start_run(phi.base.samples(3), [0])
    >>> run.advance(1)
    >>> saved = run.state
    >>> run.advance(5)
    >>> run.state = saved
    >>> float(run.time), saved.states.shape
    (1.0, (3, 1))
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
    #: What else each path remembers, by name, as arrays with a row for each.
    parts: Mapping[str, Array] = attrs.field(factory=dict)

    def take(self, rows: Indices | slice) -> Self:
        """Return the state of some of the paths.

        Parameters
        ----------
        rows
            Their indices, which may repeat, or a slice.

        Returns
        -------
        RunState
            Those rows of every array, at the same time.

        Examples
        --------
        >>> import rds
        >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
        >>> phi.start_run(phi.base.sample(), [[1], [2], [3]]).state.take([2, 0]).states.ravel()
        array([3., 1.])
        """
        return attrs.evolve(
            self,
            states=self.states[rows],
            frames=self.frames[rows],
            carried_noise=self.carried_noise[rows],
            parts={name: part[rows] for name, part in self.parts.items()},
        )
