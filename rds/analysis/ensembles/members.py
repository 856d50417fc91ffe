"""The members of an ensemble: their starts, their noise and their parameters, a block at a time."""

from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.sizes import fewer
from rds.estimation.options import Options
from rds.theory.noise import Samples
from rds.theory.sets import Box, sample_box
from rds.theory.space import Space, as_states, check_start

#: The default number of paths, and the least: for a large system, or the first of a tolerance.
_PATHS, _FEWEST_PATHS, _FIRST_PATHS = 10_000, 100, 1000
#: More take hours even for a single step, and no lack of memory would stop them.
_MOST_PATHS = 10**11


@attrs.frozen(eq=False)
class Members:
    """So many paths, from a box, from one state or from a state for each."""

    x0: Array | Box
    seed: int
    count: int
    #: The order of the paths, if the caller gave something for each. No others can then be drawn.
    #: It is random, so that the first few are a fair sample even if what was given is sorted.
    order: Indices | None

    @classmethod
    def of(cls, space: Space, x0: ArrayLike | Box, options: Options, draws: int | None) -> Self:
        """Read the arguments. The parameters may have so many `draws`."""
        listed = {} if draws is None else {"draws of the parameters": draws}
        starts = x0 if isinstance(x0, Box) else as_states(space, x0, "x0")[0]
        if not isinstance(starts, Box):
            if draws is None:
                check_start(space, starts)
            listed |= {} if len(starts) == 1 else {"starts in x0": len(starts)}
        if isinstance(options.omega, Samples):
            listed["samples in omega"] = len(options.omega)
        counts = dict(listed)
        if options.paths is not None:
            counts["paths"] = checks.whole("paths", options.paths)
        if len(set(counts.values())) > 1:
            sizes = " but ".join(f"{count:,} {name}" for name, count in counts.items())
            raise ValueError(f"There are {sizes}. Each path needs one, so make them as many.")
        usual = _FIRST_PATHS if options.tolerance or options.rtol else _PATHS
        count = next(iter(counts.values()), fewer(usual, space.dim, _FEWEST_PATHS))
        if count < 2:
            raise ValueError(f"A spread needs 2 paths or more, not {count}. For one, use orbit().")
        if count > _MOST_PATHS:
            raise ValueError(f"paths={count:.3g} is too many to run. Use {_MOST_PATHS:g} at most.")
        order = np.random.default_rng(0).permutation(count) if listed else None
        return cls(starts, checks.seed(options.seed), count, order)

    def rows(self, first: int, last: int) -> Indices | slice:
        """Return the numbers of the paths that take these places."""
        return slice(first, last) if self.order is None else self.order[first:last]

    def starts(self, first: int, last: int, space: Space) -> Array:
        """Return the starts of those paths."""
        if isinstance(self.x0, Box):
            return sample_box(self.x0, space, first, last - first, self.seed)
        if len(self.x0) == 1:
            return np.repeat(self.x0, last - first, axis=0)
        return self.x0[self.rows(first, last)]
