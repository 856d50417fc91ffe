"""Models and helpers that several test files share."""

import functools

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


def agrees(found, truth, *, within, errors=4, by="error", truth_error=0.0, bias=0.0):
    """Assert that `found` is so many of its `errors` from `truth`, and that its error is small.

    `found` is a result, whose error is the field `by`, or a pair of a value and its error. Make the
    bound `within` two or three times the usual error, so that another seed passes and an error
    that is ten times too wide does not. The truth may have a `truth_error`, and be off by a `bias`.
    """
    value, error = found if isinstance(found, tuple) else (found.value, getattr(found, by))
    assert np.all(error <= within), f"The error {error} is not within {within}."
    allowed = errors * np.hypot(error, truth_error) + bias
    assert np.all(np.abs(value - np.asarray(truth)) <= allowed), (found, truth)


def has_mean(samples, mean, *, within):
    """Assert that the mean of independent `samples`, with its standard error, `agrees`."""
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    agrees((samples.mean(axis=0), error), mean, within=within)


class Rotation(rds.MetricDynamicalSystem):
    """An irrational rotation of the circle: noise that is no noise at all."""

    def draw(self, seed, index):
        return np.random.default_rng([seed, index]).random()

    def translate(self, t, omega):
        return (omega + t * (5**0.5 - 1) / 2) % 1


def random_map(step, space="x"):
    """Return the compiled cocycle of x ↦ step(x, draw), for a normal draw."""
    members = {"space": rds.Space(*space), "noise": rds.Normal()}
    members["step"] = lambda _, x, w: step(x, w)
    return type("Map", (rds.RandomMap,), members)().cocycle()


def plain_map(step, slope=None):
    """Return the plain cocycle of x ↦ step(x, draw), with a `linearize` if given the slope."""

    def run(t, omega, x):
        product = np.ones_like(x)
        for draw in omega(np.arange(round(t))):
            x, product = step(x, draw), product * (slope(x) if slope else 1)
        return x, product[:, :, None]

    members = {"base": rds.BernoulliShift(rds.Normal()), "space": rds.Space("x"), "dt": 1.0}
    members["evolve"] = lambda _, *arguments: run(*arguments)[0]
    if slope:
        members["linearize"] = lambda _, *arguments: run(*arguments)[1]
    return type("Plain", (rds.Cocycle,), members)()


@functools.cache
def well_eigenproblem():
    """Return the rate at which dX = (X − X³) dt + dW leaves |X| < 1, and two means of f′.

    They are under the quasi-stationary law and under the quasi-ergodic one.
    """
    x, h = np.linspace(-1, 1, 201, retstep=True)
    x = x[1:-1]
    up, down = 0.5 / h**2 + (x - x**3) / (2 * h), 0.5 / h**2 - (x - x**3) / (2 * h)
    values, vectors = np.linalg.eig(
        np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.eye(199) / h**2
    )
    top = np.argmax(values.real)
    right, left = vectors[:, top].real, np.linalg.inv(vectors)[top].real
    slope = 1 - 3 * x**2
    return -values[top].real, left @ slope / left.sum(), (left * right) @ slope / (left @ right)
