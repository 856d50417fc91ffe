import functools
import hashlib
import math
from fractions import Fraction

import attrs
import mpmath
import numpy as np
import pytest
from noise.test_wiener import plain_normals
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import rds
from examples import has_mean
from rds.noise import bridge, splits
from rds.noise.bernoulli import draws
from rds.noise.fractional import RATES, weights_of
from rds.noise.keyed import keys_in_lanes
from rds.theory.numerics.channels import Channel, Component
from rds.theory.time import split_ticks, to_ticks

OU = rds.OUShift(alpha=2)
PHASE = rds.PhaseShift(frequency=3, sigma=0.5)
FRACTIONAL = rds.FractionalShift(hurst=0.7)
each_base = pytest.mark.parametrize("base", [OU, rds.PhaseShift(), PHASE, FRACTIONAL], ids=repr)


def plain_key(family):
    return int.from_bytes(hashlib.sha256(f"{family} 1 0".encode()).digest()[:8], "little")


def plain_path(key, t, decay, stationary):
    """A Markov tree as the manual states it, one cell at a time, for A = `decay` and Q(∞)."""
    order = len(stationary)

    def normals(tag, ticks, point):
        calls = [plain_normals(key, tag + n % 2, ticks + n // 2 * 2**62) for n in range(2 * order)]
        return mpmath.matrix(np.ravel(calls)[point * order : (point + 1) * order].tolist())

    def root(seconds):
        return mpmath.cholesky(stationary) * normals(256 * seconds + 254, 0, 0)

    @functools.cache
    def transition(time):
        a = decay(mpmath.mpf(time.numerator) / time.denominator)
        return a, stationary - a * stationary * a.T

    t, length, level = Fraction(str(t)), Fraction(10**15), 0
    start, left, right = (-length, root(-1), root(1)) if t < 0 else (0, root(1), root(0))
    while start != t:
        tag, ticks = 256 * math.floor(start) + 2 * level, int(start % 1 * 10**18)
        parts, points = 5 if level % 2 else 2, [left]
        length, level = length / parts, level + 1
        part = (t - start) // length
        for i in range(min(part + 1, parts - 1)):
            a, q = transition(length)
            a_out, _ = transition((parts - i - 1) * length)
            a_across, q_across = transition((parts - i) * length)
            gain = q * a_out.T * q_across**-1
            mean = a * points[-1] + gain * (right - a_across * points[-1])
            points.append(mean + mpmath.cholesky(q - gain * a_out * q) * normals(tag, ticks, i))
        start += part * length
        left, right = [*points, right][part : part + 2]
    return float(left[0])


@pytest.mark.parametrize(("alpha", "t"), [(2, -0.37), (1e-12, 1e6 + 0.5), (1e12, 1.234e-12)])
@mpmath.workdps(50)
def test_ou_is_the_documented_construction(alpha, t):
    variance = mpmath.matrix([[1 / (2 * mpmath.mpf(alpha))]])
    expected = plain_path(
        plain_key("ou"), t, lambda s: mpmath.matrix([[mpmath.exp(-alpha * s)]]), variance
    )
    assert_allclose(rds.OUShift(alpha).sample(1)(t), [expected], rtol=1e-12)


@pytest.mark.parametrize(("alpha", "t"), [(RATES[0], -1234.567891), (RATES[-1], 1.2345e-7)])
@mpmath.workdps(100)
def test_a_fractional_term_is_the_documented_construction(alpha, t):
    def decay(s):
        x = s * float(alpha)
        return mpmath.exp(-x) * mpmath.matrix([[1 + x, x], [-x, 1 - x]])

    keys, times = np.array([7], dtype=np.uint64), split_ticks(np.array([t]), 0)
    found = bridge.values(keys, times, splits.critically_damped(alpha))
    assert_allclose(found, [[plain_path(7, t, decay, mpmath.eye(2))]], rtol=1e-12)


def test_fractional_noise_is_the_documented_sum():
    key, hurst, t = plain_key("fractional"), FRACTIONAL.hurst, -2.5
    rates = 4.0 ** np.arange(-12, 13)
    weights = rates**-hurst
    weights[-1] /= math.sqrt(1 - 4 ** (-2 * hurst))
    slope = rates[0] ** (1 - hurst) / math.sqrt(4 ** (2 - 2 * hurst) - 1)
    total = slope * plain_normals(key, 0, 0)[0] * t
    for k, weight in zip(range(-12, 13), weights, strict=True):
        keys = np.array([(key + (k + 13) * 2**58) % 2**64], dtype=np.uint64)
        tree = splits.critically_damped(4.0**k)
        y = bridge.values(keys, split_ticks(np.array([0, t]), 0), tree)
        total += weight * (y[1] - y[0])
    variance = slope**2 + weights**2 @ (2 * special.gammainc(2, rates))
    assert_allclose(FRACTIONAL.sample(1)(t), total / math.sqrt(variance), rtol=1e-9)


def test_the_phase_is_the_documented_sum():
    keys, t = np.array([plain_key("phase")], dtype=np.uint64), -2.5
    initial = draws((rds.Uniform(0, math.tau),), keys[None], np.array([255]))[0, 0]
    w = bridge.values(keys, split_ticks(np.array([t]), 0))[0]
    assert_allclose(PHASE.sample(1)(t), (initial + 3 * t + 0.5 * w) % math.tau, rtol=1e-13)


@pytest.mark.parametrize(
    ("base", "expected"),
    [
        (OU, [-0.222293335318, -0.446381025659, 0.379926176929]),
        (PHASE, [3.12822469929, 1.61091998307, 2.12626922131]),
        (FRACTIONAL, [1652.57593267, 0.00638159525261, 5.48933050231]),
    ],
)
def test_known_answers(base, expected):
    # A fractional path is a difference of terms of size 10⁵, whose last bits vary by machine.
    rounding = 1e5 * 2.0**-50 if base is FRACTIONAL else 0
    assert_allclose(base.sample(1)([-1e6, 0.001, 2.5])[:, 0], expected, rtol=1e-9, atol=rounding)


def read(base, omega, start, step, steps):
    """Return what a model would read, written between the rows of other noise."""
    channel = Channel.INCREMENTS if base.noise_components()[0].is_path else Channel.VALUES
    out = np.empty((steps, base.dim + 1, len(omega)))[:, 1:]
    base.noise_reader(omega, len(omega)).fill(channel, start, step, out)
    return out[:, 0]


@each_base
@pytest.mark.parametrize(
    ("step", "lanes", "first"),
    [(0.001, 1, -(10**9)), (0.003, 131, -5), (1 / 3, 3, -5), (20.0, 3, 10**9)],
)
def test_steps_read_the_same_path_as_queries(base, step, lanes, first):
    omega, ticks = base.samples(lanes, 1), to_ticks(step)
    path = base._at(keys_in_lanes(omega, 1, lanes)[0], bridge.grid(first * ticks, ticks, 13))
    expected = np.diff(path, axis=0) if base._component().is_path else path[:-1]
    assert_array_equal(read(base, omega, first * ticks, ticks, 12), expected)


@each_base
def test_a_long_walk_does_not_depend_on_its_slices(base):
    omega, step = base.samples(128, 1), to_ticks(0.01)
    halves = [read(base, omega, first * step, step, 300) for first in (-300, 0)]
    assert_array_equal(read(base, omega, -300 * step, step, 600), np.concatenate(halves))


@each_base
def test_a_path_depends_on_neither_queries_nor_batch_nor_dim(base):
    times = [0.25, -1e6, 1 / 3, 0.0]
    wider = attrs.evolve(base, dim=2)
    together = wider.samples(70, 1)(times)[:, 69, 0]
    assert_array_equal(together, [base.samples(70, 1)[69](t)[0] for t in times])


@pytest.mark.parametrize("base", [OU, PHASE, FRACTIONAL], ids=repr)
def test_shift(base):
    rds.testing.check_shift(base, observable=lambda omega: omega([-0.5, 2.0]), examples=2)


@pytest.mark.parametrize("alpha", [1e-12, 0.01, 1, 1e4, 1e12])
def test_ou_law(alpha):
    base, lags = rds.OUShift(alpha), np.array([0, 0.001, 0.3, 1, 4])
    for origin in (-0.5 / alpha, -1e6):
        omega = base.shift(origin, base.samples(20_000, 1))
        z = omega(lags / alpha)[..., 0].T * math.sqrt(2 * alpha)
        has_mean(z, 0, within=0.02)
        has_mean(z[:, :1] * z, np.exp(-lags), within=0.025)
        has_mean((z[:, 1:] - z[:, :1]) ** 2, -2 * np.expm1(-lags[1:]), within=0.05)
        has_mean(z**4, 3, within=0.2)


@pytest.mark.parametrize(("frequency", "sigma"), [(1, 0.1), (-3, 0.5), (0, 2), (1000, 1)])
def test_phase_law(frequency, sigma):
    base, lags = rds.PhaseShift(frequency, sigma), np.array([0, 0.01, 0.5, 2])
    for origin in (-0.25, 0, -1e6):
        z = base.shift(origin, base.samples(4000, 1))(lags)[..., 0].T
        assert z.min() >= 0 and z.max() < math.tau
        has_mean(np.hstack([np.cos(z), np.sin(z), np.cos(2 * z), z - math.pi]), 0, within=0.08)
        diffused = z[:, 1:] - z[:, :1] - frequency * lags[1:]
        has_mean(np.cos(diffused), np.exp(-(sigma**2) * lags[1:] / 2), within=0.03)
        has_mean(np.sin(diffused) * np.cos(z[:, :1]), 0, within=0.02)
        has_mean(np.sin(diffused), 0, within=0.03)


def test_a_phase_without_noise_rotates():
    omega, times = rds.PhaseShift(frequency=3).sample(1), np.array([-100.0, 0.3, 7.0])
    assert_allclose(omega(times)[:, 0], (omega(0) + 3 * times) % math.tau, atol=1e-12)


@pytest.mark.parametrize("hurst", [1e-9, 0.01, *np.arange(1, 20) / 20, 0.99, 1 - 1e-9])
def test_fractional_variance_from_the_weights(hurst):
    line, terms = weights_of(hurst)

    def variance(t):
        return (line * t) ** 2 + splits.damped_variogram(t[:, None] * RATES) @ terms**2

    times = np.logspace(-6, 6, 400)
    assert_allclose(variance(times), times ** (2 * hurst), rtol=0.004)
    assert_allclose(variance(np.ones(1)), 1, rtol=1e-14)


@pytest.mark.parametrize("hurst", [0.1, 0.45, 0.55, 0.9])
@pytest.mark.parametrize(("origin", "step"), [(-1.5, 1), (-1e6, 0.001), (0, 1e-6), (-3e6, 2e5)])
def test_fractional_law(hurst, origin, step):
    base, lags = rds.FractionalShift(hurst), np.arange(5)
    rises = read(base, base.samples(2000, 1), to_ticks(origin), to_ticks(step), 5).T / step**hurst
    powers = np.abs([lags - 1, lags, lags + 1]) ** (2 * hurst)
    has_mean(rises, 0, within=0.06)
    has_mean(rises**2, 1, within=0.08)
    has_mean(rises[:, :1] * rises, np.array([0.5, -1, 0.5]) @ powers, within=0.08)
    has_mean(rises.sum(axis=1) ** 2, 5 ** (2 * hurst), within=0.08 * 5 ** (2 * hurst))


@each_base
def test_copies_are_independent(base):
    x = attrs.evolve(base, dim=2).samples(2000, 1)(0.5)
    x -= x.mean(axis=0)
    has_mean(x[:, 0] * x[:, 1], 0, within=0.2)


@pytest.mark.parametrize("family", [rds.OUShift, rds.FractionalShift])
def test_a_path_is_smooth_in_its_parameter(family):
    below, middle, above = (family(0.5 + h).sample(1)([-3, 0.01]) for h in (-1e-4, 0, 1e-4))
    assert_allclose((below + above) / 2, middle, atol=1e-6)


@each_base
def test_no_times(base):
    assert base.sample(1)([]).shape == (0, 1)


def test_kinds():
    assert FRACTIONAL.noise_components() == [Component("fractional", 0.7)]
    assert OU.noise_components() == PHASE.noise_components() == [Component("value")]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rds.OUShift(0), "alpha must be positive.*correlation time"),
        (lambda: rds.OUShift(1e-13), "another unit of time"),
        (lambda: rds.PhaseShift(sigma=-1), "Use sigma=1"),
        (lambda: rds.PhaseShift(sigma=1e200), "smaller unit of time"),
        (lambda: rds.PhaseShift(frequency=-1e13), "smaller unit of time"),
        (lambda: rds.FractionalShift(0), "strictly between 0 and 1"),
        (lambda: rds.FractionalShift(1), "strictly between 0 and 1"),
        (lambda: FRACTIONAL.for_cocycle(1e-7, 1e-7), "Use a longer step"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
