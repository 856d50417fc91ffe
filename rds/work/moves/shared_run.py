"""A run whose every advance is a move of its own."""

from collections.abc import Callable
from typing import Self

from rds.theory.plain_run import PlainRun
from rds.theory.run import Run
from rds.theory.state import RunState


class SharedRun(Run):
    """Stands for the run `inner`, and takes it on to a time by ``advance(inner, time)``.

    The paths of a cocycle written by hand are coupled only between its advances, as by the choice
    of the next QR factorisation. So each advance can be saved, and shared out, path by path.
    """

    def __init__(self, inner: PlainRun, advance: Callable[[Run, float], None]) -> None:
        start = inner.state
        self._inner, self._advance = inner, advance
        super().__init__(inner.cocycle, inner.omega, start.states, start.frames)
        self.state, self.may_diverge = start, inner.may_diverge

    @property
    def state(self) -> RunState:
        return self._inner.state

    @state.setter
    def state(self, state: RunState) -> None:
        self._inner.state = state

    def advance(self, time: float) -> None:
        self._advance(self._inner, time)

    def fork(self) -> Self:
        return type(self)(self._inner.fork(), self._advance)
