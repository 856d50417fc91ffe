"""The single mode's exponent λ₀ without sampling.

The block's (η, η′) and the direction ψ of the pendulum's perturbation have a generator L, and λ₀
is the constant for which Lχ = λ₀ − Q can be solved. χ is expanded in Hermite polynomials of the
block's state, of total degree up to N, times cos 2kψ and sin 2kψ for k up to K. The matrix is
block tridiagonal in the degree, so the degrees are eliminated from the top down.

ψ is taken as the angle of (β, (β′ + ζ₂β)/s). That leaves λ₀ unchanged, and a scale s near the
typical frequency makes χ smoother.
"""

import math
from typing import NamedTuple

import numpy as np

import rds

#: The pairs (N, K) that are tried in turn. The last takes a few seconds.
BASES = ((6, 8), (9, 10), (12, 12), (16, 14), (20, 16), (25, 17), (30, 18), (36, 19))
#: The values oscillate as they converge, so two that agree may do so by chance.
_VALUES_TO_AGREE = 3


class SingleMode(NamedTuple):
    """The parameters that λ₀ depends on. A negative `kappa2` is the inverted pendulum."""

    sigma: float
    kappa1: float
    kappa2: float
    zeta1: float
    zeta2: float


def exponent(mode: SingleMode, tolerance: float) -> tuple[float, float, tuple[int, int]]:
    """Return λ₀, an estimate of its error, and the basis at which that fell below `tolerance`."""
    if mode.sigma == 0:
        return math.sqrt(max(mode.zeta2**2 - mode.kappa2, 0)) - mode.zeta2, 0.0, (0, 0)
    values: list[float] = []
    for basis in BASES:
        values.append(galerkin(mode, *basis))
        latest = values[-_VALUES_TO_AGREE:]
        error = float(np.ptp(latest)) if len(latest) == _VALUES_TO_AGREE else math.inf
        if error <= tolerance:
            break
    return values[-1], error, basis


def galerkin(mode: SingleMode, degrees: int, harmonics: int) -> float:
    """Return λ₀ in one basis."""
    from scipy import sparse

    sigma, kappa1, kappa2, zeta1, zeta2 = mode
    stiffness = kappa2 - zeta2**2
    # With p and q the standardised η and η′, the block adds pull·(p, q) to the stiffness.
    pull = sigma * math.sqrt(kappa1 / (4 * zeta1)), sigma * math.sqrt(zeta1)
    scale = 1.25 * (stiffness**2 + pull[0] ** 2 + pull[1] ** 2) ** 0.25
    kick = sigma / scale

    psi = np.linspace(0, np.pi, 4 * harmonics + 8, endpoint=False)
    cos, sin = np.cos(psi), np.sin(psi)
    basis, slope, bend = _harmonics(psi, harmonics)
    project = basis.T / len(psi)
    turning = -scale * sin**2 - stiffness / scale * cos**2 - kick**2 * sin * cos**3
    alone = project @ (turning[:, None] * slope + (kick**2 / 2 * cos**4)[:, None] * bend)
    twist = sparse.csr_array(project @ ((cos**2)[:, None] * slope))
    growth = (scale - stiffness / scale) * sin * cos + kick**2 / 2 * cos**2 * np.cos(2 * psi)

    def ladders(degree: int) -> tuple[rds.Array, rds.Array]:
        """Return ∂/∂p and ∂/∂q from `degree` to the one below, indexed by the degree in q."""
        roots = np.sqrt(np.arange(degree + 1))
        return np.diag(roots[::-1])[:-1], np.diag(roots)[1:]

    def diagonal(degree: int) -> rds.Array:
        p, q = ladders(degree)
        block = math.sqrt(kappa1) * (q.T @ p - p.T @ q) - 2 * zeta1 * q.T @ q
        return np.asarray(np.kron(block, np.eye(len(alone))) + np.kron(np.eye(degree + 1), alone))

    schur = diagonal(degrees)
    for degree in range(degrees, 0, -1):
        p, q = ladders(degree)
        force = -(pull[0] * p + pull[1] * q) / scale
        # One W drives both η′ and ψ, which gives the mixed derivative.
        down = sparse.kron(force + 2 * math.sqrt(zeta1) * kick * q, twist, format="csr")
        up = sparse.kron(force.T, twist).toarray()
        if degree == 1:
            up = np.column_stack([up, np.kron(force[0], project @ (sin * cos))])
        passed = down @ np.linalg.solve(schur, up)
        schur = diagonal(degree - 1) - passed[:, : down.shape[0]]
    # L kills constants, so that column is free to hold the unknown λ₀.
    schur[:, 0] = -np.eye(len(schur))[0]
    return float(np.linalg.solve(schur, passed[:, -1] - project @ growth)[0]) - zeta2


def _harmonics(psi: rds.Array, count: int) -> tuple[rds.Array, rds.Array, rds.Array]:
    """Return the orthonormal functions of period π at `psi`, and their first two derivatives."""
    rates = 2.0 * ((np.arange(2 * count + 1) + 1) // 2)
    phases = np.outer(psi, rates) - np.pi / 2 * (np.arange(2 * count + 1) % 2)
    sizes = np.where(rates, math.sqrt(2), 1)
    return (
        sizes * np.cos(phases),
        -sizes * rates * np.sin(phases),
        -sizes * rates**2 * np.cos(phases),
    )
