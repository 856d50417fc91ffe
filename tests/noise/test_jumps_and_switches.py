"""Poisson, stable and Markov noise, and products: their laws, and what a seed promises."""

import hashlib

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import Rotation, has_mean
from rds import testing
from rds.noise.keyed import grid_in_seconds
from rds.theory.numerics.channels import Channel
from rds.theory.runs.provenance import describe_noise
from rds.theory.time import evenly_spaced, to_ticks

Q = np.array([[-1, 1, 0], [0.5, -2.5, 2], [3, 0, -3]])


class Phase(Rotation):
    def value(self, omega, times):
        return np.cos(2 * np.pi * self.translate(times, omega))[:, None]


BASES = {
    "poisson": rds.PoissonShift(7, rds.Normal(0.2, 0.1), dim=2),
    "stable": rds.StableShift(1.5, resolution=0.01),
    "markov": rds.MarkovShift(Q),
    "product": rds.WienerShift() * rds.MarkovShift(Q) * rds.PoissonShift(3) * Phase(),
}
bases = pytest.mark.parametrize("base", BASES.values(), ids=BASES)


def read(base, omega, lanes, start, step, steps, slices=1):
    reader, parts = base.noise_reader(omega, lanes), []
    for channel in (Channel.INCREMENTS, Channel.VALUES):
        parts.append(out := np.empty((steps, channel.size(base.noise_components()), lanes)))
        for rows in np.array_split(np.arange(steps), slices) if out.size else ():
            first = to_ticks(start) + int(rows[0]) * to_ticks(step)
            reader.fill(channel, first, to_ticks(step), out[rows[0] : rows[-1] + 1])
    return parts


@bases
@pytest.mark.parametrize("start", [-1.0, -1e6])
def test_one_seed_is_one_path_at_any_step_and_in_any_batch(base, start):
    batch, is_path = base.samples(5, seed=3), [c.is_path for c in base.noise_components()]
    rises, values = read(base, batch, 8, start, 0.02, 100)
    for whole, alone in zip(
        (rises, values), read(base, batch[3], 1, start, 0.02, 100, 7), strict=True
    ):
        assert_array_equal(alone[:, :, 0], whole[:, :, 3])
    coarse_rises, coarse_values = read(base, batch, 8, start, 0.1, 20)
    assert_allclose(coarse_rises, rises.reshape(20, 5, -1, 8).sum(axis=1), atol=1e-9)
    assert_array_equal(coarse_values, values[::5])
    path = base.shift(start, batch)(np.arange(101)[::-1] * 0.02)[::-1].swapaxes(1, 2)
    assert_allclose(np.diff(path[:, is_path], axis=0), rises[:, :, :5], atol=1e-8)
    assert_allclose(path[:-1, ~np.array(is_path)], values[:, :, :5], atol=1e-8)


def words(family, cell):
    """Return Philox's two words for the first sample of seed 1, by the manual's own recipe."""
    key = int.from_bytes(hashlib.sha256(f"{family} 1 0".encode()).digest()[:8], "little")
    low, counter = 2**32 - 1, cell % 2**64
    (k0, k1), (c0, c1, c2, c3) = (key & low, key >> 32), (counter & low, counter >> 32, 0, 0)
    for _ in range(10):
        a, b = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c1, c2, c3 = b >> 32 ^ c1 ^ k0, b & low, a >> 32 ^ c3 ^ k1, a & low
        k0, k1 = (k0 + 0x9E3779B9) & low, (k1 + 0xBB67AE85) & low
    return c0 | c1 << 32, c2 | c3 << 32


def uniform(word):
    return ((word >> 12) + 0.5) / 2**52


