"""Random models with roots, walls, levels and jumps, from weak noise to strong, against quadrature.

A number is one problem, in random units. To search further than the tests do, run this file with
the first number and the count, as in ``python tests/test_random_models.py 100 300``.
"""

import sys
import warnings

import attrs
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import rds
from examples import agrees, sde

POINTS = 100_001
STEP = 0.01


@attrs.frozen
class Units:
    """A model has X = offset + length · Y, and `clock` as its unit of time. Y may point down."""

    clock: float
    length: float
    offset: float

    def x(self, y):
        return self.offset + self.length * y

    def y(self, x):
        return (x[0] - self.offset) / self.length

    def cocycle(self, f, columns, wall=None, **more):
        """Return dY = f dt + Σ column dW, with a `wall` of that kind at 0."""
        end = {"low" if self.length > 0 else "high": self.offset}
        space = [rds.Interval("x", boundary=wall, **end) if wall else "x"]
        scales = more.pop("scales", [self.clock**-0.5] * len(columns))

        def diffusion(x):
            return [[self.length * s * g(self.y(x)) for s, g in zip(scales, columns, strict=True)]]

        model = sde(lambda x: [self.length / self.clock * f(self.y(x))], diffusion, space, **more)
        return model.discretize(STEP * self.clock)


def in_two(g, rng):
    """Return the noise g, at random as one column or as two with the same sum of squares."""
    return [g] if rng.random() < 0.5 else [lambda y: 0.6 * g(y), lambda y: -0.8 * g(y)]


def mean_time(f, g, start, level):
    """Return the mean time up to a `level`, by solving for its slope cell by cell."""
    y = np.linspace(start - 6 * g(start) - 0.1, level, POINTS)
    middle, width = (y[1:] + y[:-1]) / 2, y[1] - y[0]
    decays, slopes = np.exp(-2 * f(middle) / g(middle) ** 2 * width), [0.0]
    for decay, gain in zip(decays, (1 - decays) / f(middle), strict=True):
        slopes.append(slopes[-1] * decay + gain)
    times = cumulative_trapezoid(slopes, y, initial=0)
    return times[-1] - np.interp(start, y, times)


def a_level(rng):
    """Return a drift towards a level at 1, a noise, and the mean time from 0."""
    noise, drive, bend = 10 ** rng.uniform(-1.7, 0.1), rng.uniform(1.2, 3), rng.uniform(0, 0.4)
    f, g = (lambda y: drive - y), (lambda y: noise * (1 + bend * np.sin(2 * y)))
    return f, in_two(g, rng), mean_time(f, g, 0, 1)


def passage(rng, units, seed):
    f, columns, time = a_level(rng)
    conditions = [
        lambda x: units.y(x) > 1,
        lambda x: abs(units.y(x) - 1) < 1e-7,
        lambda x: 1 <= units.y(x) <= 1 + 1e-7,
    ]
    phi, until = units.cocycle(f, columns), conditions[rng.integers(3)]
    found = rds.first_passage(phi, units.x(0), until, time=100 * units.clock, paths=4000, seed=seed)
    return found, time * units.clock


def firing(rng, units, seed):
    f, columns, time = a_level(rng)
    phi = units.cocycle(f, columns, spike=rds.event(lambda _, x: (units.y(x) - 1, [units.x(0)])))
    found = rds.event_rate(phi, units.x(0), "spike", time=200 * units.clock, seed=seed)
    return found, 1 / (time * units.clock)


def reflection(rng, units, seed):
    """The density is exp(−2 ∫ (a + by)/s² dy), however thin that layer is."""
    a, b, noise = rng.uniform(-0.5, 3), rng.uniform(0.5, 2), 10 ** rng.uniform(-1.5, 0.1)
    y = np.linspace(0, 1, POINTS) ** 2 * 8
    potential = -(2 * a * y + b * y * y) / noise**2
    density = np.exp(potential - potential.max())
    phi = units.cocycle(lambda y: -a - b * y, in_two(lambda y: noise, rng), "reflect")
    found = rds.stationary_mean(phi, units.x(0), units.y, time=200 * units.clock, seed=seed)
    return found, np.trapezoid(y * density, y) / np.trapezoid(density, y)


