"""Lyapunov exponents and moment exponents, as the analyses ask for them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator import answers
from rds.analysis.generator.growth import ConditionedExponent, Exponent, Moment
from rds.analysis.generator.long_run import LongRun
from rds.analysis.generator.processes import shares_of_regimes
from rds.analysis.generator.projective import Direction, Linear
from rds.analysis.generator.refinement import Found, Problem, converge
from rds.analysis.generator.statistics import Question
from rds.analysis.generator.survey import Setting, starts_of
from rds.errors import NoGridError
from rds.estimation.accuracy import Goal
from rds.estimation.driver import Call
from rds.estimation.solving import Solution
from rds.results.estimates import Estimate, Spectrum
from rds.theory.coefficients import Coefficients
from rds.theory.models import Model

_Whole = TypeVar("_Whole")

#: The share of a formula's terms that rounding may leave.
_ROUNDING = 1e-14
#: The slopes at a fixed point must be those at this distance, to this share.
_BESIDE, _SAME = 1e-12, 1e-5


class Plane(Protocol):
    """The directions that are measured, as an analysis has read them."""

    is_across: bool

    @property
    def measured(self) -> int: ...
    def components(self, vectors: Array) -> Array: ...
    def embedded(self, components: Array) -> Array: ...
    def vectors_within(self) -> Array: ...
    def record(self) -> dict[str, object]: ...


class _Number(NamedTuple):
    value: float
    error: float


class _Solver:
    """Solves for a `goal`, and keeps all that it has `found`."""

    def __init__(self, call: Call, plane: Plane, goal: Goal) -> None:
        assert isinstance(call.system, Model)
        self._goal, self.found, self.memory = goal, list[Found](), 0.0
        self.coefficients = call.system.equation_coefficients()
        self.linear = _linearized(call, self.coefficients, plane)
        self._measure = "" if call.options.inside is None else "quasi-ergodic"
        if self.linear is None:
            if self.coefficients.space.dim > 1:
                raise NoGridError(
                    "its state and a tangent vector's direction have over two dimensions"
                )
            if any(guard.reset for guard in self.coefficients.guards):
                raise NoGridError("it has no exponents through resets")
            self.setting = Question.of(call, coefficients=self.coefficients).setting

    def solve(self, problem: Problem, setting: Setting) -> _Number:
        """Return the first answer to a `problem`."""
        found = converge(problem, setting.process, setting.domain, setting.mesh, self._goal)
        self.found.append(found)
        self.memory = max(self.memory, problem.memory)
        return _Number(found.values[0].item(), found.errors[0].item())

    def top(self, setting: Setting) -> _Number:
        """Return the top exponent of a process."""
        if setting.domain.targets:
            return self.solve(ConditionedExponent(setting.anchor), setting)
        return self.solve(LongRun(setting, Exponent()), setting)

    def spectrum(self, block: Linear) -> list[_Number]:
        """Return the exponents of a `block`. Their sum is known, and the last is an adjoint's."""
        shares = shares_of_regimes(block.switching)
        total = _Number(float(shares @ block.traces), _ROUNDING * abs(block.matrices[:, 0]).max())
        found = [
            self.top(Direction(own.balanced()).setting())
            for own in (block, block.adjoint())[: block.dim - 1]
        ]
        found[1:] = [_Number(-value, error) for value, error in found[1:]]
        values, errors = np.reshape(found, (-1, 2)).sum(axis=0)
        return [*found, _Number(total.value - values, total.error + errors)]

    def moment(self, block: Linear, p: float) -> _Number:
        """Return Λ(`p`) of a `block`."""
        if block.dim > 1:
            return self.solve(Moment(setting := Direction(block).setting(), p), setting)
        rates = p * block.traces + p**2 / 2 * np.sum(block.matrices[:, 1:] ** 2, axis=(1, 2, 3))
        tilted = block.switching + np.diag(rates)
        return _Number(np.linalg.eigvals(tilted).real.max().item(), _ROUNDING * abs(tilted).max())

    def record(self) -> dict[str, object]:
        """Return the provenance of all that it has found."""
        return answers.record_of(self.coefficients, self.found, self._measure if self.found else "")

    def solution(self, result: _Whole) -> Solution[_Whole]:
        """Return a `result` as a solution."""
        is_unique = self.linear is not None or self.setting.is_elliptic
        return Solution(result, answers.doubts_of(self.found, self._goal), is_unique, self.memory)


