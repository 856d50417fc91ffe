"""Random problems with known answers, in random units, for analyses that get the model alone.

``python tests/calibration --fresh N`` scores N of them. Every number gives another problem, so
after a miss has led to a change, go on with numbers that have not been used.
"""

import attrs
import numpy as np
from calibration.problem import Problem
from scipy import integrate, linalg

import rds


@attrs.frozen
class Units:
    """A model has the coordinates `lengths` × y and the time `clock` × s, where y(s) is natural."""

    clock: float
    lengths: np.ndarray

    @classmethod
    def drawn(cls, rng, dim):
        return cls(10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-4, 4, dim))

    def model(self, drift, diffusion=None, *, kind=rds.ItoSDE, space=None, jumps=False, **members):
        """Return the model of a natural drift(y, s, z) and diffusion(y)."""
        clock, lengths = self.clock, self.lengths
        members["space"] = space or rds.Space(*(f"x{axis}" for axis in range(len(lengths))))

        def with_values(_, x, t, z):
            return lengths / clock * np.array(drift(x / lengths, t / clock, z))

        has_values = "base" in members and not jumps
        members["drift"] = with_values if has_values else lambda _, x, t: with_values(_, x, t, None)
        if diffusion is not None:
            rows = lengths[:, None] / (1 if jumps else clock**0.5)
            members["diffusion"] = lambda _, x: rows * np.array(diffusion(x / lengths))
        return type("Fresh", (kind,), members)()

    def mean(self, model, start, observable, truth):
        x0, lengths = self.lengths * start, self.lengths
        return (
            "mean",
            truth,
            lambda seed: rds.stationary_mean(
                model, x0, lambda x: observable(x / lengths), seed=seed, method="simulation"
            ),
        )

    def exponents(self, model, start, truth):
        x0, count = self.lengths * start, np.size(truth)
        return (
            "exponents",
            np.divide(truth, self.clock),
            lambda seed: rds.lyapunov_spectrum(
                model, x0, count=count, seed=seed, method="simulation"
            ),
        )


def gibbs_mean(potential, temperature, function):
    y = np.linspace(-12, 12, 48_001)
    weights = np.exp(-(potential(y) - potential(y).min()) / temperature)
    return np.sum(function(y) * weights) / np.sum(weights)


def landscape(rng):
    """dy = −V′(y) dt + s dW in a tilted, bumpy well."""
    a, tilt, bump, s = rng.uniform([-1, -0.3, 0, 0.6], [1, 0.3, 0.25, 1.2])
    units, heat = Units.drawn(rng, 1), s * s / 2

    def potential(y):
        return y**4 / 4 - a * y * y / 2 + tilt * y + bump * np.cos(3 * y)

    def force(y):
        return -(y**3) + a * y - tilt + 3 * bump * np.sin(3 * y)

    model = units.model(lambda y, s, z: force(y), lambda y: [[s]])
    y = np.linspace(-6, 1, 70_001)
    below = integrate.cumulative_trapezoid(np.exp(-potential(y) / heat), y, initial=0)
    y, below = y[60_000:], below[60_000:]
    waiting = np.trapezoid(np.exp(potential(y) / heat) * below, y) / heat
    level = units.lengths[0]
    yield units.mean(model, 0, lambda y: y[0] ** 2, gibbs_mean(potential, heat, np.square))
    yield units.exponents(model, 0, -gibbs_mean(potential, heat, lambda y: force(y) ** 2) / heat)
    yield (
        "exit",
        waiting * units.clock,
        lambda seed: rds.first_passage(model, 0, lambda x: x[0] > level, seed=seed),
    )


def linear(rng):
    """Two to five coordinates, whose modes decay at distinct rates in a skewed basis."""
    dim = rng.integers(2, 6)
    rates, basis = (
        np.cumprod(rng.uniform(1.5, 3, dim)),
        np.eye(dim) + rng.normal(0, 0.3, (dim, dim)),
    )
    matrix, g = basis @ np.diag(-rates) @ np.linalg.inv(basis), rng.normal(size=(dim, dim - 1))
    units = Units.drawn(rng, dim)
    model = units.model(lambda y, s, z: matrix @ y, lambda y: g)
    variance = linalg.solve_continuous_lyapunov(matrix, -g @ g.T)[0, 0]
    yield units.mean(model, np.zeros(dim), lambda y: y[0] ** 2, variance)
    yield units.exponents(model, np.zeros(dim), -rates)


def oscillator(rng):
    """q″ + γq′ + V′(q) = sẆ, with a quality of up to 300."""
    damping, cubic, heat = 10 ** rng.uniform(-2.5, 0), rng.uniform(0, 1), rng.uniform(0.3, 1)
    units = Units.drawn(rng, 2)
    model = units.model(
        lambda y, s, z: [y[1], -y[0] - cubic * y[0] ** 3 - damping * y[1]],
        lambda y: [[0], [(2 * damping * heat) ** 0.5]],
    )
    truth = gibbs_mean(lambda q: q * q / 2 + cubic * q**4 / 4, heat, np.square)
    yield units.mean(model, rng.normal(size=2), lambda y: y[0] ** 2, truth)


