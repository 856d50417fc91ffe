"""Models and helpers that several test files share."""

import attrs
import numpy as np

import rds


@attrs.frozen
class Duffing(rds.ItoSDE):
    damping: float = 0.25
    sigma: float = 0.5

    space = rds.Space("q", "p")

    def drift(self, x):
        q, p = x
        return [p, q - q**3 - self.damping * p]

    def diffusion(self, x):
        return [[0], [self.sigma]]


def sde(drift, diffusion=lambda x: [], space=("x",), kind=rds.ItoSDE, **more):
    """Return a model without parameters, from two functions of the state and `more` members."""
    methods = {"drift": lambda _, x: drift(x), "diffusion": lambda _, x: diffusion(x)}
    return type("Example", (kind,), {"space": rds.Space(*space), **methods, **more})()


class ExactGrowth(rds.Cocycle):
    """The solution of dXᵢ = aᵢXᵢ dt + sXᵢ ∘ dW, as a plain NumPy cocycle."""

    base = rds.WienerShift(1)
    space = rds.Space("x", "y")
    rates, strength = np.array([0.3, -0.8]), 0.5

    def evolve(self, t, omega, x):
        return x * np.exp(self.rates * t + self.strength * omega(t))


class Shear(rds.Conjugacy):
    """A change of the plane's coordinates that depends on the noise's recent past."""

    def forward(self, omega, x):
        x = np.asarray(x, dtype=float)
        return np.stack([x[..., 0], 2 * x[..., 1] + np.sin(x[..., 0] + omega(-1.0)[0])], axis=-1)

    def inverse(self, omega, y):
        y = np.asarray(y, dtype=float)
        return np.stack([y[..., 0], (y[..., 1] - np.sin(y[..., 0] + omega(-1.0)[0])) / 2], axis=-1)


def increments(omega, dt, steps):
    return np.diff(omega(np.arange(steps + 1) * dt), axis=0)


def agrees(estimate, value, error=0.0, bias=0.0):
    """Assert agreement to four times the combined error, plus the step's bias."""
    allowed = 4 * np.hypot(estimate.stderr, error) + bias
    assert np.all(np.abs(estimate.value - np.asarray(value)) <= allowed), (estimate, value)


def holds(estimate, value, within):
    """Assert that `value` is within three whole errors, and that the error is `within` a bound."""
    assert np.all(estimate.error <= within), (estimate, within)
    assert np.all(np.abs(estimate.value - np.asarray(value)) <= 3 * estimate.error), (
        estimate,
        value,
    )


def has_mean(samples, mean):
    """Assert that independent samples have a mean, to four standard errors."""
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - mean) <= 4 * error), (samples.mean(axis=0), mean)


class Rotation(rds.MetricDynamicalSystem):
    """An irrational rotation of the circle: noise that is no noise at all."""

    def draw(self, seed, index):
        return np.random.default_rng([seed, index]).random()

    def translate(self, t, omega):
        return (omega + t * (5**0.5 - 1) / 2) % 1
