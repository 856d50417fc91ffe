"""An environment that switches between a few states."""

import functools
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.keyed import Keys, Process, Walker, grid_in_seconds, in_seconds
from rds.noise.poisson import unit_times
from rds.theory.noise import Sample
from rds.theory.numerics.channels import Component

#: A row's sum may be off by this share of its entries, for rounding.
_ROUNDING = 1e-9
#: The chain may move so many times as often as it leaves its fastest state. With any number above
#: 1 its copies merge, and each move costs time.
_SPARE_MOVES = 1.25


def _generator(values: ArrayLike) -> tuple[tuple[float, ...], ...]:
    from scipy.sparse import csgraph

    rates = checks.reals("generator", values)
    if rates.ndim != 2 or not 2 <= len(rates) == rates.shape[1]:
        raise ValueError(
            f"The generator Q must be a square matrix for at least two states, not of shape "
            f"{rates.shape}. Two states that flip at the rate r have [[-r, r], [r, -r]]."
        )
    leaving = rates - np.diag(np.diag(rates))
    if (leaving < 0).any():
        raise ValueError("Off its diagonal, Q holds rates, which must not be negative.")
    is_off = np.abs(sums := rates.sum(axis=1)) > _ROUNDING * np.abs(rates).sum(axis=1)
    if is_off.any():
        row = int(np.argmax(is_off))
        raise ValueError(
            f"Row {row} of Q sums to {sums[row]:g}, and every row must sum to 0. Put minus the sum "
            "of a row's rates on the diagonal. Q holds rates, not probabilities."
        )
    count, classes = csgraph.connected_components(leaving > 0, connection="strong")
    if count > 1:
        other = int(np.argmax(classes != classes[0]))
        raise ValueError(
            f"The chain is reducible: the states 0 and {other} do not each lead to the other, so "
            "it is not ergodic. Add a rate that joins them, or leave out the states that it leaves."
        )
    return tuple(map(tuple, rates.tolist()))


@functools.lru_cache
def _rarest_state(generator: tuple[tuple[float, ...], ...]) -> tuple[float, float]:
    """Return the stationary probability of the rarest state, and the rate of visits to it."""
    rates = np.array(generator)
    # The chain is irreducible, so one equation of balance can give way to the total of 1.
    balance = np.vstack([rates.T[1:], np.ones(len(rates))])
    shares = np.abs(np.linalg.solve(balance, np.eye(len(rates))[-1]))
    share, leaving = min(zip(shares.tolist(), (-rates.diagonal()).tolist(), strict=True))
    return share, share * leaving


@attrs.frozen(repr=False)
class MarkovShift(Process):
    """An environment that switches at random between a few states: a stationary Markov chain.

    The chain runs in continuous time. For a sample ω, ``omega(t)`` is its state at any real t, as
    one of the numbers 0, 1, 2, …. As the `base` of a model it is a *value*: the model gets it as an
    argument, ``drift(self, x, z)``, and holds it fixed over each step. The entries of `z` are
    floats, so to index with one, write ``int(z[0])``.

    Parameters
    ----------
    generator
        The matrix Q of rates. Off the diagonal, Q[i, j] is the rate of going from i to j, and each
        row sums to 0. Every state must lead to every other.
    dim
        The number of independent copies, each of which is one component of the noise.
    dt
        The step of the cocycle that it drives, as for `WienerShift`. A cocycle sets this itself.

    Raises
    ------
    ValueError
        If Q is not such a matrix, for at least two states.

    See Also
    --------
    rds.models.SwitchedLinear : A model that this drives.
    rds.OUShift : An environment that varies continuously.
    rds.MetricDynamicalSystem : The methods of every noise.

    Notes
    -----
    The state at any time is found by coupling from the past, so the chain is exactly stationary.

    Examples
    --------
    A chain that leaves state 0 at the rate 1, and state 1 at the rate 3, is in state 1 a quarter of
    the time:

    >>> import rds
    >>> base = rds.MarkovShift([[-1, 1], [3, -3]])
    >>> base.samples(100_000)(0.0).mean().round(2).item()
    0.25
    """

    _family: ClassVar[str] = "markov"

    generator: tuple[tuple[float, ...], ...] = attrs.field(converter=_generator)

    def markov_state(self, omega: Sample) -> Indices:
        return np.asarray(omega(0.0), dtype=np.int64)

    def _component(self) -> Component:
        return Component("value", rarest_state=_rarest_state(self.generator))

    def _at(self, keys: Keys, times: Indices) -> Array:
        return _Chain(self).at(keys, times)

    def _walker(self, keys: Keys) -> Walker:
        return _Chain(self).walker(keys)


class _Chain:
    """At each arrival of a Poisson process, which is faster than any state, the chain may move."""

    def __init__(self, base: MarkovShift) -> None:
        rates = np.array(base.generator)
        np.fill_diagonal(rates, 0)
        exits = rates.sum(axis=1)
        self._rate = _SPARE_MOVES * float(exits.max())
        self._chances = np.cumsum(rates + np.diag(self._rate - exits), axis=1)
        self._chances /= self._chances[:, -1:]

    def at(self, keys: Keys, times: Indices) -> Array:
        from rds.noise import arrivals

        rising, order = np.unique(in_seconds(times), return_inverse=True)
        states, known = np.empty((len(rising), len(keys))), np.full((len(keys), 2), -1)
        # Across a long gap it is quicker to find the state from its past again.
        is_far = self._rate * np.diff(rising) > arrivals.LONGEST_WALK
        for rows in np.split(np.arange(len(rising)), np.flatnonzero(is_far) + 1):
            if len(rows):
                self._follow(keys, rising[rows], known, states[rows[0] : rows[-1] + 1])
        return states[order]

    def walker(self, keys: Keys) -> Walker:
        known = np.full((len(keys), 2), -1)

        def walk(start: int, step: int, out: Array) -> None:
            states = out if out.flags.c_contiguous else np.empty(out.shape)
            self._follow(keys, grid_in_seconds(start, step, len(out)), known, states)
            out[:] = states

        return walk

    def _follow(self, keys: Keys, times: Array, known: Indices, out: Array) -> None:
        from rds.noise import arrivals

        bounds = arrivals.bounds_of(self._chances)
        if not arrivals.follow_chain(keys, bounds, unit_times(self._rate, times), known, out):
            raise ValueError(
                f"The chain does not forget its past within {arrivals.LONGEST_PAST:,} of its "
                "fastest moves, so its rates lie too far apart. Average the fast ones out."
            )
