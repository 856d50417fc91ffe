"""The whole state of a run, as one record."""

from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np

from rds._support.checks import Array, Indices

#: Arrays with a row for each path, by name.
NamedParts: TypeAlias = Mapping[str, Array]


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
    parts: NamedParts = attrs.field(factory=dict)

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

    @classmethod
    def concatenate(cls, states: Sequence[Self]) -> Self:
        """Return the state of the paths of several states, one after another.

        Parameters
        ----------
        states
            States at one time, with the same parts.

        Returns
        -------
        RunState
            All their rows. Its `qr_interval` is the least of theirs.

        Examples
        --------
        >>> import rds
        >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
        >>> state = phi.start_run(phi.base.sample(), [[1], [2], [3]]).state
        >>> rds.RunState.concatenate([state.take([2]), state.take([0, 1])]).states.ravel()
        array([3., 1., 2.])
        """
        first = states[0]
        return cls(
            first.time,
            np.concatenate([each.states for each in states]),
            np.concatenate([each.frames for each in states]),
            np.concatenate([each.carried_noise for each in states]),
            min((each.qr_interval for each in states if each.qr_interval), default=None),
            {name: np.concatenate([each.parts[name] for each in states]) for name in first.parts},
        )

    def with_parts(self, **parts: Array) -> Self:
        """Return this state with more parts, or with new values of some.

        A run keeps the parts that it does not know as it moves, and `take` picks their rows too.

        Parameters
        ----------
        **parts
            Arrays with a row for each path, by name.

        Returns
        -------
        RunState
            A new state. This one does not change.

        Examples
        --------
        >>> import numpy as np, rds
        >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
        >>> run = phi.start_run(phi.base.samples(2), [0])
        >>> run.state = run.state.with_parts(weight=np.array([0.25, 0.75]))
        >>> run.advance(1)
        >>> run.select([1, 1])
        >>> run.state.parts["weight"]
        array([0.75, 0.75])
        """
        return attrs.evolve(self, parts={**self.parts, **parts})
