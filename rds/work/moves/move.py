"""Move a run, with the checkpoints and the workers of the analysis in progress."""

import contextlib
import functools
import hashlib
import itertools
import json
from collections.abc import Generator, Sequence
from time import perf_counter
from typing import Protocol, cast

import attrs
import numpy as np

from rds import errors
from rds._support import progress
from rds._support.checks import Array
from rds._support.threads import thread_count
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample, Samples
from rds.theory.plain_run import PlainRun
from rds.theory.run import Run
from rds.work import dispatch, workplace
from rds.work.fingerprint.describe import fingerprint
from rds.work.moves import pieces
from rds.work.moves.blocks import Action, BlockJob, Done, Output, Task, perform
from rds.work.moves.foresight import Foresight, is_same
from rds.work.moves.ledger import Ledger
from rds.work.moves.shared_run import SharedRun

_KEY_LENGTH = 32
#: The name of the moves of a `SharedRun`, whose checkpoints last only until their piece is saved.
_INTERVAL = "interval"


class Memory(Protocol):
    """What an action that couples the paths remembers, beside the state of the run."""

    def remembered(self) -> object:
        """Return a copy of it, in types that JSON can hold."""

    def recall(self, remembered: object) -> None:
        """Go back to what `remembered` returned."""


def advance(run: Run, end: float) -> None:
    """Do ``run.advance(end)``."""
    move(run, pieces.stops_until(run, end), _advance, "advance")


def stretch(run: Run, end: float, foresight: Foresight | None = None) -> Array:
    """Return ``run.stretch(end)``."""
    stops, coupled = pieces.stops_until(run, end), not run.stretches_rows_apart
    return move(run, stops, _stretch, "stretch", coupled=coupled, foresight=foresight).rows


def pull_back(phi: Cocycle, time: float, omega: Sample, x: Array) -> Array:
    """Return ``phi.pullback(time, omega, x)``."""
    run = phi.start_run(phi.base.shift(-time, omega), x)
    advance_cloud(run, time)
    return run.states


def advance_cloud(run: Run, end: float) -> None:
    """Do ``run.advance(end)``, with stops on the way only for checkpoints, and if they are free."""
    # A cocycle's own `evolve` may feel the stops in its last bits, so it always gets them.
    wants_stops = workplace.current().checkpoints is not None or not run.stretches_rows_apart
    if wants_stops and run.stops_freely:
        advance(run, end)
    else:
        move(run, [np.array([end])], _advance, "advance")


def _advance(run: Run, times: Array, first: int) -> Output:
    run.advance(float(times[0]))
    return Output(np.zeros((len(run.state.states), 0)))


def _stretch(run: Run, times: Array, first: int) -> Output:
    return Output(run.stretch(float(times[0])))


def move(
    run: Run,
    times: Sequence[Array],
    action: Action,
    name: str,
    *,
    coupled: bool = False,
    memory: Memory | None = None,
    foresight: Foresight | None = None,
) -> Output:
    """Take `run` through each piece of `times` by `action`, and return the sum of its outputs.

    `name` tells this action from the others of the analysis. If the paths are `coupled`, the last
    bits of each depend on which others move with it. With a `memory` they all stay together.
    With `foresight`, workers go on through the next moves in the same task.
    """
    place, paths = workplace.current(), len(run.state.states)
    size: int | None = None
    if memory is not None:
        size, place = paths, attrs.evolve(place, executor=None)
    elif coupled:
        size = pieces.fixed_block(paths)
    is_one_block = size is None or size >= paths
    if place.is_plain and is_one_block:
        return _at_once(run, times, action)
    work, timing = pieces.work(run, paths, times[-1][-1] - run.time), place.timings[name]
    if not pieces.is_worth_saving(work, timing):
        if is_one_block:
            start, output = perf_counter(), _at_once(run, times, action)
            timing.note(work, perf_counter() - start)
            return output
        place = attrs.evolve(place, checkpoints=None, executor=None)
    return _Move(run, times, action, name, size, place, memory, foresight or Foresight()).finish()