def _linearized(call: Call, coefficients: Coefficients, plane: Plane) -> Linear | None:
    """Return the equation of a tangent vector, if that is the same all along the orbit."""
    space, x = coefficients.space, starts_of(coefficients.space, call.x0)
    if call.options.inside is not None or any(guard.reset for guard in coefficients.guards):
        return None
    with np.errstate(all="ignore"):
        nearby = x[0] + _BESIDE * np.maximum(abs(x[0]), 1e-100) * np.array([[0], [1], [-1]])
        if space.bounds is not None:
            nearby = nearby.clip(*space.bounds)
        (f, g), (a, b) = coefficients.at(x), coefficients.slopes(nearby)
    matrices = np.concatenate([a[:, :, None], np.moveaxis(b, 3, 2)], axis=2)
    if not (coefficients.is_affine and space.walls is None):
        terms = np.concatenate([f[:, :, None], g.mT], axis=2)
        is_fixed = (abs(terms) <= _ROUNDING * (abs(matrices[:, :1]) @ abs(x[0]))).all()
        is_smooth = np.allclose(matrices, matrices[:, :1], 0, _SAME * abs(matrices).max())
        if not (is_fixed and is_smooth and (x == x[0]).all()):
            return None
    matrices, measured = matrices[:, 0], plane.embedded(np.eye(plane.measured))
    within = plane.vectors_within() if plane.is_across else measured
    moved = within @ matrices.mT
    leaks = (
        plane.components(moved)
        if plane.is_across
        else moved - plane.embedded(plane.components(moved))
    )
    if abs(leaks).max(initial=0) > 100 * _ROUNDING * abs(matrices).max():
        raise NoGridError("the plane is not invariant")
    return Linear(plane.components(measured @ matrices.mT).mT, coefficients.switching)


def spectrum(call: Call, plane: Plane, count: int, goal: Goal) -> Solution[Spectrum]:
    """Solve for `lyapunov_spectrum`."""
    solver = _Solver(call, plane, goal)
    if solver.linear is None:
        found = [solver.top(solver.setting)]
    else:
        found = [each for block in solver.linear.blocks() for each in solver.spectrum(block)]
    value, error = np.array(sorted(found, reverse=True)[:count]).T
    none, record = np.zeros((0, count)), solver.record() | plane.record()
    result = Spectrum(
        value,
        error,
        value[None],
        np.zeros(0),
        none,
        none,
        time_error=0 * error,
        step_error=0 * error,
        provenance=record,
    )
    return solver.solution(result)


def moments(
    call: Call,
    plane: Plane,
    powers: Sequence[float],
    join: Callable[[list[Estimate]], _Whole],
    goal: Goal,
) -> Solution[_Whole]:
    """Solve for `moment_exponent`, which is what `join` makes of the estimates at some `powers`."""
    solver, found = _Solver(call, plane, goal), []
    blocks = [] if solver.linear is None else [*solver.linear.blocks()]
    if len(blocks) > 1 and min(powers) < 0:
        raise NoGridError("it has an invariant subspace, so a negative moment is no block's")
    for p in powers:
        if p == 0:
            found.append(_Number(0.0, 0.0))
        elif blocks:
            found.append(max(solver.moment(block, p) for block in blocks))
        else:
            found.append(solver.solve(Moment(solver.setting, p), solver.setting))
    record = solver.record() | (
        plane.record() if plane.measured < solver.coefficients.space.dim else {}
    )
    each = zip(powers, found, strict=True)
    return solver.solution(
        join([answers.estimate(f"Λ({p:g})", *own, record | {"p": p}) for p, own in each])
    )
