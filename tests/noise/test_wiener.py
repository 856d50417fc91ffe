import hashlib
import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rds
from examples import has_mean, sde
from rds.compiler.kernels.vector import maths
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.noise import bridge
from rds.noise.bridge import Cursor
from rds.noise.philox import philox
from rds.theory.time import to_ticks

BASE = rds.WienerShift(2)
BROWNIAN = sde(lambda x: [0], lambda x: [[1]])


# The known answers of the Random123 library: counter, key and result.
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, [2**32 - 1] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_known_answers(counter, key, expected):
    x = graph.inputs("x", 3)
    words = [graph.on_words("real", word) for word in philox(*map(maths.bits, x))]
    result = Elementwise(x, words)(np.array([key + counter], dtype="<u4").view("<f8"))
    assert result.view("<u4")[0].tolist() == expected


def plain_normals(key, tag, ticks):
    low = 2**32 - 1
    (c0, c1, c2, c3), k0, k1 = (
        (tag & low, tag >> 32 & low, ticks & low, ticks >> 32),
        key & low,
        key >> 32,
    )
    for _ in range(10):
        p0, p1 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c1, c2, c3 = p1 >> 32 ^ c1 ^ k0, p1 & low, p0 >> 32 ^ c3 ^ k1, p0 & low
        k0, k1 = k0 + 0x9E3779B9 & low, k1 + 0xBB67AE85 & low
    a, b = c0 | c1 << 32, c2 | c3 << 32
    radius = math.sqrt(-2 * math.log(1 - (a >> 12) / 2**52))
    angle = (b >> 12) / 2**52 * math.pi / 2
    return [(-1) ** (a & 1) * radius * math.sin(angle), (-1) ** (b & 1) * radius * math.cos(angle)]


def plain_path(seed, index, component, t):
    """The construction as the manual states it, one cell at a time."""
    digest = hashlib.sha256(f"wiener {seed} {component}".encode()).digest()
    key = (int.from_bytes(digest[:8], "little") + index * 0x9E3779B97F4A7C15) % 2**64
    t, length, level = Fraction(str(t)), Fraction(10**15), 0
    root = math.sqrt(length) * plain_normals(key, 254 - 256 * (t < 0), 0)[0]
    start, left, right = (-length, root, 0) if t < 0 else (0, 0, root)
    while start != t:
        tag, ticks = 256 * math.floor(start) + 2 * level, int(start % 1 * 10**18)
        parts, points = 5 if level % 2 else 2, [left]
        draws, length = (
            plain_normals(key, tag, ticks) + plain_normals(key, tag + 1, ticks),
            length / parts,
        )
        for rest, draw in zip(range(parts, 1, -1), draws, strict=False):
            mean = points[-1] + (right - points[-1]) / rest
            points.append(mean + math.sqrt(length * (1 - 1 / rest)) * draw)
        part = (t - start) // length
        start, left, right = start + part * length, *[*points, right][part : part + 2]
        level += 1
    return left


TIMES = [1.0, 0.25, -0.001, 123456.789, -3e9, 0.0628318530717959, 1e-18]


def test_the_path_is_the_documented_construction():
    expected = [[plain_path(7, 3, component, t) for component in (0, 1)] for t in TIMES]
    assert_allclose(BASE.samples(4, seed=7)[3](TIMES), expected, rtol=1e-12)


def test_a_seed_gives_the_same_path_for_good():
    assert BASE.sample(1)(TIMES)[:, 0].tolist() == [
        0.3733069096136553,
        -0.0962045158347324,
        -0.059517781492336386,
        -267.49835433149303,
        9504.522614543397,
        -0.4517286489768167,
        -4.6196780425291177e-10,
    ]


@pytest.mark.parametrize("offset", [0, -1e6, 12345.678])
@pytest.mark.parametrize("dt", [1e3, 0.5, 0.02, 1e-3, 2**-10, 1 / 3, 1e-12])
def test_increments_are_independent_normals(dt, offset):
    phi = BROWNIAN.discretize(dt)
    path = phi.orbit(np.arange(20_001) * dt, phi.base.shift(offset, phi.base.sample(5)), 0)
    draws = np.diff(path.values[:, 0]) / np.sqrt(dt)
    has_mean(draws**2, 1, within=0.025)
    for lag in (1, 2, 5, 10):
        has_mean(draws[lag:] * draws[:-lag], 0, within=0.02)
    assert stats.kstest(draws, "norm").pvalue > 1e-4


def test_covariance_across_scales_sides_and_components():
    times = np.array([-1e7, -2, -0.3, -1e-9, 1e-9, 0.001, 0.0013, 0.5, 1, 7, 1e14])
    values = BASE.samples(20_000, seed=1)(times).transpose(1, 0, 2).reshape(20_000, -1)
    same_side = np.outer(times, times) > 0
    expected = np.kron(np.minimum.outer(abs(times), abs(times)) * same_side, np.eye(2))
    has_mean(values[:, :, None] * values[:, None, :], expected, within=2.5e12)


def test_neighbouring_samples_and_seeds_are_independent():
    by_sample = BASE.samples(4000, seed=0)(1.0)[:, 0]
    by_seed = np.array([BASE.sample(seed)(1.0)[0] for seed in range(4000)])
    for values in (by_sample, by_seed):
        has_mean(values**2, 1, within=0.06)
        has_mean(values[1:] * values[:-1], 0, within=0.04)
    has_mean(by_sample * BASE.samples(4000, seed=1)(1.0)[:, 0], 0, within=0.04)
    assert len({*by_sample, *by_seed[1:]}) == 7999


