"""Sets of states, as attractors return them."""

from typing import Annotated, Any

import attrs

from rds.checks import Array
from rds.results.base import Result
from rds.theory.sets import PointSet
from rds.theory.space import Space, as_states


@attrs.frozen(eq=False, repr=False)
class Cloud(Result, PointSet):
    """A finite set of states.

    ``cloud.plot(ax=None, coordinates=None, bins=400)`` shows the density of all its points, on a
    logarithmic scale, in one or two `coordinates`, or in three on 3-D axes.

    Attributes
    ----------
    points
        Shape (n, d).
    """

    points: Annotated[Array, "point", "coordinate"]
    space: Space

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.space, Space):
            raise TypeError(f"A cloud needs an rds.Space, not {self.space!r:.80}.")
        points = as_states(self.space, self.points, "points")[0]
        if not len(points):
            raise ValueError("A cloud needs at least one point.")
        object.__setattr__(self, "points", points)
        super().__attrs_post_init__()

    def _image(self, points: Array, space: Space) -> "Cloud":
        changed: dict[str, Any] = {"coordinates": list(space.names)}
        return Cloud(points, space, provenance={**self.provenance, **changed})

    def __repr__(self) -> str:
        return f"<Cloud of {len(self):,} points in {self.space!r:.80}>"
