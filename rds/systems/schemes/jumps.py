"""How jumps act on the state: by Itô's rule, or by Marcus's.

By Itô's, each jump acts on the state that the one before it left. Adding up a step's jumps would
not do. Two jumps that each halve the state would then erase it.

By Marcus's, a jump moves the state along the flow of its vector field, for a unit of time.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.operators import Sparse
from rds.errors import TraceError
from rds.systems.schemes.equation import Equation
from rds.systems.stand_ins import is_zero, rarely

#: A step has room for the jumps of one so many times as long, such as a result's error needs, but
#: for this chance.
_LONGER_STEP, _RARE = 10, 1e-9
#: A step is refused if a column has more jumps than there is room for with over this chance.
_TOO_LIKELY = 1e-7
#: There is room for at most so many jumps of a column, and for so many turns of all the columns.
_MOST_JUMPS, _MOST_TURNS = 256, 1024


def room_for(rate: float, step: float) -> int:
    """Return how many jumps of one column a step takes one by one."""
    counts = np.arange(1, _MOST_JUMPS + 1)
    longer = min(_LONGER_STEP * rate * step, max(2 * rate * step, 1))
    return min(int(np.count_nonzero(_excess(counts, longer) > _RARE)) + 1, _MOST_JUMPS)


def check_room(rate: float, room: int, step: float) -> None:
    """Refuse a `step` that often has more jumps than the `room` for them."""
    if _excess(room, rate * step) <= _TOO_LIKELY:
        return
    remedy = "Call the model's discretize with this step"
    if _excess(_MOST_JUMPS, rate * step) > _TOO_LIKELY:
        remedy = f"Use a step of at most {_MOST_JUMPS / 2 / rate:.2g}"
    raise ValueError(
        f"A step of {step:g} has {rate * step:.3g} jumps on average. Their effect depends on the "
        f"state, so they act one by one, and there is room for {room}. {remedy}."
    )


def _excess(count: int | Indices, mean: float) -> Array:
    """Return the chance that a Poisson number exceeds `count`."""
    from scipy import special

    return np.asarray(special.pdtrc(count, mean))


def turns_of(pattern: Sparse, room: int) -> list[Indices]:
    """Return groups of the columns that can jump together, since they move different coordinates.

    `pattern` is a sparse matrix with the entries of the diffusion that may not be 0.
    """
    columns, turns = pattern.tocsc(), np.zeros(pattern.shape[1], dtype=np.int64)
    if np.bincount(columns.indices, minlength=1).max() > 1:
        next_free = np.zeros(pattern.shape[0], dtype=np.int64)
        for column, rows in enumerate(np.split(columns.indices, columns.indptr[1:-1])):
            turns[column] = next_free[rows].max(initial=0)
            next_free[rows] = turns[column] + 1
    if (count := int(turns.max()) + 1) * room > _MOST_TURNS:
        raise ValueError(
            f"Some coordinate is moved by {count:,} columns of jumps whose effect depends on the "
            f"state, and that is too many to take in turns; {math.floor(_MOST_TURNS / room)} would "
            "do. Merge them into one PoissonShift of their total rate, or let the jumps add to a "
            "further coordinate, such as a conductance, that acts through the drift."
        )
    return [np.flatnonzero(turns == turn) for turn in range(count)]


def one_by_one(
    jump: Callable[[Array, Array], Array],
    x: Array,
    rounds: Sequence[Array],
    turns: Sequence[Indices],
) -> Values:
    """Return `x` after some `rounds`, of which the k-th has the size of each column's k-th jump.

    ``jump(y, sizes)`` returns the state after one jump of each column.
    """

    def after(y: Array, rounds: Sequence[Array]) -> Array:
        for sizes in rounds:
            for turn in turns if holds_traced(sizes) or sizes.any() else ():
                y = jump(y, sizes if len(turns) == 1 else _only(sizes, turn))
        return y

    first, later = after(x, rounds[:1]), rounds[1:]
    # A jump may have the size 0, so any later round may be the first that does something.
    return rarely(np.any(sum(map(abs, later)) > 0), after(first, later), first) if later else first


def _only(row: Array, columns: Indices) -> Array:
    chosen = np.zeros_like(row)
    chosen[columns] = row[columns]
    return chosen


#: The field may change by about this share within one stage, which is then right to about 10⁻⁷.
_LONGEST_STAGE = 0.1


def flow_of(field: Callable[[Array], Array], x: Array, sde: Equation) -> Array:
    """Return y(1) for y′ = field(y) and y(0) = x, by Runge–Kutta stages that suit the jump's size.

    It is NaN if a jump needs more stages than there are.
    """
    # A field may be constant along itself, as a force that depends on the position is.
    if holds_traced(x) and is_zero(sde.derivative(field, x, field(x))):
        return x + field(x)
    if not sde.terms.can_iterate:
        raise TraceError(
            "In a large model, noise other than Wiener's must be additive, unless it consists of "
            "jumps in an ItoSDE. Write what one jump does to the state as a column of an ItoSDE."
        )

    def longest_stage(y: Array) -> Values:
        slopes = [sde.derivative(field, y, axis) for axis in np.eye(len(y))]
        speed = np.sum(abs(field(y))) / (1 + np.sum(abs(y)))
        return _LONGEST_STAGE / np.maximum(
            sum(np.sum(abs(each)) for each in slopes) + speed, _LONGEST_STAGE
        )

    def update(unknowns: Array) -> tuple[Sequence[object], object]:
        y, left = unknowns[:-1], unknowns[-1]
        length = longest_stage(y)
        return [*_runge_kutta(field, y, length), left - length], ~(left > length)

    found = sde.terms.iterate(update, [*x, 1], is_differentiated=True)
    y, left = found[:-1], found[-1]
    return _runge_kutta(field, y, left + np.where(left > longest_stage(y), math.nan, 0))


def _runge_kutta(field: Callable[[Array], Array], y: Array, length: Values) -> Array:
    first = field(y)
    second = field(y + first * (length / 2))
    third = field(y + second * (length / 2))
    fourth = field(y + third * length)
    return y + (first + 2 * (second + third) + fourth) * (length / 6)  # type: ignore[no-any-return]
