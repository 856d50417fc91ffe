"""Mechanical systems, which are written in second order."""

import abc
import math
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.introspection import TIME_NAMES, arguments_of
from rds._support.labels import rows_by_name
from rds._support.parameters import is_sparse
from rds.compiler.tracing.arrays import TracedArray, traced
from rds.compiler.tracing.methods import dense, place_of_function
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.reductions import operand
from rds.compiler.tracing.whole.sparse import SparseArray
from rds.systems.model import check_arguments
from rds.systems.sde import StratonovichSDE, has_values
from rds.theory.coordinates import Angle, Block
from rds.theory.space import Space

#: The methods of a mechanical model, with the arguments that each gets by position.
_LEADING = {"mass": ["q"], "force": ["q", "v"], "noise": ["q"]}


class MechanicalSDE(StratonovichSDE):
    r"""The base class of mechanical systems under random forces, written in second order.

    .. math:: M(q)\,\ddot q = F(q, \dot q) + G(q)\,\dot W

    Here q is the positions, M the mass matrix, F the force, and G the strength of the random
    forces. The first-order form is found for you, and Itô's and Stratonovich's readings of it
    coincide. The state is all the positions and then all the velocities, which have the same names
    with ``_dot``.

    A subclass must define `configuration`, the `Space` of the positions, and ``force(self, q, v)``.
    It may define ``mass(self, q)``, which is 1 by default, and ``noise(self, q)``, without which
    there is none. These are written like a drift. Each may also take the time `t`, and the values
    of a `base` in an argument named `z`. Do not define `space`, `drift` or `diffusion`. All else is
    as for an `ItoSDE`.

    See Also
    --------
    rds.ItoSDE : Models in first order, and the methods that make a cocycle.
    rds.event : For impacts, since the positions cannot have walls.
    rds.models.Autoparametric : The block and pendulum, ready-made.

    Examples
    --------
    A mass of 4 on a spring of stiffness 1 has the period 4π. After half of it, q = 1 has become −1:

    >>> import numpy as np, rds
    >>> class Spring(rds.MechanicalSDE):
    ...     configuration = rds.Space("q")
    ...
    ...     def mass(self, q):
    ...         return 4
    ...
    ...     def force(self, q, v):
    ...         return -q
    >>> phi = Spring().flow(0.001)
    >>> print(phi(2 * np.pi, phi.base.sample(), [1, 0])[0].round(4))
    -1.0

    The block and pendulum of Chen, Hong and Wang, with a random force on the block:

    >>> class BlockAndPendulum(rds.MechanicalSDE):
    ...     configuration = rds.Space("l", rds.Angle("theta"))
    ...
    ...     def mass(self, q):
    ...         return [[1, -0.8 * np.sin(q[1])], [-np.sin(q[1]), 1]]
    ...
    ...     def force(self, q, v):
    ...         block = -(0.5**0.5) * v[0] - 2 * q[0] + 0.8 * v[1] ** 2 * np.cos(q[1])
    ...         return [block, -0.2 * v[1] - 0.5 * np.sin(q[1])]
    ...
    ...     def noise(self, q):
    ...         return [[2], [0]]
    >>> BlockAndPendulum().space
    Space('l', Angle('theta'), 'l_dot', 'theta_dot')
    """

    @property
    @abc.abstractmethod
    def configuration(self) -> Space:
        """The space of the positions q. A class attribute will do."""

    if TYPE_CHECKING:
        # Each may or may not take the time, which no one signature can say.
        mass: Any
        force: Any
        noise: Any
    else:

        def mass(self, q):
            """Return M(q): a matrix, or a mass for each position, or one for all. By default 1."""
            return 1.0

        @abc.abstractmethod
        def force(self, q, v):
            """Return F(q, q′), an entry for each position. A time `t` may follow."""

        def noise(self, q):
            """Return G(q): a row for each position, a column for each Wiener process."""
            return []

    @property
    def space(self) -> Space:
        """The positions, and then the velocities."""
        if not isinstance(positions := self.configuration, Space):
            raise TypeError(
                f"{type(self).__name__} needs a configuration such as rds.Space('x', 'y'), not "
                f"{positions!r:.80}."
            )
        if positions.walls is not None:
            raise ValueError(
                f"{type(self).__name__} has walls in its configuration {positions!r:.200}. A wall "
                "would stop the position and leave the velocity as it was. Use a plain name, and "
                "write the impact as an @rds.event whose reset reverses the velocity."
            )
        parts = positions.layout.parts.items()
        pairs = zip(positions.names, positions.periods, strict=True)
        velocities = [
            Block(f"{name}_dot", shape) if shape else f"{name}_dot" for name, (_, shape) in parts
        ]
        return Space(
            *(Angle(name, period) if period else name for name, period in pairs), *velocities
        )

    def drift(self, x: Array, t: float = 0.0, z: Array | None = None) -> Array:
        """Return (q′, M⁻¹F)."""
        q, v = x[: len(x) // 2], x[len(x) // 2 :]
        force = _result(self, "force", q, v, t=t, z=z)
        if math.prod(force.shape) != len(q):
            raise ValueError(
                f"`force` returned shape {force.shape}. Return a flat list of {len(q)} entries, "
                f"one for each position.{place_of_function(self.force)}"
            )
        acceleration = _over_mass(force.reshape(len(q), 1), self._checked_mass(q, t, z))
        return np.concatenate([v, acceleration[:, 0]])

    def diffusion(self, x: Array, t: float = 0.0, z: Array | None = None) -> Values:
        """Return (0, M⁻¹G)."""
        q = x[: len(x) // 2]
        noise = _result(self, "noise", q, t=t, z=z)
        if not math.prod(noise.shape):
            return []
        if len(q) == 1 == math.prod(noise.shape):
            noise = noise.reshape(1, 1)
        if noise.ndim != 2 or noise.shape[0] != len(q):
            raise ValueError(
                f"`noise` returned shape {noise.shape}. It needs {len(q)} rows, one for each "
                "position, and a column for each Wiener process: [[sigma], [0]], for example."
                f"{place_of_function(self.noise)}"
            )
        return _below_zeros(_over_mass(noise, self._checked_mass(q, t, z)))

    def _check_arguments(self) -> None:
        values = has_values(self)
        for method, leading in _LEADING.items():
            check_arguments(self, method, leading, has_values=values, by_keyword=True)
        declared = [each.name for name in _LEADING for each in arguments_of(getattr(self, name))]
        if values and "z" not in declared:
            raise ValueError(
                f"The base of {type(self).__name__} has values, but no method has an argument "
                "named z for them. Write force(self, q, v, z), where z has an entry for each."
            )
        super()._check_arguments()

    def _checked_mass(self, q: Array, t: float, z: Array | None) -> Values:
        mass, size = _result(self, "mass", q, t=t, z=z), len(q)
        if mass.shape not in ((), (size,), (size, size)):
            raise ValueError(
                f"`mass` returned shape {mass.shape}. Return a {size} × {size} matrix, a mass for "
                f"each position, or one number.{place_of_function(self.mass)}"
            )
        return mass


def _result(
    model: MechanicalSDE, name: str, q: Array, *others: Array, t: float, z: Array | None
) -> Values:
    """Return what a method gives, as one array of the same kind as `q`."""
    method = getattr(model, name)
    args: list[object] = [q.copy(), *others]
    keywords = {}
    offered = dict.fromkeys(TIME_NAMES, t) | ({} if z is None else {"z": z})
    for each in arguments_of(method)[len(args) :]:
        if each.kind is each.POSITIONAL_ONLY:
            args.append(offered.get(each.name, each.default))
        elif each.name in offered:
            keywords[each.name] = offered[each.name]
    result = rows_by_name(
        lambda: model.configuration.layout,
        method(*args, **keywords),
        name,
        axes=2 if name == "mass" else 1,
    )
    return traced(dense(result)) if isinstance(q, TracedArray) else operand(result)


def _over_mass(columns: Values, mass: Values) -> Values:
    """Return M⁻¹ times each of the `columns`."""
    if mass.ndim == 2:
        return np.linalg.solve(dense(mass), dense(columns))
    inverse = (1 / mass).reshape(-1, 1) if mass.ndim else 1 / mass[()]
    if is_sparse(columns) and isinstance(inverse, float | np.ndarray):
        from scipy import sparse

        return sparse.csr_array(columns.multiply(inverse))
    return columns * inverse


def _below_zeros(matrix: Values) -> Values:
    """Return a `matrix` of any kind, with as many rows of zeros above it."""
    if is_sparse(matrix):
        from scipy import sparse

        return sparse.vstack([sparse.csr_array(matrix.shape), matrix])
    if isinstance(matrix, SparseArray):
        height, width = matrix.shape
        return attrs.evolve(matrix, rows=matrix.rows + height, shape=(2 * height, width))
    return np.concatenate([np.zeros(matrix.shape), matrix])