def root(rng, units, seed):
    """dY = (a − Y) dt + sYᵖ dW. For p ≥ ½ the wall does not push, so the mean is a."""
    power, noise = rng.choice([0.25, 0.5, 0.5, 0.75]), 10 ** rng.uniform(-1, 0.1)
    mean = a = noise**2 * 10 ** rng.uniform(-1, 0.5)
    if power < 0.5:
        # In terms of u = √y, the density has no pole.
        u = np.linspace(0, 4, POINTS)
        potential = (4 * a * u - 4 * u**3 / 3) / noise**2
        density = np.exp(potential - potential.max())
        mean = np.trapezoid(u * u * density, u) / np.trapezoid(density, u)
    phi = units.cocycle(lambda y: a - y, in_two(lambda y: noise * y**power, rng), "reflect")
    found = rds.stationary_mean(phi, units.x(a), units.y, time=400 * units.clock, seed=seed)
    return found, mean


def extinction(rng, units, seed):
    """dY = (a + bY) dt + s√Y dW dies out before it reaches 1 as its scale function says."""
    noise, start = rng.uniform(0.5, 1.3), rng.uniform(0.2, 0.6)
    share, b = rng.choice([-0.5, 0, 0, 0.4, 0.8]), rng.uniform(-1, 1) * noise**2
    u = np.linspace(0, 1, POINTS)
    scale = cumulative_trapezoid(np.exp(-2 * b * u ** (1 / (1 - share)) / noise**2), u, initial=0)
    columns = in_two(lambda y: noise * np.sqrt(y), rng)
    phi = units.cocycle(lambda y: share * noise**2 / 2 + b * y, columns, "absorb")
    ends = [lambda x: units.y(x) <= 0, lambda x: units.y(x) > 1]
    found = rds.first_passage(phi, units.x(start), ends, time=200 * units.clock, seed=seed)
    return found.probability(0), 1 - np.interp(start ** (1 - share), u, scale) / scale[-1]


def catastrophes(rng, units, seed):
    """dY = (1 − Y) dt + sY dW − UY dN never reaches its wall, and has a closed second moment."""
    rate, largest, noise = 10 ** rng.uniform(-0.5, 1.3), rng.uniform(0.5, 0.95), rng.uniform(0, 0.4)
    base = rds.PoissonShift(rate / units.clock, rds.Uniform(0, largest)) * rds.WienerShift()
    columns, scales = [lambda y: -y, lambda y: noise * y], [1, units.clock**-0.5]
    phi = units.cocycle(lambda y: 1 - y, columns, "absorb", base=base, scales=scales)
    found = rds.stationary_mean(
        phi, units.x(1), lambda x: units.y(x) ** 2, time=200 * units.clock, seed=seed
    )
    mean = 1 / (1 + rate * largest / 2)
    return found, 2 * mean / (2 - noise**2 + rate * (largest - largest**2 / 3))


QUESTIONS = [passage, firing, reflection, root, extinction, catastrophes]


def solved(number):
    """Return the estimate and the true value for a problem."""
    rng = np.random.default_rng([17, number])
    length = rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 4)
    units = Units(10.0 ** rng.integers(-3, 4), length, rng.choice([0, 0, 30]) * length)
    return QUESTIONS[number % len(QUESTIONS)](rng, units, number)


@pytest.mark.parametrize(
    "number", [*range(12), *(pytest.param(n, marks=pytest.mark.slow) for n in range(12, 60))]
)
def test_a_random_model_has_its_value(number):
    found, truth = solved(number)
    agrees(found, truth, within=0.15 * abs(truth), errors=3)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for number in range(first, first + count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found, truth = solved(number)
        miss, name = (
            (found.value - truth) / found.error,
            QUESTIONS[number % len(QUESTIONS)].__name__,
        )
        doubts = [str(each.message)[:60] for each in caught]
        print(
            f"{number:4} {name:13} off by {miss:5.1f} errors of {found.error / truth:.1e}", *doubts
        )
