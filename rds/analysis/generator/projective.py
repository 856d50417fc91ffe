"""A linear SDE dv = A v dt + Σ Bₖ v dWₖ, as the motion of the direction of v.

If no subspace is invariant, every stationary law of the direction gives the top exponent. Any other
system is block triangular, and has the exponents of its diagonal blocks.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.domain import Domain, End, Kind
from rds.analysis.generator.mesh import Mesh
from rds.analysis.generator.processes import Growth, Local, Process
from rds.analysis.generator.survey import Setting

#: What is left of a matrix below this share of its size is rounding.
_ROUNDING = 1e-12
#: The first cells along each angle.
_CELLS = 6
#: The covariance is differentiated over this angle.
_ANGLE = 1e-5


class Linear(NamedTuple):
    """A and the Bₖ in each regime, as `matrices` of shape (regimes, 1 + columns, d, d)."""

    matrices: Array
    switching: Array

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.matrices.shape[-1])

    @property
    def traces(self) -> Array:
        """The mean rate at which a volume grows in each regime."""
        a, b = self.matrices[:, 0], self.matrices[:, 1:]
        return np.asarray(np.einsum("rii->r", a) - np.einsum("rkij,rkji->r", b, b) / 2)

    def adjoint(self) -> Self:
        """Return the system of the inverse transpose, whose exponents are the negatives."""
        a, b = self.matrices[:, :1], self.matrices[:, 1:]
        drift = (b @ b).sum(axis=1, keepdims=True) - a
        return self._replace(matrices=np.concatenate([drift, -b], axis=1).mT)

    def balanced(self) -> Self:
        """Return the same in units that make the coordinates alike."""
        from scipy import linalg

        a, b = abs(self.matrices[:, 0]).sum(axis=0), abs(self.matrices[:, 1:]).sum(axis=(0, 1))
        rate = max(abs(np.linalg.eigvals(a)).max(), abs(np.linalg.eigvals(b)).max() ** 2)
        sizes = (a + b * np.sqrt(rate)) * (1 - np.eye(self.dim))
        units = linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
        return self._replace(matrices=self.matrices * units / units[:, None])

    def blocks(self) -> Iterator[Self]:
        """Yield the diagonal blocks, in which no subspace is invariant."""
        own = self.balanced()
        if (basis := _invariant_basis(own.matrices.reshape(-1, self.dim, self.dim))) is None:
            yield own
            return
        for part in basis:
            yield from own._replace(matrices=part.T @ own.matrices @ part).blocks()


def _invariant_basis(matrices: Array) -> tuple[Array, Array] | None:
    """Return columns that span a subspace which all the `matrices` keep, and its complement."""
    dim, sizes = matrices.shape[-1], abs(matrices).max(axis=(1, 2), keepdims=True)
    matrices = matrices / np.where(sizes > 0, sizes, 1)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (3, len(matrices)))
    first, second, third = np.tensordot(weights, matrices, 1)
    # A line that they all keep is an eigenvector of any polynomial in them, as is a plane's normal.
    for own, generic in (
        (matrices, first + second @ third),
        (matrices.mT, (first + second @ third).T),
    ):
        for vector in np.linalg.eig(generic)[1].T if dim > 1 else ():
            if not vector.imag.any():
                basis = np.linalg.qr(vector.real[:, None], mode="complete")[0]
                if abs(basis[:, 1:].T @ own @ basis[:, 0]).max() < _ROUNDING:
                    return basis[:, :1], basis[:, 1:]
    return None


class Direction(Process):
    """The angle of v in a plane, or its polar angle and its azimuth in space."""

    def __init__(self, system: Linear) -> None:
        self._system, self.switching = system, system.switching

    def setting(self) -> Setting:
        """Return the setting of its questions."""
        ends = [(End(-np.pi / 2, Kind.SEAM), End(np.pi / 2, Kind.SEAM))]
        if self._system.dim == 3:
            poles = End(0, Kind.CLOSED), End(np.pi, Kind.CLOSED)
            ends = [poles, (End(-np.pi, Kind.SEAM), End(np.pi, Kind.SEAM))]
        mesh = Mesh.of([np.linspace(low.place, high.place, _CELLS + 1) for low, high in ends])
        start = np.ones(len(ends))
        return Setting(self, Domain(ends, start[None]), mesh, start, is_elliptic=True)

    def _motion(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the drift and the noise of ln ‖v‖ and of the angles, and a volume's weight."""
        sin, cos = np.sin(x[..., 0]), np.cos(x[..., 0])
        if self._system.dim == 2:
            frame = np.array([[cos, sin], [-sin, cos]])
        else:
            east, north = np.cos(x[..., 1]), np.sin(x[..., 1])
            frame = np.array(
                [
                    [sin * east, sin * north, cos],
                    [cos * east, cos * north, -sin],
                    [-north, east, 0 * sin],
                ]
            )
        moves = np.einsum(
            "ai...,rkij,j...->akr...", frame, self._system.matrices, frame[0], optimize=True
        )
        drift, noise = moves[:, 0].copy(), moves[:, 1:].copy()
        radial, first = noise[:2]
        drift[0] += np.sum(np.sum(noise[1:] ** 2, axis=0) - radial**2, axis=0) / 2
        drift[1:] -= np.sum(radial * noise[1:], axis=1)
        weight = np.ones_like(sin)
        if self._system.dim == 3:
            drift[1] += cos / sin * np.sum(noise[2] ** 2, axis=0) / 2
            drift[2] = (drift[2] - cos / sin * np.sum(first * noise[2], axis=0)) / sin
            noise[2], weight = noise[2] / sin, sin
        covariance = np.einsum("ak...,bk...->...ab", noise, noise)
        return (
            np.moveaxis(drift, 0, -1) * weight[..., None],
            covariance * weight[..., None, None],
            weight,
        )

    def at(self, x: Array) -> Local:
        drift, covariance, weight = self._motion(x)
        return Local(drift[..., 1:], covariance[..., 1:, 1:], weight)

    def divergence(self, x: Array) -> Array:
        steps = enumerate(_ANGLE * np.eye(x.shape[-1]))
        changes = (
            (self.at(x + s).covariance - self.at(x - s).covariance)[..., a] for a, s in steps
        )
        return np.asarray(sum(changes) / (2 * _ANGLE))

    def growth(self, x: Array) -> Growth:
        drift, covariance, _ = self._motion(x)
        return Growth(drift[..., 0], covariance[..., 0, 0], covariance[..., 0, 1:])
