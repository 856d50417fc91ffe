"""The sizes on which the compiled functions and their callers must agree."""

#: The numbers that a loop takes at a time: one register with AVX-512, and two with AVX2.
PACK = 8
#: The rows of a dense matrix that are multiplied together, for several states and for one.
ROWS_TOGETHER, ROWS_IN_A_PANEL = 6, 4 * PACK
#: A matrix with fewer rows is multiplied as a sparse one.
FEWEST_DENSE_ROWS = 12


def rounded_up(count: int, unit: int) -> int:
    """Return the first multiple of `unit` from `count` on."""
    return -(-count // unit) * unit


def room_for(entries: int, lanes: int) -> int:
    """Return how many numbers a buffer needs, since loops and products write beyond its end."""
    if entries >= FEWEST_DENSE_ROWS:
        entries = rounded_up(entries, ROWS_IN_A_PANEL if lanes == 1 else ROWS_TOGETHER)
    return rounded_up(entries * lanes + PACK - 1, PACK)