def splitmix(seed, position):
    word = (seed + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def arrivals(family, cells):
    found = []
    for cell in cells:
        first, seed = words(family, cell)
        for j in range(int(scipy.stats.poisson.ppf(uniform(first), 1))):
            found.append((cell + uniform(splitmix(seed, 2 * j)), splitmix(seed, 2 * j + 1)))
    return sorted(found)


def test_the_paths_are_those_that_the_manual_constructs():
    jumps = [uniform(mark) for place, mark in arrivals("poisson", range(-9, 0)) if place > -8.5]
    assert rds.PoissonShift(2, rds.Uniform()).sample(1)(-4.25) == pytest.approx(-sum(jumps))
    state, states, bounds = 0, [], np.cumsum(np.eye(3) + Q / 3.75, axis=1)
    for cell in range(-200, 30):
        states.append(state)
        for _, mark in arrivals("markov", [cell]):
            state = np.searchsorted(bounds[state], uniform(splitmix(mark, int(state))))
    assert_array_equal(rds.MarkovShift(Q).sample(1)(np.arange(-30, 30) / 3.75)[:, 0], states[-60:])
    u, v = np.array([[*map(uniform, words("stable", cell))] for cell in range(3)]).T
    angle = np.pi * (u - 0.5)
    rises = (
        np.sin(1.5 * angle)
        * (np.cos(angle / 2) / -np.log(v)) ** (-1 / 3)
        / np.cos(angle) ** (2 / 3)
    )
    assert rds.StableShift(1.5).sample(1)(0.003) == pytest.approx(rises.sum() / 100, rel=1e-12)


@bases
def test_the_shift_obeys_the_laws(base):
    testing.check_shift(base, examples=3)


@pytest.mark.parametrize("rate", [0.05, 2, 300])
def test_poisson_jumps_across_time_zero(rate):
    base = rds.PoissonShift(rate, rds.Uniform(1, 3))
    rises = np.diff(base.samples(8000)([-0.4, 0.6, 1.1])[:, :, 0], axis=0)
    gaps = rises - 2 * rate * np.array([[1], [0.5]])
    has_mean(
        np.c_[gaps.T, gaps[0] ** 2, gaps[0] * gaps[1]],
        [0, 0, rate * 13 / 3, 0],
        within=0.03 + 0.17 * rate,
    )
    if rate < 10:
        has_mean(rises[0] == 0, np.exp(-rate), within=0.01)


@pytest.mark.parametrize("alpha", [0.3, 1, 1.5, 2])
def test_stable_noise_has_its_characteristic_function(alpha):
    rises = np.diff(rds.StableShift(alpha, 0.1).samples(20_000)([-0.2, 0.3])[:, :, 0], axis=0)[0]
    k = np.array([0.1, 1, 3])
    has_mean(
        np.exp(1j * np.outer(rises, k)).view(float),
        np.exp(-0.5 * k**alpha + 0j).view(float),
        within=0.012,
    )


@pytest.mark.parametrize("start", [-0.2, 1e9])
def test_a_chain_is_stationary_and_has_its_transitions(start):
    base = rds.MarkovShift(Q)
    before, after = base.shift(start, base.samples(20_000))([0, 0.5])[:, :, 0].astype(int)
    stationary = scipy.linalg.expm(100 * Q)[0]
    has_mean(
        np.eye(9)[3 * before + after],
        (stationary[:, None] * scipy.linalg.expm(Q / 2)).ravel(),
        within=0.008,
    )


def test_factors_are_independent_and_the_first_wiener_path_is_the_released_one():
    wiener, poisson = rds.WienerShift(), rds.PoissonShift(4)
    found = (wiener * poisson * wiener * poisson * Phase() * Phase()).samples(4000, seed=1)(1.0)
    assert_array_equal(found[:, :1], wiener.samples(4000, seed=1)(1.0))
    scores = (found - found.mean(axis=0)) / found.std(axis=0)
    first, second = np.triu_indices(6, 1)
    has_mean(scores[:, first] * scores[:, second], 0, within=0.04)


@pytest.mark.parametrize("shared", [[0], [1, 2], [3]])
def test_shared_components_are_the_first_samples(shared):
    base = rds.WienerShift(2) * rds.PoissonShift(50, rds.Normal()) * Phase()
    trials, independent = base.samples(4, seed=2, shared=shared), base.samples(4, seed=2)
    expected = independent(1.0)
    expected[:, shared] = expected[0, shared]
    assert_array_equal(trials(1.0), expected)
    assert_array_equal(base.shift(1, trials)[3](0.5), base.shift(1, trials[1:])(0.5)[2])
    assert_allclose(read(base, trials, 4, 0, 1.0, 1)[0][0].T, expected[:, :3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rds.MarkovShift([[0.5, 0.5], [0.5, 0.5]]), "must sum to 0"),
        (lambda: rds.MarkovShift([[-1, 1], [0, 0]]), "reducible"),
        (lambda: rds.MarkovShift([[1, -1], [-1, 1]]), "must not be negative"),
        (lambda: rds.MarkovShift([-1, 1]), "square matrix"),
        (lambda: rds.StableShift(2.1), r"outside \(0, 2\]"),
        (lambda: rds.PoissonShift(-1), "negative"),
        (lambda: rds.WienerShift(2).samples(3, shared=[2]), "lacks"),
        (lambda: Rotation().noise_components(), "value"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_base_shows_its_copies():
    assert repr(rds.OUShift(2)) == "OUShift(alpha=2.0)"
    assert repr(rds.OUShift(2, dim=3)) == "OUShift(alpha=2.0, dim=3)"


class Tones(Rotation):
    """A user's base whose parameters have the ordinary names of what the library asks."""

    components, resolution, clock, reader, memory = 3, 0.5, 2.0, None, 4.0

    def value(self, omega, times):
        return np.cos(omega + times)


@pytest.mark.parametrize(
    ("base", "shared"),
    [
        (rds.WienerShift(2), (1,)),
        (rds.BernoulliShift(rds.Uniform(), rds.Normal()), (0,)),
        (rds.OUShift(1.0, dim=2), (0, 1)),
        (Tones(), (0,)),
        (rds.WienerShift(2) * Tones(), (1, 2)),
    ],
)
def test_a_batch_knows_what_it_shares(base, shared):
    batch = base.samples(4, shared=shared)
    assert batch.shared == batch[1:].shared == batch[[0, 2]].shared == shared
    assert base.shift(2, batch).shared == shared
    assert describe_noise(batch)["shared"] == list(shared)
    assert base.samples(4).shared == ()
    assert "shared" not in describe_noise(base.samples(4))


def test_an_own_base_is_read_at_the_times_of_the_library():
    start, step = -(10**25) - 7, to_ticks(1 / 3)
    assert_array_equal(evenly_spaced(start, step, 500), grid_in_seconds(start, step, 500))
