"""The block and pendulum as a first-order SDE."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

import rds
from rds.models.autoparametric import coordinates, geometry, single_mode
from rds.models.autoparametric.additive import AdditiveAutoparametric
from rds.models.autoparametric.parameters import Parameters
from rds.models.autoparametric.scheme import SemiImplicit
from rds.models.formulas import has_equations_of


@attrs.frozen
class Autoparametric(Parameters):
    r"""A block on a spring, shaken by white noise, with a pendulum hanging from it.

    .. math::

        \ddot\ell + 2\zeta_1\dot\ell + \kappa_1\ell
            - \gamma(\ddot\vartheta\sin\vartheta + \dot\vartheta^2\cos\vartheta) &= \sigma\dot W \\
        \ddot\vartheta + 2\zeta_2\dot\vartheta + (\kappa_2 - \ddot\ell)\sin\vartheta &= 0

    ℓ is the block's displacement downwards, and ϑ the pendulum's angle. The state is (v₁, v₂, u₁,
    u₂) = (ℓ, ℓ′, ϑ, ϑ′). Itô's and Stratonovich's readings coincide. Under weak noise the block
    moves and the pendulum hangs still, which is called the *single mode*. Above `critical_sigma`
    that is unstable, and the pendulum swings.

    The defaults and the notation are those of the paper below. `discretize` uses its semi-implicit
    scheme φ̄, which works in other variables, and returns it in the physical ones: 𝒥 ∘ φ̄ ∘ 𝒥⁻¹.

    Parameters
    ----------
    sigma
        The strength σ of the noise, at least 0.
    gamma
        The bob's share γ of the total mass, in (0, 1).
    kappa1, kappa2
        The squared natural frequencies of the block and of the pendulum, both positive.
    zeta1, zeta2
        Their damping. The block's is positive, and the pendulum's at least 0.

    See Also
    --------
    rds.MechanicalSDE : For variants of this system, with other forces.

    References
    ----------
    Chen, Hong and Wang, *Random attractors and almost-sure stability under discretization of a
    stochastic autoparametric system*.

    Examples
    --------
    Without noise a small swing dies out at the rate ζ₂ = 0.1. Weak noise slows that down. The
    scheme's exponent agrees with the formula for weak noise:

    >>> import rds
    >>> round(rds.models.Autoparametric(sigma=0).single_mode_exponent().value, 3)
    -0.1
    >>> model = rds.models.Autoparametric(sigma=0.1)
    >>> sampled = model.discrete_exponent(0.002, time=100, paths=16)
    >>> round(sampled.value, 2), round(model.small_noise_exponent(), 2)
    (-0.09, -0.09)
    """

    space = coordinates.PHYSICAL
    default_scheme = SemiImplicit()

    def drift(self, x: rds.Array) -> ArrayLike:
        v1, v2, u1, u2 = x
        s = np.sin(u1)
        mass = 1 - self.gamma * np.sin(u1) ** 2
        force = -2 * self.zeta1 * v2 - self.kappa1 * v1 + self.gamma * u2**2 * np.cos(u1)
        torque = -2 * self.zeta2 * u2 - self.kappa2 * s
        return [v2, (force + self.gamma * s * torque) / mass, u2, (torque + s * force) / mass]

    def diffusion(self, x: rds.Array) -> ArrayLike:
        s = np.sin(x[2])
        kick = self.sigma / (1 - self.gamma * s**2)
        return [[0], [kick], [0], [kick * s]]

    # The chain of conjugacies.

    @property
    def T(self) -> rds.Conjugacy:
        """𝒯, from the physical variables to those of `additive`."""
        return self._map(coordinates.T)

    @property
    def J(self) -> rds.Conjugacy:
        """𝒥, from the scheme's barred variables to the physical ones."""
        return self._map(coordinates.J)

    @property
    def J_tilde(self) -> rds.Conjugacy:
        """𝒥̃ = 𝒯 ∘ 𝒥, from the scheme's barred variables to those of `additive`."""
        return self._map(coordinates.JTilde)

    def additive(self) -> rds.ItoSDE:
        """Return the same system in positions and momenta, in which the noise is additive.

        Returns
        -------
        ItoSDE
            The equation for (v, x, u, y), the variables that the map `T` leads to.
        """
        return AdditiveAutoparametric(**self._papers_parameters())

    def ou_conjugacy(self, alpha: float = 1.0) -> rds.Conjugacy:
        """Return x ↦ 𝒯x − (0, σz(ω), 0, 0), which turns `flow` into that of `random_ode`.

        Parameters
        ----------
        alpha
            The rate of relaxation of z, which is the `StationaryOU` variable.

        Returns
        -------
        Conjugacy
            The map from the physical variables to those of `random_ode`.
        """
        return self.additive().ou_conjugacy(alpha) @ self.T

    def random_ode(self, alpha: float = 1.0) -> rds.RandomODE:
        """Return the system without white noise that `ou_conjugacy` leads to.

        Parameters
        ----------
        alpha
            The rate of relaxation of the `StationaryOU` variable.

        Returns
        -------
        RandomODE
            The equation whose flow is the paper's φ̃.
        """
        return self.additive().random_ode(alpha)

    def flow(
        self,
        step: float | None = None,
        scheme: str | rds.Scheme | None = None,
        alpha: float = 1.0,
        *,
        backend: str | None = None,
        dtype: DTypeLike = np.float64,
    ) -> rds.Cocycle:
        """Return the cocycle in continuous time, built as in the paper from the random ODE.

        It is φ(t, ω, x) = 𝒯⁻¹(φ̃(t, ω, 𝒯x − z(ω)) + z(θₜω)), where φ̃ is the flow of `random_ode`.

        Parameters
        ----------
        step
            The step at which the equation is solved, by default 10⁻⁴.
        scheme
            If one is given, it solves the original SDE directly instead.
        alpha
            The rate of relaxation of z. Within its ``error``, the cocycle does not depend on it.
        backend, dtype
            As for `discretize`.

        Returns
        -------
        Cocycle
            It is in the physical variables, and takes any real time t ≥ 0.
        """
        if scheme is not None:
            return super().flow(step, scheme, backend=backend, dtype=dtype)
        inner = self.random_ode(alpha).flow(**_chosen(backend, dtype))
        phi = self.ou_conjugacy(alpha).inverted().conjugate(inner)
        return phi if step is None else phi.with_step(step)

    def discretize_barred(
        self, dt: float, *, backend: str | None = None, dtype: DTypeLike = np.float64
    ) -> rds.Cocycle:
        """Return the paper's scheme in its own variables, φ̄ = 𝒥⁻¹ ∘ φ ∘ 𝒥.

        Parameters
        ----------
        dt, backend, dtype
            As for `discretize`.

        Returns
        -------
        Cocycle
            It is in the barred variables, in which the kinetic energy is a sum of squares.
        """
        physical = self.discretize(dt, SemiImplicit(), **_chosen(backend, dtype))
        return self.J.inverted().conjugate(physical)

    def discretize_tilde(
        self,
        dt: float,
        alpha: float = 1.0,
        *,
        backend: str | None = None,
        dtype: DTypeLike = np.float64,
    ) -> rds.Cocycle:
        """Return the discrete counterpart of φ̃: the scheme seen through x ↦ 𝒥̃x − z(ω).

        Parameters
        ----------
        dt, backend, dtype
            As for `discretize`.
        alpha
            The rate of relaxation of z, which is the `StationaryOU` variable.

        Returns
        -------
        Cocycle
            It is in the variables of `random_ode`.
        """
        h = self.additive().ou_conjugacy(alpha) @ self.J_tilde
        return h.conjugate(self.discretize_barred(dt, **_chosen(backend, dtype)))

    # Energies, planes and positions.

    def energy(self, x: ArrayLike, delta: float = 0.0) -> rds.Array:
        """Return the paper's Lyapunov function E: the mechanical energy plus δ·v·x.

        Parameters
        ----------
        x
            States (v, x, u, y) of `random_ode` or of `additive`, and not physical ones, of shape
            (..., 4).
        delta
            The weight δ of the cross term, with 0 ≤ δ < √κ₁.

        Returns
        -------
        ndarray
            E at each state.
        """
        self._check_equations()
        return geometry.energy(self, x, delta, gravity=True)

    def discrete_energy(self, x: ArrayLike, delta: float = 0.0) -> rds.Array:
        """Return the paper's E^τ, which is `energy` without the potential of the bob's weight.

        Parameters
        ----------
        x
            States of `discretize_tilde`, of shape (..., 4).
        delta
            The weight δ of the cross term, with 0 ≤ δ < √κ₁.

        Returns
        -------
        ndarray
            E^τ at each state.
        """
        self._check_equations()
        return geometry.energy(self, x, delta, gravity=False)

    def plane(self, *, inverted: bool = False) -> geometry.InvariantPlane:
        """Return the plane of the single mode, in which the pendulum is at rest.

        Parameters
        ----------
        inverted
            False for the paper's 𝒩₀, where the pendulum hangs. True for 𝒩_π, where it is upright.

        Returns
        -------
        InvariantPlane
            The plane, with the Gaussian distribution that is stationary on it.
        """
        self._check_equations()
        variance = self.sigma**2 / (4 * self.zeta1)
        angle = np.pi if inverted else 0.0
        return geometry.InvariantPlane(angle, variance / self.kappa1, variance)

    def positions(self, x: ArrayLike) -> tuple[rds.Array, rds.Array]:
        """Return where the block and the bob are, for drawing them.

        Parameters
        ----------
        x
            Physical states, of shape (..., 4).

        Returns
        -------
        block, bob : ndarray
            The (horizontal, upward) position of each, in rod lengths, of shape (..., 2).
        """
        return geometry.positions(x)

    # Stability of the single mode.

    def single_mode_exponent(
        self, tolerance: float = 1e-5, *, inverted: bool = False
    ) -> rds.Estimate:
        """Return λ₀, the rate at which a small swing of the pendulum grows in the single mode.

        The single mode is stable if λ₀ < 0. It is found by a spectral method, with no sampling.

        Parameters
        ----------
        tolerance
            The basis grows until the value changes by no more than this.
        inverted
            Whether the pendulum is upright, on 𝒩_π, and not hanging, on 𝒩₀.

        Returns
        -------
        Estimate
            λ₀, whose ``stderr`` is the change as the basis grows.

        Warns
        -----
        AccuracyWarning
            If that change stays above `tolerance`. ``provenance["converged"]`` is then False.
        """
        return single_mode.exact_exponent(self._papers_parameters(), tolerance, inverted)

    def discrete_exponent(
        self,
        dt: float,
        *,
        method: str = "growth",
        time: float = 1000,
        paths: int = 64,
        seed: int = 0,
        whole_error: bool = True,
    ) -> rds.Estimate:
        """Return λ^τ, the counterpart of λ₀ for the paper's linearised scheme, by sampling.

        Parameters
        ----------
        dt
            The step τ.
        method
            ``"growth"`` takes the growth rate of the perturbation's norm, and ``"average"`` the
            Furstenberg–Khasminskii mean of the paper's Q. They differ by O(dt).
        time
            How long each path is measured, after a transient of a tenth of that.
        paths
            The number of independent noise paths, at least 2.
        seed
            The seed of the noise.
        whole_error
            Whether the ``error`` includes how far λ^τ is from λ₀, by a run at twice the step.

        Returns
        -------
        Estimate
            λ^τ with its errors.
        """
        linearised = single_mode.Linearised(**self._papers_parameters())
        return single_mode.sampled_exponent(linearised, dt, method, time, paths, seed, whole_error)

    def critical_sigma(self, tolerance: float = 1e-5) -> float:
        """Return the strength of noise above which the single mode is unstable.

        Parameters
        ----------
        tolerance
            The error that is allowed in λ₀ there, as in `single_mode_exponent`.

        Returns
        -------
        float
            The σ at which λ₀ changes sign, whatever this model's own σ.

        Raises
        ------
        ValueError
            If the single mode is still stable at σ = 10⁴.
        """
        return single_mode.critical_sigma(self._papers_parameters(), tolerance)

    def small_noise_exponent(self, *, small_damping: bool = False) -> float:
        """Return λ₀ ≈ −ζ₂ + 2σ²d / ((κ₁ − 4d)² + 16ζ₁²d), which is right up to O(σ⁴).

        Here d = κ₂ − ζ₂². The paper misprints 4d as 2√d in this formula.

        Parameters
        ----------
        small_damping
            Whether to take d = κ₂ instead, which holds if ζ₂ is as small as σ².

        Returns
        -------
        float
            The approximation of `single_mode_exponent` for weak noise.

        Raises
        ------
        ValueError
            If d is not positive.
        """
        self._check_equations()
        d = self.kappa2 if small_damping else self.kappa2 - self.zeta2**2
        if d <= 0:
            raise ValueError("This needs zeta2² < kappa2. Use single_mode_exponent() instead.")
        resonance = (self.kappa1 - 4 * d) ** 2 + 16 * self.zeta1**2 * d
        return -self.zeta2 + 2 * self.sigma**2 * d / resonance

    def _map(self, kind: type[rds.Conjugacy]) -> rds.Conjugacy:
        return coordinates.shared(kind, float(self.gamma))

    def _papers_parameters(self) -> dict[str, float]:
        """Return the parameters, for formulas that hold for the paper's equations alone."""
        self._check_equations()
        return {field.name: getattr(self, field.name) for field in attrs.fields(Parameters)}

    def _check_equations(self) -> None:
        if not has_equations_of(Autoparametric, self):
            raise ValueError(
                f"{type(self).__name__} changes the equations, or has resets, walls or another "
                "noise, so the paper's formulas do not apply. Pass scheme='heun' to discretize() "
                "or flow(), and use the general analyses, such as rds.lyapunov_spectrum(..., "
                "across=['u1', 'u2'])."
            )


def _chosen(backend: str | None, dtype: DTypeLike = np.float64) -> dict[str, Any]:
    """Return the options that were given, and no others, since an override may not take them."""
    options: dict[str, Any] = {} if backend is None else {"backend": backend}
    return options if dtype is np.float64 else {**options, "dtype": dtype}
