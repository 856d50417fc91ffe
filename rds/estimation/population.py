"""Populations of weighted paths, in which heavy ones are copied and light ones are dropped.

This is a Feynman–Kac particle system. A *potential* moves the paths through a generation and gives
each a weight: ‖Dφ v‖ᵖ for a moment, and 0 or 1 for survival. With Z for the mean of the product of
the weights along a path, a population estimates Z without bias, and so too Z times any weighted
mean. What is wanted is ln Z, or the ratio of the two. So a finite population's ln Z is too low by
half its variance, and a mean is off by its covariance with ln Z, to first order in 1/size.
Independent populations show those, and they are added back.

The times of the generations depend on no outcome, and only the two populations of a *pair* are
compared on the way. So pairs can go to separate workers, and no bit depends on that.
"""

import abc
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support import progress
from rds._support.checks import Array, Indices
from rds.errors import StepTooLargeError
from rds.estimation.paths import rows_of
from rds.theory.noise import Samples
from rds.theory.run import Run
from rds.theory.state import RunState
from rds.theory.time import elapsed, nearest_time, to_ticks
from rds.work.moves.blocks import Piece, Span

#: A generation aims to lower the logarithm of the populations' effective size by so much.
_LOSS = 0.47
#: Generations vary in length by this share, so that no forcing can keep time with them.
_JITTER = 0.4
#: A generation is tried again in halves if a smaller share of a pair's weight outlives it.
_FEWEST_SURVIVORS = 0.25
#: So many paths show how long a generation should be.
_PILOT_PATHS = 512
#: Without a step, a generation is at least this share of the longest.
_SHORTEST = 2.0**-12
#: Covariances reach back no further than gives ln Z this variance.
_MOST_VARIANCE = 0.2
#: A draw stays so far from 0 and 1, so that rounding cannot carry it into another group.
_MARGIN = 1e-6


class Looks(NamedTuple):
    """What some paths show within a generation. Each array has a first axis for the looks.

    Attributes
    ----------
    lengths
        The time that each look stands for. The last is at the end of the generation.
    log_weights
        The logarithms of the weights that the generation has given so far.
    means
        Returns the quantities under weights of shape (looks, populations, size), as an array of
        shape (looks, populations, quantities).
    """

    lengths: Array
    log_weights: Array
    means: Callable[[Array], Array]


class Generation(NamedTuple):
    """What a potential has made of some paths in one interval of time.

    Attributes
    ----------
    log_weights
        The logarithm of each path's weight, which is −∞ if it has died.
    gains
        What each path adds to the integrals along its ancestral line, of shape (paths, k).
    notes
        Further arrays with a row for each path, or for each population, which are added up.
    is_too_long
        The paths for which the interval should be tried again in halves.
    looks
        What is to be averaged over time under the weights of the moment, if anything is.
    """

    log_weights: Array
    gains: Array
    notes: Mapping[str, Array]
    is_too_long: NDArray[np.bool_] | bool = False
    looks: Looks | None = None


class Potential(abc.ABC):
    """Moves and weighs the paths of a `Population`."""

    @abc.abstractmethod
    def weigh(self, run: Run, piece: Piece, paths: Indices) -> Generation:
        """Move `run`, whose `paths` have these numbers, to the end of a `piece`."""

    def died_out(self, size: int, time: float) -> str:
        """Return the message for a population of that `size` that has died in one step."""
        return f"A population of {size} paths died out in the step to t={time:.6g}."


