"""Populations of paths in a region, in which copies of those that stay replace those that leave.

This is Fleming and Viot's particle system, with the copies made after each short interval. That
adds no bias, since the watch in the step notes every exit in between.
"""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from rds._support import progress
from rds._support.checks import Array, Indices
from rds.estimation import cloning
from rds.estimation.confined import Confined, Fate
from rds.theory.run import Run
from rds.theory.state import RunState
from rds.theory.time import elapsed

#: The number of independent populations, whose spread gives the sampling error.
POPULATIONS = 16
#: An interval aims to lower ln(survival) by so much, and is tried again if fewer than so many stay.
_LOSS, _FEWEST_STAYING = 0.45, 0.25
#: Intervals vary by this share, so that no forcing can keep time with them.
_JITTER = 0.4
#: Two runs of one path have parted if they differ by this share of the largest state.
_PARTED = 1e-3


class Generation(NamedTuple):
    """What became of the populations in one interval of time, before any copies were made."""

    length: float
    #: The logarithm of the share that stayed, shape (populations, 1).
    log_survival: Array
    #: The weight of each path, shape (populations, size). The mean is 1, and one that left has 0.
    weights: Array
    #: The states of all paths, shape (n, d). One that left shows that of a path that stayed.
    states: Array
    #: How much the mean growth along the ancestral lines rose, shape (populations, vectors).
    gains: Array

    def mean(self, values: Array) -> Array:
        """Return each population's mean of `values`, which has a row for each path."""
        return _mean(self.weights, values)


@attrs.frozen
class Pace:
    """What the length of the next interval is chosen from. Lengths are in steps."""

    longest: int
    last: int = 0
    generations: int = 0
    #: The time so far, and by how much ln(survival) has fallen in it.
    steps: int = 0
    loss: float = 0.0

    def interval(self) -> float:
        """Return the length that would lose the share aimed at, at the mean rate so far."""
        aimed = _LOSS * self.steps / self.loss if self.loss > 0 else np.inf
        return min(aimed, self.longest, 4 * self.last)


