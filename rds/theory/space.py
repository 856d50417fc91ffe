"""State spaces: products of lines and circles, with named coordinates."""

import math
from collections.abc import Iterable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.checks import Array


def _period(value: float) -> float:
    return checks.positive("period", value)


@attrs.frozen(repr=False)
class Angle:
    """A periodic coordinate. Its values are kept within half a `period` of zero."""

    name: str
    period: float = attrs.field(default=2 * math.pi, converter=_period)

    def __repr__(self) -> str:
        period = "" if self.period == 2 * math.pi else f", period={self.period}"
        return f"Angle({self.name!r}{period})"


@attrs.frozen(init=False, repr=False)
class Space:
    """A state space, given by its coordinates: a name for a line, an `Angle` for a circle.

    Examples
    --------
    >>> cylinder = Space(Angle("theta", period=360), "speed")
    >>> cylinder.distance([350, 0], [10, 0]).item()
    20.0
    """

    names: tuple[str, ...]
    #: The period of each coordinate, or 0 for a line.
    periods: tuple[float, ...]

    def __init__(self, *coordinates: str | Angle) -> None:
        if not coordinates or not all(isinstance(c, str | Angle) for c in coordinates):
            raise TypeError(
                f"A space needs one name or Angle for each coordinate, not {coordinates!r:.80}. "
                'Write Space("q", "p"), or Space(*names) for a list.'
            )
        names = tuple(c if isinstance(c, str) else c.name for c in coordinates)
        if len(set(names)) < len(names) or not all(names):
            raise ValueError(f"The coordinates need distinct names, not {names}.")
        periods = tuple(0.0 if isinstance(c, str) else c.period for c in coordinates)
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "periods", periods)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.names)

    def index(self, coordinate: str | int) -> int:
        """Return the position of a coordinate, given by name or by position."""
        if coordinate in self.names:
            return self.names.index(coordinate)
        if isinstance(coordinate, int | np.integer) and -self.dim <= coordinate < self.dim:
            return int(coordinate) % self.dim
        raise checks.unknown("coordinate", coordinate, self.names)

    def split(self, x: ArrayLike) -> tuple[Array, ...]:
        """Return one array for each coordinate of `x`, whose last axis must hold the states."""
        states = checks.reals("x", x)
        if states.shape[-1:] != (self.dim,):
            raise ValueError(f"x has shape {states.shape}, but its last axis must be {self!r:.80}.")
        return tuple(np.moveaxis(states, -1, 0))

    def wrap(self, x: ArrayLike) -> Array:
        """Return a copy of `x` with each angle within half a period of zero."""
        wrapped = np.array(x, dtype=np.float64)
        for axis, period in enumerate(self.periods):
            # A remainder would round −1e-17 to 0 and put the point on an invariant plane.
            if period and not within(angles := wrapped[..., axis], period / 2):
                angles -= period * np.rint(angles / period)
        return wrapped

    def difference(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return x − y, going the short way round each circle."""
        return self.wrap(np.subtract(x, y))

    def distance(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the distance between states, along the last axis."""
        gaps = self.difference(x, y)
        with np.errstate(all="ignore"):
            lengths = np.asarray(np.sqrt(np.einsum("...i,...i", gaps, gaps)))
        # Squares overflow and underflow where lengths do not.
        extreme = (lengths < 1e-150) | (lengths > 1e150)
        lengths[extreme] = np.hypot.reduce(gaps[extreme], axis=-1, initial=0)
        return lengths

    def __repr__(self) -> str:
        return f"Space({', '.join(map(repr, coordinates(self)))})"


def within(angles: Array, bound: float) -> bool:
    """Return whether all of `angles` are within ±`bound`, quickly if there is just one."""
    return bool(abs(angles.item()) <= bound if angles.size == 1 else (abs(angles) <= bound).all())


def coordinates(space: Space) -> list[str | Angle]:
    """Return the arguments that make `space`."""
    return [Angle(n, p) if p else n for n, p in zip(space.names, space.periods, strict=True)]


def euclidean(dim: int) -> Space:
    """Return ℝᵈ, for points that came without a space."""
    return Space(*(f"x{axis + 1}" for axis in range(dim)))


def axes(space: Space, chosen: str | int | Iterable[str | int]) -> list[int]:
    """Return the positions of one or several distinct coordinates."""
    names = [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else [*chosen]
    found = [space.index(name) for name in names]
    if not found or len(set(found)) < len(found):
        raise ValueError(f"Choose at least one coordinate, and none twice, not {names}.")
    return found


def usual_axes(space: Space) -> list[int]:
    """Return the coordinates to show by default: an angle and the next, else the first two."""
    first = next((axis for axis, period in enumerate(space.periods[:-1]) if period), 0)
    return [first, first + 1] if space.dim > 1 else [first]


def subspace(space: Space, chosen: Iterable[int]) -> Space:
    """Return the space of the coordinates at the `chosen` positions."""
    return Space(*(coordinates(space)[axis] for axis in chosen))


def as_states(space: Space, x: ArrayLike, name: str = "x") -> tuple[Array, bool]:
    """Return `x` with shape (n, d), and whether it was given as a single state."""
    states, dim = checks.reals(name, x), space.dim
    if states.ndim == 2 and states.shape[1] == dim:
        return states, False
    if states.ndim == 0 and dim == 1:
        return states.reshape(1, 1), True
    if states.shape == (dim,):
        return states[None], True
    hint = ""
    if states.ndim == 2 and len(states) == dim:
        hint = f" It looks transposed: pass {name}.T."
    elif states.ndim == 1 and dim == 1:
        hint = f" For several points on a line, pass {name}[:, None]."
    raise ValueError(
        f"{name} has shape {states.shape}, but states of {space!r:.80} have shape ({dim},), or "
        f"(n, {dim}) for n of them.{hint}"
    )
