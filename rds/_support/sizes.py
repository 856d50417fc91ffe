"""What counts as a large system, and how the library's own samples shrink for one."""

#: Up to so many coordinates, no default depends on their number.
LARGE = 512


def fewer(usual: int, dim: int, least: int) -> int:
    """Return how many states of `dim` coordinates to take, where a small system gets `usual`.

    They hold no more numbers than at `LARGE`, unless that leaves under `least` states.

    Examples
    --------
    >>> [fewer(1000, dim, least=64) for dim in (3, 512, 1024, 100_000)]
    [1000, 1000, 500, 64]
    """
    return min(usual, max(usual * LARGE // dim, least))
