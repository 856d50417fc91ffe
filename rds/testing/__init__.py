"""Check the laws of a subclass in one line, or write property tests of your own.

Each ``check_`` function tries seeded random cases, and raises `AssertionError` with the law and
the case that broke it. They need nothing else installed. The strategies need Hypothesis.
"""

from rds.testing.cases import samples, states, times
from rds.testing.laws import check_attractor, check_cocycle, check_conjugacy, check_shift

__all__ = [
    "check_attractor",
    "check_cocycle",
    "check_conjugacy",
    "check_shift",
    "samples",
    "states",
    "times",
]