class PopulationRun(Run):
    """Moves the paths of an `inner` run, and keeps them within the region of `phi`.

    To the noise that `inner` carries, its state adds each path's weight, and how much more its
    tangent vectors have grown along its ancestral line than the population's did on average.
    Copies are made about once in the time `longest`, or more often.
    """

    cocycle: Confined

    def __init__(self, phi: Confined, inner: Run, longest: float, seed: int) -> None:
        if not cloning.can_clone(inner):
            raise ValueError(
                "With `inside`, paths that leave are replaced by copies of others, and these "
                "cannot be copied. That needs noise without memory (set `white = True` on a base "
                "of your own if it has none), and with `along` or `across` a cocycle that carries "
                "no noise."
            )
        super().__init__(phi, inner.omega, inner.state.states)
        self.inner, self._seed, self._unit = inner, seed, phi.dt or phi.step or 1.0
        self._watch = phi.start_watch(inner.omega, inner.states)
        self.exact_derivative = inner.exact_derivative
        self.weak_order = min(self._watch.weak_order, inner.weak_order, 1.0)
        count, vectors, _ = inner.state.frames.shape
        self._noises = inner.state.carried_noise.shape[1]
        self._join(inner.state, np.ones(count), np.zeros((count, vectors)))
        self.pace = Pace(longest=max(round(longest / self._unit), 1))

    @property
    def states(self) -> Array:
        self._split()
        return self.inner.states

    def advance(self, time: float) -> None:
        for _ in self.generations(time):
            pass

    def generations(self, end: float) -> Iterator[Generation]:
        """Move on to `end`, and yield each interval on the way."""
        while elapsed(self.time, end, self.cocycle.dt) > 0:
            generator = np.random.default_rng([self._seed, 2**32, self.pace.generations])
            wanted = self.pace.interval() * generator.uniform(1 - _JITTER, 1 + _JITTER)
            steps = max(round(wanted), 1)
            with progress.muted():
                while (generation := self._try(steps, end, generator)) is None:
                    steps //= 2
            progress.report(len(generation.states) * generation.length)
            pace = self.pace
            self.pace = Pace(
                pace.longest,
                steps,
                pace.generations + 1,
                pace.steps + round(generation.length / self._unit),
                pace.loss - float(generation.log_survival.mean()),
            )
            yield generation

    def _try(self, steps: int, end: float, generator: np.random.Generator) -> Generation | None:
        """Go through an interval of at most so many `steps`, or return None if it is too long."""
        weights, lines = self._split()
        start, stop = self.time, (round(self.time / self._unit) + steps) * self._unit
        stop = end if stop > end - self._unit / 2 else stop
        fate = self.cocycle.fate(self._watch, self._free_state(), self.inner.states, stop)
        weights = (weights * fate.stayed).reshape(POPULATIONS, -1)
        survival = weights.mean(axis=1, keepdims=True)
        if steps > 1 and (survival.mean() < _FEWEST_STAYING or not survival.all()):
            return None
        if not survival.all():
            raise ValueError(
                f"A population died out: all its {weights.shape[1]} paths left the region in the "
                f"step to t={stop:.6g}. If no path can stay for long, there is nothing to "
                "condition on. Otherwise raise `paths`, use a smaller step, or start further "
                "inside."
            )
        weights = weights / survival
        living = np.flatnonzero(weights)
        growth = self._follow(living, fate)
        if steps > 1 and lines.size and self._has_parted(living, fate):
            self.pace = attrs.evolve(self.pace, longest=steps // 2)
            return None
        lines, gains = _grown(lines, growth, weights)
        states = fate.states[np.where(weights.ravel() > 0, np.arange(weights.size), living[0])]
        self._replace(weights.ravel(), lines, generator)
        length = elapsed(start, stop, self.cocycle.dt)
        return Generation(length, np.log(survival), weights, states, gains)

    def _free_state(self) -> RunState:
        """Return the state of the inner run, in the form that a run of the free cocycle has."""
        inner, phi = self.inner, self.cocycle.free
        if inner.carries_noise or not inner.state.frames.size:
            return inner.state
        # A run on a plane keeps other coordinates.
        run = phi.start_run(phi.base.shift(inner.time, inner.omega), inner.states)
        return attrs.evolve(run.state, time=inner.time, parts=inner.state.parts)

    def _follow(self, living: Indices, fate: Fate) -> Array:
        """Take the `living` paths of the inner run to their `fate`, and return the growth.

        Tangent vectors move in a second pass, so that they never meet an exit.
        """
        before, reached = self.inner.state, fate.state
        growth, frames, interval = np.zeros(before.frames.shape[:2]), before.frames, None
        moved = reached.take(living)
        if growth.size:
            run = self.inner.run_starter()(self.omega[living], before.states[living])
            run.state = before.take(living)
            growth[living], moved = run.stretch(reached.time), run.state
            frames, interval = _with_rows(frames, living, moved.frames), moved.qr_interval
        states = _with_rows(before.states, living, moved.states)
        carried = _with_rows(before.carried_noise, living, moved.carried_noise)
        parts = {
            name: _with_rows(old, living, moved.parts[name]) for name, old in before.parts.items()
        }
        self.inner.state = RunState(reached.time, states, frames, carried, interval, parts)
        return growth

    def _has_parted(self, living: Indices, fate: Fate) -> bool:
        """Return whether chaos has raised the rounding between the two passes to any size."""
        own, watched = self.inner.states[living], fate.states[living]
        gaps = np.abs(self.cocycle.space.difference(own, watched))
        return bool(gaps.max() > _PARTED * np.abs(watched).max())

    def _replace(self, weights: Array, lines: Array, generator: np.random.Generator) -> None:
        """Copy the paths of the inner run in proportion to their `weights`, and keep the result."""
        groups = cloning.exchangeable(self.inner, POPULATIONS)
        rows, shared = cloning.resample(weights, groups, generator)
        rows = cloning.in_place(rows, groups)
        self.inner.select(rows)
        # Where none with the same memory stayed, paths wait without weight for a later copy.
        self._join(self.inner.state, shared * (weights[rows] > 0), lines[rows])

    def _join(self, state: RunState, weights: Array, lines: Array) -> None:
        carried = np.column_stack([state.carried_noise, weights, lines])
        self.state = attrs.evolve(state, carried_noise=carried)

    def _split(self) -> tuple[Array, Array]:
        """Give the inner run its part of the state, and return the weights and the lines."""
        carried, noises = self.state.carried_noise, self._noises
        self.inner.state = attrs.evolve(self.state, carried_noise=carried[:, :noises])
        return carried[:, noises], carried[:, noises + 1 :]


def _mean(weights: Array, values: Array) -> Array:
    by_population = values.reshape(*weights.shape, values.shape[1])
    return np.asarray((weights[:, :, None] * by_population).mean(axis=1))


def _grown(lines: Array, growth: Array, weights: Array) -> tuple[Array, Array]:
    """Add `growth` to the `lines`, and return what is beyond each population's mean, and that."""
    is_lost = np.isneginf(growth)
    lines = lines + np.where(is_lost, 0.0, growth)
    gains = _mean(weights, lines)
    lines = lines - np.repeat(gains, weights.shape[1], axis=0)
    # A vector that a step sends to zero makes the mean −∞, however seldom that happens.
    return lines, np.where(_mean(weights, is_lost.astype(float)) > 0, -np.inf, gains)


def _with_rows(array: Array, rows: Indices, values: Array) -> Array:
    changed = np.array(array)
    changed[rows] = values
    return changed