def _at_once(run: Run, times: Sequence[Array], action: Action) -> Output:
    total = action(run, times[0], 0)
    for piece in times[1:]:
        output = action(run, piece, 0)
        total = Output(total.rows + output.rows, total.counts + output.counts)
    return total


def _by_intervals(
    place: workplace.Workplace, action: Action, run: Run, times: Array, first: int
) -> Output:
    """Do `action`, with each advance of `run` as a move at that `place`."""

    def advance(inner: Run, end: float) -> None:
        with workplace.at(place):
            move(inner, [np.array([end])], _advance, _INTERVAL)

    return action(SharedRun(cast("PlainRun", run), advance), times, first)


class _Move:
    """A move that is made block by block and piece by piece, of which a ledger is kept.

    The blocks have a `size` if that matters to the result. Otherwise they follow measured time.
    """

    def __init__(
        self,
        run: Run,
        times: Sequence[Array],
        action: Action,
        name: str,
        size: int | None,
        place: workplace.Workplace,
        memory: Memory | None,
        foresight: Foresight,
    ) -> None:
        self._name, self._size, self._foresight = name, size, foresight
        self._run, self._times, self._memory = run, times, memory
        self._place, self._timing = place, place.timings[name]
        self._work = pieces.work(run, len(run.state.states), times[-1][-1] - run.time)
        self._job = BlockJob(run.run_starter(), action, run.may_diverge)
        #: False while the ledger holds a part of an entry, when it must not be saved.
        self._is_whole = True

    def finish(self) -> Output:
        """Do what the checkpoints lack."""
        run, checkpoints = self._run, self._place.checkpoints
        key = "" if checkpoints is None else self._key()
        if checkpoints is not None and (saved := checkpoints.load(key)) is not None:
            ledger = Ledger.from_arrays(saved)
            progress.report(len(ledger.states) * (ledger.times.mean() - run.time))
        else:
            ledger = Ledger.at(run.state, self._remembered())
        if self._memory is not None:
            self._memory.recall(ledger.memory)
        try:
            while (piece := int(ledger.pieces_done.min())) < len(self._times):
                self._do_round(ledger, piece, key)
        except (KeyboardInterrupt, dispatch.WorkLostError):
            if checkpoints is not None and self._is_whole:
                checkpoints.save(key, ledger.to_arrays())
            raise
        finally:
            run.state = ledger.whole_state()
        for message in ledger.warnings:
            errors.warn(message)
        return Output(ledger.rows, ledger.counts)

    def _do_round(self, ledger: Ledger, piece: int, key: str) -> None:
        """Take some of the paths that wait for this `piece` through it."""
        checkpoints, by_intervals = self._place.checkpoints, self._is_too_long(ledger, piece)
        with contextlib.closing(self._outcomes(ledger, piece, by_intervals)) as outcomes:
            for task, done in outcomes:
                self._is_whole = False
                ledger.enter(task.paths, done)
                if isinstance(done.output, Exception):
                    raise done.output
                ledger.memory, self._is_whole = self._remembered(), True
                rows, length = len(task.state.states), done.state.time - task.state.time
                self._timing.note(pieces.work(self._run, rows, length), done.seconds)
                if checkpoints is not None and by_intervals:
                    checkpoints.save(key, ledger.to_arrays())
                    checkpoints.discard(_INTERVAL)
                elif checkpoints is not None:
                    finished = bool(ledger.pieces_done.min() == len(self._times))
                    checkpoints.offer(key, ledger.to_arrays, finished=finished)

    def _is_too_long(self, ledger: Ledger, piece: int) -> bool:
        """Return whether a block of fixed size may take over a second, and a `SharedRun` helps."""
        run, place = self._run, self._place
        if self._size is None or place.is_plain:
            return False
        if not (isinstance(run, PlainRun) and isinstance(run.omega, Samples)):
            return False
        timing = place.timings[_INTERVAL]
        rows, length = min(self._size, len(ledger.states)), self._length(ledger, piece)
        return not timing.tasks or timing.latest * pieces.work(run, rows, length) > 1

    def _outcomes(
        self, ledger: Ledger, piece: int, by_intervals: bool
    ) -> Generator[tuple[Task, Done], None, None]:
        run, job, executor = self._run, self._job, self._place.executor
        if (
            executor is None
            or by_intervals
            or not pieces.is_worth_sending(self._work, self._timing)
        ):
            (paths,) = self._blocks(ledger, piece, thread_count(), workers=1, most=1)
            task = self._task(ledger, paths, piece)
            if by_intervals:
                action = functools.partial(_by_intervals, self._place, job.action)
                job = attrs.evolve(job, action=action)
            is_all = len(task.state.states) == len(ledger.states)
            yield task, perform(run, job.action, task) if is_all else job(task)
            return
        for task, done in self._from_workers(ledger, piece, executor):
            progress.report(len(task.state.states) * (done.state.time - task.state.time))
            yield task, done

    def _from_workers(
        self, ledger: Ledger, piece: int, executor: dispatch.Executor
    ) -> Generator[tuple[Task, Done], None, None]:
        """Yield the tasks that were done ahead, or if there are none, a round of new ones."""
        foresight, timing, rest = self._foresight, self._timing, self._times[piece + 1 :]
        if ready := foresight.ready(self._name, self._times[piece]):
            for task, done in ready:
                is_due = (ledger.pieces_done[task.paths] == piece).all()
                if is_due and is_same(task.state, ledger.state_of(task.paths)):
                    yield task, done
            return
        workers = dispatch.worker_count(executor)
        # A round is at most as long as all before it, so that a poor first timing costs little.
        most = workers * max(timing.tasks // workers, 1)
        tasks = [
            self._task(ledger, b, piece) for b in self._blocks(ledger, piece, 1, workers, most)
        ]
        chains = [(task, foresight.later(self._run, task, rest, timing)) for task in tasks]
        yield from foresight.outcomes(self._job, self._name, chains, executor)

    def _blocks(
        self, ledger: Ledger, piece: int, threads: int, workers: int, most: int
    ) -> list[slice]:
        """Return at `most` so many blocks of the paths that wait for this `piece`."""
        waiting = ledger.waiting(piece)
        size = self._size or pieces.smallest_block(self._run, threads, workers)
        if self._size is None and self._timing.tasks:
            rows = sum(map(len, waiting))
            seconds = self._timing.latest * pieces.work(
                self._run, rows, self._length(ledger, piece)
            )
            size = pieces.balanced_block(rows, seconds, workers, size)
        blocks = (slice(i, min(i + size, each.stop)) for each in waiting for i in each[::size])
        return list(itertools.islice(blocks, most))

    def _length(self, ledger: Ledger, piece: int) -> float:
        """Return the time that the paths which lag most must cover in this `piece`."""
        return float(self._times[piece][-1] - ledger.times.min())

    def _task(self, ledger: Ledger, paths: slice, piece: int) -> Task:
        omega = self._run.omega
        own_omega = omega[paths] if isinstance(omega, Samples) else omega
        return Task(paths.start, own_omega, ledger.state_of(paths), self._times[piece])

    def _remembered(self) -> object:
        return None if self._memory is None else self._memory.remembered()

    def _key(self) -> str:
        """Return a digest of all that tells this move from the others of its analysis."""
        run, state, phi = self._run, self._run.state, cast("Cocycle", self._run.cocycle)
        numbers = [phi.step, phi.dt, state.time, state.qr_interval, run.may_diverge]
        facts = [self._name, *(float(number or 0) for number in numbers)]
        omega = run.omega[0] if isinstance(run.omega, Samples) else run.omega
        setting = workplace.summary(phi), fingerprint({"omega": omega}).texts
        text = f"{facts}{json.dumps(self._remembered())}{setting}"
        digest = hashlib.sha256(text.encode())
        arrays = state.states, state.frames, state.carried_noise, *state.parts.values()
        for array in (*arrays, *self._times):
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        key = digest.hexdigest()[:_KEY_LENGTH]
        return f"{_INTERVAL}-{key}" if self._name == _INTERVAL else key