def test_the_tails_are_normal():
    phi = BROWNIAN.discretize(1.0)
    draws = np.diff(phi.orbit(np.arange(4001), phi.base.samples(1000), 0).values, axis=0).ravel()
    for level in (1, 2, 3, 4):
        has_mean(
            np.abs(draws) > level,
            2 * stats.norm.sf(level),
            within=0.002 * stats.norm.sf(level) ** 0.5,
        )


def test_a_value_does_not_depend_on_what_else_is_asked():
    omega, times = BASE.sample(3), np.random.default_rng(0).uniform(-3, 3, 300).round(5)
    assert_array_equal(omega(times), [omega(t) for t in times])
    assert_array_equal(omega(times)[:, :1], rds.WienerShift(1).sample(3)(times))
    assert_array_equal(BASE.samples(300, 3)(times)[:, 217], BASE.samples(218, 3)[-1](times))
    assert BASE.samples(9, 3)[0] == omega
    assert BASE.samples(9, 3)[2:7][[1, 3]][1] == BASE.samples(6, 3)[5]
    assert omega(0).tolist() == [0, 0]


def test_the_path_does_not_depend_on_the_step():
    omega = BASE.sample(4)
    for dt in [0.1, 0.01, 0.001, 2**-7, 0.004, 0.25, 0.001, 0.1]:
        assert BROWNIAN.discretize(dt)(1, omega, 0) == pytest.approx(omega(1)[0], abs=1e-13)


def test_threads_do_not_repeat_paths():
    phi, results = BROWNIAN.discretize(0.001), []
    for count in (1, 2):
        with rds.use_threads(count):
            results.append(phi(1, phi.base.samples(1000), 0)[:, 0])
    assert_array_equal(*results)
    assert len(set(results[0])) == 1000
    has_mean(results[0] ** 2, 1, within=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BASE.sample(-1), "at least 0"),
        (lambda: BASE.sample(1.5), "whole number"),
        (lambda: BASE.sample(None), "seed"),
        (lambda: BASE.sample(2**64), "below"),
        (lambda: BASE.samples(0), "at least 1"),
        (lambda: BASE.sample()(1e30), "1e15"),
        (lambda: BASE.shift(np.inf, BASE.sample()), "finite"),
        (lambda: BASE.shift(BASE.sample(), 1.0), "t must be a real number"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("step", [0.01, 0.005, 0.02, 0.03, 0.025, 2.0, 70.0, 0.013])
@pytest.mark.parametrize("first", [-1007, 10**9 + 991])
def test_a_cursor_gives_the_bits_of_a_walk_from_the_root(step, first):
    keys, ticks = np.arange(1, 301, dtype=np.uint64), to_ticks(step)
    cursor, found = Cursor(keys), np.empty((40, len(keys)))
    for begin, end in [(0, 1), (1, 14), (30, 40), (14, 30)]:
        cursor.increments((first + begin) * ticks, ticks, found[begin:end])
    np.testing.assert_array_equal(found, bridge.increments(keys, first * ticks, ticks, 40))


def test_a_new_cursor_goes_on_without_the_root_and_tells_keys_apart(monkeypatch):
    ticks, found = to_ticks(0.01), np.empty((3, 40))
    both = np.arange(1, 81, dtype=np.uint64).reshape(2, 40)
    for keys in both:
        Cursor(keys).increments(0, ticks, found)
    monkeypatch.delattr(bridge, "values")
    for keys in both:
        Cursor(keys).increments(567 * ticks, ticks, found)
        np.testing.assert_array_equal(found, bridge.increments(keys, 567 * ticks, ticks, 3))


@pytest.mark.parametrize("step", [1e-3, 2e-3, 0.3, 70.0, 2**-10, np.pi / 100, 1e-12])
def test_many_keys_get_the_bits_that_each_gets_alone(step):
    keys, ticks = rds.noise.philox.keys("wiener", 0, 1, np.arange(150))[0], to_ticks(step)
    together = bridge.increments(keys, -37 * ticks, ticks, 80)
    for lane in 0, 127, 149:
        alone = bridge.increments(keys[lane : lane + 1], -37 * ticks, ticks, 80)
        assert_array_equal(together[:, lane], alone[:, 0])


@pytest.mark.parametrize("step", [1e-12, 5e-4, 1e-3, 0.5, 1.0, 10.0, 1e12])
def test_whole_cells_of_steps_get_those_bits_too(step):
    keys, ticks = rds.noise.philox.keys("wiener", 0, 1, np.arange(160))[0], to_ticks(step)
    alone = [bridge.increments(keys[[lane]], -120 * ticks, ticks, 250) for lane in (0, 127, 159)]
    for first, count in [(-120, 250), (0, 1), (0, 5), (-5, 4), (3, 2), (3, 7), (99, 12), (-1, 102)]:
        together = bridge.increments(keys, first * ticks, ticks, count)
        assert_array_equal(together[:, [0, 127, 159]], np.hstack(alone)[first + 120 :][:count])


@pytest.mark.parametrize("base", [BASE, rds.OUShift(2), rds.FractionalShift(0.3)])
def test_many_paths_take_times_in_any_order(base):
    times = [0.5, -9e14, 0.0, 0.1, 0.5, 0.4999, 9e14, -1e-18, 0.11, 0.1, 0.13, 0.12, 0.3, 2, -2]
    batch = base.samples(40)
    assert_array_equal(batch(times)[:, 39], batch[39](times))