def stiff(rng):
    """A slow well, and a coordinate up to 10⁶ times faster that follows it, perhaps with noise."""
    fast, s, shaking = 10 ** rng.uniform(2, 6), rng.uniform(0.7, 1.2), rng.choice([0, 0.3])
    units, heat = Units.drawn(rng, 2), s * s / 2
    model = units.model(
        lambda y, s, z: [y[0] - y[0] ** 3, fast * (np.sin(y[0]) - y[1])],
        lambda y: [[s, 0], [0, shaking * (2 * fast) ** 0.5]],
    )

    def mean(function):
        return gibbs_mean(lambda y: y**4 / 4 - y * y / 2, heat, function)

    yield units.mean(model, [0, 0], lambda y: y[0] ** 2, mean(np.square))
    yield units.exponents(model, [0, 0], mean(lambda y: 1 - 3 * y * y))


def coloured(rng):
    """y′ = −y + z under coloured noise or a switch, with a memory of 0.03 to 30."""
    rate, units = 10 ** rng.uniform(-1.5, 1.5), Units.drawn(rng, 1)
    flips = rate / 2 / units.clock * np.array([[-1, 1], [1, -1]])
    smooth = units.model(
        lambda y, s, z: -y + z[0] * (2 * rate / units.clock) ** 0.5,
        base=rds.OUShift(rate / units.clock),
    )
    switched = units.model(lambda y, s, z: -y + 2 * z[0] - 1, base=rds.MarkovShift(flips))
    for model in smooth, switched:
        yield units.mean(model, 0, lambda y: y[0] ** 2, 1 / (1 + rate))


def kicked(rng):
    """Poisson kicks, which add to a leaky state or multiply a growing one."""
    rate, size, units = 10 ** rng.uniform(-1, 1), rng.uniform(0.2, 0.8), Units.drawn(rng, 1)
    noise = {"base": rds.PoissonShift(rate / units.clock), "jumps": True}
    shot = units.model(lambda y, s, z: -y, lambda y: [[size]], **noise)
    culled = units.model(lambda y, s, z: -0.5 * y, lambda y: [-size * y], **noise)
    yield units.mean(shot, 0, lambda y: y[0] ** 2, rate * size**2 * (0.5 + rate))
    yield units.exponents(culled, 0, rate * np.log(1 - size) - 0.5)


def forced(rng):
    """A leaky state under noise and a forcing of 0.1 to 300 times its own rate."""
    frequency, units = 10 ** rng.uniform(-1, 2.5), Units.drawn(rng, 1)
    strength = rng.uniform(0.5, 1.5) * np.hypot(1, frequency)
    model = units.model(lambda y, s, z: strength * np.cos(frequency * s) - y, lambda y: [[1]])
    yield units.mean(model, 0, lambda y: y[0] ** 2, 0.5 + strength**2 / 2 / (1 + frequency**2))


def washboard(rng):
    """dθ = (a − sin θ) dt + s dW, whose mean speed is Stratonovich's."""
    a, s = rng.uniform([0.7, 0.5], [1.5, 1.2])
    units, heat = Units.drawn(rng, 1), s * s / 2
    space = rds.Space(rds.Angle("theta", 2 * np.pi * units.lengths[0]))
    model = units.model(lambda y, s, z: a - np.sin(y), lambda y: [[s]], space=space)
    y = np.linspace(0, 2 * np.pi, 1001)
    climb = -a * y[:, None] + np.cos(y) - np.cos(y + y[:, None])
    period = np.trapezoid(np.trapezoid(np.exp(climb / heat), y), y) / heat
    speed = 2 * np.pi * -np.expm1(-2 * np.pi * a / heat) / period * units.lengths[0] / units.clock
    yield "rotation", speed, lambda seed: rds.rotation_number(model, 0, "theta", seed=seed)


def spin(rng):
    """A damped spin in a field and a random one, whose height follows Langevin's function."""
    field, turning = rng.uniform(0.5, 3), rng.uniform(0, 5)
    units = Units.drawn(rng, 3)

    def drift(m, s, z):
        torque = np.cross(m, [0, 0, 1])
        return turning * torque - field / 2 * np.cross(m, torque)

    model = units.model(drift, lambda m: np.cross(m, np.eye(3)).T, kind=rds.StratonovichSDE)
    yield units.mean(model, [1, 0, 0], lambda m: m[2], 1 / np.tanh(field) - 1 / field)


FAMILIES = landscape, linear, oscillator, stiff, coloured, kicked, forced, washboard, spin


def problems(number):
    """Return the questions about the system of that `number`, each of which needs about 1%."""
    family = FAMILIES[number % len(FAMILIES)]
    return [
        Problem(f"{family.__name__} {number}, {name}", truth, run, 0.012 * np.abs(truth))
        for name, truth, run in family(np.random.default_rng([1, number]))
    ]