@attrs.frozen
class Population:
    """`count` independent populations of `size` paths each, resampled about every `interval`.

    Attributes
    ----------
    unit
        Generations are whole multiples of this, unless it is None.
    memory
        How far back in time a mean of the moment is correlated with ln Z.
    """

    count: int
    size: int = 0
    seed: int = 0
    unit: float | None = None
    interval: float = 0.0
    memory: float = 0.0

    def tuned(self, run: Run, potential: Potential, longest: float) -> Self:
        """Return the populations with an interval, up to `longest`, that suits `run` as it is."""
        rows = np.arange(
            min(max(_PILOT_PATHS // (2 * self.size), 1), self.count // 2) * 2 * self.size
        )
        pilot, logs = part_of(run, run.state, rows), np.zeros(len(rows))
        length, trial = 0.0, self.unit or nearest_time(_SHORTEST * longest, None)
        with progress.muted():
            while length < longest:
                end = run.time + trial
                found = potential.weigh(pilot, Piece(Span(pilot.time, end), np.array([end])), rows)
                logs += found.log_weights
                if np.any(found.is_too_long) or not (living := logs[logs > -np.inf]).size:
                    break
                if (loss := living.var() - np.log(living.size / logs.size)) > _LOSS:
                    length = max(length, trial * _LOSS / loss)
                    break
                length, trial = trial, 2 * trial
        return attrs.evolve(self, interval=min(length, longest) or trial)

    def advance(self, run: Run, piece: Piece, first: int, potential: Potential) -> dict[str, Array]:
        """Move whole pairs, from the path of that number on, through the generations of a `piece`.

        Return sums with a row for each population: ``"ln Z"``; the gains of the means along the
        ``"lines"``; the integrals of the means that are ``"observed"``, and of their
        ``"correction"``; the number of ``"generations"``; and the potential's notes.
        """
        total: dict[str, Array] = {}
        paths = first + np.arange(len(run.state.states))
        for end in self._ends(run, piece):
            length = end - run.time
            with progress.muted():
                sums = self._generation(run, paths, piece.span, end, potential)
            total = {name: total.get(name, 0) + each for name, each in sums.items()}
            progress.report(len(paths) * length)
        return total

    def _ends(self, run: Run, piece: Piece) -> list[float]:
        """Return the ends of the generations in a `piece`."""
        start, length = run.time, elapsed(run.time, piece.end, run.cocycle.dt)
        count = max(round(length / self.interval), 1)
        jitter = self._generator(start).uniform(-_JITTER, _JITTER, count - 1)
        unit = self.unit or 10.0 ** np.floor(np.log10(length / count / 10))
        inner = np.unique(np.rint((start + (np.arange(1, count) + jitter) * length / count) / unit))
        inner = inner[(inner > start / unit + 0.5) & (inner < piece.end / unit - 0.5)]
        return [*(inner * unit).tolist(), piece.end]

    def _generator(self, time: float) -> np.random.Generator:
        return np.random.default_rng([self.seed, 2**32, to_ticks(time)])

    def _generation(
        self, run: Run, paths: Indices, span: Span, end: float, potential: Potential
    ) -> dict[str, Array]:
        """Go through one generation. A pair for which it is too long goes through two halves."""
        before, size = run.state, self.size
        found = potential.weigh(run, Piece(span, np.array([end])), paths)
        old = before.parts.get("log weight", np.zeros(len(paths)))
        survivors = np.where(found.log_weights > -np.inf, np.exp(old), 0).reshape(-1, 2, size)
        has_died = np.any(survivors.sum(axis=2) == 0, axis=1)
        fails = has_died | (survivors.mean(axis=(1, 2)) < _FEWEST_SURVIVORS)
        fails |= np.broadcast_to(found.is_too_long, len(paths)).reshape(len(fails), -1).any(axis=1)
        if (middle := self._middle(before.time, end)) is None:
            if has_died.any():
                raise StepTooLargeError(potential.died_out(size, end))
            fails[:] = False
        again = np.flatnonzero(np.repeat(fails, 2 * size))
        sums = self._resample(run, before, old, again, found, paths)
        if middle is not None and len(again):
            part = part_of(run, before, again)
            halves = [
                self._generation(part, paths[again], span, t, potential) for t in (middle, end)
            ]
            run.state = with_rows(run.state, again, part.state)
            for name, rows in sums.items():
                rows[np.repeat(fails, 2)] = halves[0][name] + halves[1][name]
        return sums

    def _middle(self, start: float, end: float) -> float | None:
        """Return the time halfway, unless that is within one step."""
        unit = self.unit or _SHORTEST * self.interval
        steps = round((end - start) / unit)
        return start + steps // 2 * unit if steps > 1 else None

    def _resample(
        self,
        run: Run,
        before: RunState,
        old: Array,
        again: Indices,
        found: Generation,
        paths: Indices,
    ) -> dict[str, Array]:
        """Take the sums of a generation that began with `old` log weights, and make copies.

        The rows that will go through it `again` get any weights that do no harm.
        """
        logs, gain, weights = self._normalized(old + found.log_weights, again)
        lines, gains = _grown(before.parts.get("line", 0.0), found.gains, weights)
        sums = {"ln Z": gain, "lines": gains, "generations": np.ones_like(gain)}
        for name, note in found.notes.items():
            sums[name] = note.reshape(len(weights), -1, note.shape[1]).sum(axis=1)
        parts = {"line": lines, "log weight": logs.ravel()}
        if (looks := found.looks) is not None:
            _, so_far, shares = self._normalized(old + looks.log_weights, again)
            means, lengths = looks.means(shares), looks.lengths[:, None, None]
            # How far ln Z of the first of each pair has lately been above that of the second.
            lead = before.parts.get("lead", np.zeros(logs.size))[:: 2 * self.size, None]
            lead = lead + so_far[:, ::2] - so_far[:, 1::2]
            # Within these bounds, the correction cannot make a density negative.
            covariance = np.clip(lead, -1, 1) * (means[:, ::2] - means[:, 1::2]) / 2
            sums["observed"] = (lengths * means).sum(axis=0)
            sums["correction"] = np.repeat((lengths * covariance).sum(axis=0), 2, axis=0)
            variance = np.abs(gain[::2] + gain[1::2]) / (2 * self.size)
            kept = np.exp(-lengths.sum() / self.memory - variance / _MOST_VARIANCE)
            parts["lead"] = np.repeat(kept * lead[-1], 2 * self.size)
        run.state = run.state.with_parts(**parts)
        if can_clone(run):
            draws = self._generator(run.time).uniform(_MARGIN, 1 - _MARGIN, self.count)
            rows, shared = resample(weights, _kinds(run), draws[paths[:: self.size] // self.size])
            run.select(rows)
            # Where none with the same memory lives, paths wait without weight for a later copy.
            with np.errstate(divide="ignore"):
                run.state = run.state.with_parts(**{"log weight": np.log(shared)})
        return sums

    def _normalized(self, logs: Array, ignored: Indices) -> tuple[Array, Array, Array]:
        """Scale each population's weights, whose `logs` are along the last axis, to the mean 1.

        Return their logarithms, those of the means that they had, and the weights.
        """
        logs[..., ignored] = 0
        logs = logs.reshape(*logs.shape[:-1], -1, self.size)
        top = logs.max(axis=-1, keepdims=True)
        weights = np.exp(logs - top)
        mean = weights.mean(axis=-1, keepdims=True)
        gain = top + np.log(mean)
        return logs - gain, gain, weights / mean


def covariances(first: Array, second: Array) -> Array:
    """Return each population's share of the covariance between them of two of their sums.

    The mean over the rows is the covariance. An exponent of −∞ has none.
    """
    first, second = (np.where(np.isfinite(a).all(axis=0), a, 0.0) for a in (first, second))
    products = (first - first.mean(axis=0)) * (second - second.mean(axis=0))
    return np.asarray(products * len(first) / (len(first) - 1))


def weighted_means(weights: Array, values: Array) -> Array:
    """Return each population's mean of `values`, which has a row for each path."""
    by_population = values.reshape(*weights.shape, values.shape[1])
    return np.asarray((weights[:, :, None] * by_population).mean(axis=1))


def _grown(lines: Array | float, gains: Array, weights: Array) -> tuple[Array, Array]:
    """Add `gains` to the `lines`, and return what is beyond each population's mean, and that."""
    if not gains.size:
        return gains, np.zeros((len(weights), 0))
    is_lost = np.isneginf(gains)
    lines = lines + np.where(is_lost, 0.0, gains)
    means = weighted_means(weights, lines)
    # A vector that a step sends to zero makes the mean −∞, however seldom that happens.
    has_lost = weighted_means(weights, is_lost.astype(float)) > 0
    return lines - np.repeat(means, weights.shape[1], axis=0), np.where(has_lost, -np.inf, means)


def part_of(run: Run, state: RunState, rows: Indices) -> Run:
    """Return a run like `run` of some `rows` of a `state`."""
    part = run.run_starter()(rows_of(run.omega, rows), state.states[rows])
    part.state = state.take(rows)
    return part


def with_rows(state: RunState, rows: Indices, new: RunState) -> RunState:
    """Return `state` at the time of `new`, which has some of its `rows`."""

    def merged(old: Array | None, values: Array) -> Array:
        array = np.zeros((len(state.states), *values.shape[1:])) if old is None else old.copy()
        array[rows] = values
        return array

    parts = {name: merged(state.parts.get(name), part) for name, part in new.parts.items()}
    return RunState(
        new.time,
        merged(state.states, new.states),
        merged(state.frames, new.frames),
        merged(state.carried_noise, new.carried_noise),
        new.qr_interval,
        {**state.parts, **parts},
    )


def can_clone(run: Run) -> bool:
    """Return whether the paths of `run` can be copied, or refuse noise under which they cannot.

    A copy takes over the noise of the path that it replaces. If the noise has a memory, as a Markov
    chain has its state, a path may therefore replace only one whose noise remembers the same. It is
    False only for a base of the user's own that is not white, or a run that carries white noise
    which it cannot copy.
    """
    base = run.cocycle.base
    if not isinstance(run.omega, Samples):
        raise ValueError(
            "Under one sample of the noise, a copy of a path never parts from it, so there is no "
            "population. Pass phi.base.samples(n, shared=[...]) with some noise left unshared."
        )
    if base.white or base.markov_state(run.omega[:1]) is None:
        return run.clonable
    if run.carries_noise:
        raise ValueError(
            "Paths cannot be cloned through a random conjugacy under noise with memory. Use the "
            "cocycle that was conjugated."
        )
    return True


def _kinds(run: Run) -> Indices | None:
    """Return a label for each path that is equal if their noise remembers the same, if it does."""
    base = run.cocycle.base
    if base.white:
        return None
    memory = base.markov_state(base.shift(run.time, run.omega))
    assert memory is not None
    return np.unique(memory, axis=0, return_inverse=True)[1].ravel()


def resample(weights: Array, kinds: Indices | None, draws: Array) -> tuple[Indices, Array]:
    """Return the path that each place gets a copy of, and the weight of that copy.

    `weights` has a row for each population, and `draws` a uniform number. Among the paths of one
    population and kind, the choice is systematic. A path that is chosen keeps its place and noise.
    """
    count, size = weights.shape
    order, shared = np.arange(weights.size), np.ones(weights.size)
    expected = weights
    if kinds is not None:
        groups = np.repeat(np.arange(count), size) * (kinds.max() + 1) + kinds
        order = np.argsort(groups, kind="stable")
        totals, members = np.bincount(groups, weights.ravel()), np.bincount(groups)
        shared = totals[groups] / members[groups]
        expected = np.divide(weights.ravel(), shared, np.ones_like(shared), where=shared > 0)
        expected = expected[order].reshape(count, size)
    marks = np.floor(np.cumsum(expected, axis=1) + draws[:, None]).astype(np.int64)
    copies = np.diff(marks, axis=1, prepend=0).ravel()
    rows = np.arange(weights.size)
    rows[order[copies == 0]] = np.repeat(order, np.maximum(copies - 1, 0))
    return rows, shared
