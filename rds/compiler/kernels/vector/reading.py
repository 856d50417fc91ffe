"""How a kernel reads a `Record`, given its address as a float."""

import math
from collections.abc import Callable

from rds.compiler.kernels.memory import WORD_BYTES
from rds.compiler.tracing.graph import Expr, Operand, make, on_words
from rds.compiler.tracing.records import COUNT, DENSITY, FIRST, START

#: Adding this leaves a whole number below it in the low bits.
_UNIT_SCALE = 2**52

#: The binary search, for a record whose entries are not evenly spaced.
SEARCH = f"""define linkonce_odr double @rds_search(double %address, double %x) {{
entry:
  %word = fptosi double %address to i64
  %record = inttoptr i64 %word to ptr
  %size = load double, ptr %record
  %count = fptosi double %size to i64
  %entries = getelementptr double, ptr %record, i64 {START}
  br label %head
head:
  %low = phi i64 [0, %entry], [%next_low, %halve]
  %high = phi i64 [%count, %entry], [%next_high, %halve]
  %open = icmp slt i64 %low, %high
  br i1 %open, label %halve, label %done
halve:
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %place = getelementptr double, ptr %entries, i64 %middle
  %there = load double, ptr %place
  %before = fcmp olt double %x, %there
  %beyond = add i64 %middle, 1
  %next_low = select i1 %before, i64 %low, i64 %beyond
  %next_high = select i1 %before, i64 %middle, i64 %high
  br label %head
done:
  %found = sitofp i64 %low to double
  ret double %found
}}"""


def _fetch(address: Expr, position: Operand) -> Expr:
    """Return the number at a `position` that lies within the record's memory."""
    place = make("fma", position, WORD_BYTES, address + _UNIT_SCALE)
    return Expr("fetch", (on_words("and", on_words("bits", place), _UNIT_SCALE - 1),))


def lookup(address: Expr, index: Expr) -> Expr:
    """Return the entry at `index`, which counts from the end if it is negative."""
    count = _fetch(address, COUNT)
    index = make("where", index < 0, index + count, index)
    is_inside = (index >= 0) & (index < count)
    entry = _fetch(address, make("where", is_inside, make("floor", index), 0) + START)
    return make("where", is_inside, entry, math.nan)


def search(address: Expr, x: Expr) -> Expr:
    """Return how many entries are at most `x`. If they are evenly spaced, a guess is right."""
    count = _fetch(address, COUNT)
    guess = make("floor", (x - _fetch(address, FIRST)) * _fetch(address, DENSITY)) + 1
    guess = make("where", guess > 0, make("where", guess < count, guess, count), 0)
    is_right = (_fetch(address, guess + (START - 1)) <= x) & (x < _fetch(address, guess + START))
    return Expr("rare", (~is_right, address, x, guess), "rds_search")


DEFINITIONS: dict[str, Callable[..., Expr]] = {"lookup": lookup, "search": search}
