"""Spaces with walls: what keeps them, and that no state is ever made beyond one."""

import copy
import pickle

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import sde
from rds import Block, Box, Interval, Space, testing
from rds.theory.space import subspace
from rds.work.fingerprint.describe import fingerprint

MIXED = Space(
    Interval("n", low=0, boundary="absorb"),
    rds.Angle("theta"),
    Block("u", (2, 2), low=-1, high=0.1, boundary=("reflect", "absorb")),
    "z",
)


class Relaxing(rds.Cocycle):
    """Each coordinate relaxes to the middle of its walls, and must never be seen beyond them."""

    base = rds.WienerShift(1)

    def __init__(self, dim=1, width=1.0):
        self.dim, self.width = dim, width

    @property
    def space(self):
        return Space(Block("x", self.dim, low=0, high=self.width))

    def evolve(self, t, omega, x):
        assert ((x >= 0) & (x <= self.width)).all()
        return self.width / 2 + (x - self.width / 2) * np.exp(-t)


def test_an_interval_reflects_by_default():
    assert Interval("x", 0, 1) == Interval("x", 0, 1, "reflect")
    assert not Space(Interval("x", 0, 1)).walls.absorbs_low.any()


@pytest.mark.parametrize(
    "space",
    [
        MIXED,
        Space(Interval("u[0]", 0), Interval("u[1]", 1), "u[2]"),
        subspace(MIXED, [2, 0]),
        subspace(MIXED, range(2, 6)),
    ],
)
def test_walls_survive_printing_pickling_and_files(space, tmp_path):
    rds.save(rds.Cloud(Box(-1, 2).sample(space, 3), space), tmp_path / "cloud.nc")
    loaded = rds.load(tmp_path / "cloud.nc").space
    printed = eval(repr(space), vars(rds).copy())
    for same in (loaded, printed, pickle.loads(pickle.dumps(space)), copy.deepcopy(space)):
        assert same == space
        assert hash(same) == hash(space)
        assert_array_equal(same.walls.high, space.walls.high)


def test_walls_tell_spaces_and_blocks_apart():
    options = {}, {"low": 0}, {"low": 1}, {"high": 0}, {"low": 0, "boundary": "absorb"}
    blocks = [Block("u", 2, **each) for each in options]
    for things in (blocks, [Space(block) for block in blocks]):
        assert len(set(things)) == len(options)
        assert len({repr(fingerprint({"it": each})) for each in things}) == len(options)
        assert pickle.loads(pickle.dumps(things)) == things
    assert attrs.evolve(blocks[1], low=1) == blocks[2]
    assert attrs.evolve(blocks[0], low=0) == blocks[1]
    assert subspace(MIXED, [1, 6]) == Space(rds.Angle("theta"), "z")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Interval("x"), "has no wall"),
        (lambda: Interval("x", 1, 1), "is empty"),
        (lambda: Interval(0, 1), "needs a name"),
        (lambda: Interval("x", np.nan), "low"),
        (lambda: Interval("x", 0, boundary="absorbing"), "absorb"),
        (lambda: Block("u", 3, low=2, high=1), "is empty"),
        (lambda: Block("u", 3, boundary="absorb"), "has no wall"),
        (lambda: Block("u", 3, period=1, low=0), "An angle has no ends"),
    ],
)
def test_bad_walls_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_box_is_cut_to_the_walls_and_stays_uniform():
    space = Space(Interval("x", 0, 1), "y")
    assert_array_equal(Box(-3, 3).sample(space, 50), Box([0, -3], [1, 3]).sample(space, 50))
    with pytest.raises(ValueError, match=r"x from 2.0 to 3.0, which is outside Interval\('x'"):
        Box(2, 3).sample(space, 1)


def test_the_default_box_lies_between_the_walls():
    space = Interval("a", 0), Interval("b", 10), Interval("c", -7, -6.5), "d"
    assert sde(lambda x: -x, space=space).box == Box([0, 10, -7, -2], [2, 12, -6.5, 2])


@pytest.mark.parametrize(
    "phi", [Relaxing(), sde(lambda x: -x, space=[Interval("x[0]", 0, 1)]).discretize(0.1)]
)
def test_a_start_beyond_a_wall_is_refused(phi):
    omega, x = phi.base.sample(), [[0.5], [-1e-300]]
    for call in [
        lambda: phi(1, omega, x),
        lambda: phi.orbit([0, 1], omega, x),
        lambda: phi.jacobian(1, omega, x),
        lambda: rds.lyapunov_spectrum(phi, x, paths=2),
        lambda: rds.stationary_mean(phi, x, "x", paths=2),
        lambda: rds.synchronization(phi, omega, x, [1]),
    ]:
        with pytest.raises(ValueError, match=r"Point 1 has x\[0\] = -1e-300, outside Interval"):
            call()


def test_a_plain_cocycle_must_keep_to_its_walls():
    phi = type("Leaky", (Relaxing,), {"evolve": lambda _, t, omega, x: x + t})()
    with pytest.raises(ValueError, match="`evolve` must keep to the walls"):
        phi(1, phi.base.sample(), 0.5)


@pytest.mark.parametrize(("dim", "width"), [(2, 1.0), (2, 1e-9), (12, 1.0)])
def test_differences_stay_between_the_walls(dim, width):
    phi, corner = Relaxing(dim, width), np.arange(dim) % 2 * width
    omega, v = phi.base.sample(), np.ones(dim)
    assert_allclose(phi.tangent(1, omega, corner, v), np.exp(-1) * v, rtol=1e-8)
    testing.check_cocycle(phi, box=Box(corner, corner), examples=1)
    testing.check_cocycle(phi, examples=1)


def test_analyses_of_a_plain_cocycle_stay_between_the_walls():
    phi, wide = Relaxing(2), Box(-5, 5)
    omega = phi.base.sample()
    assert_allclose(rds.PullbackAttractor(phi, wide, 50)(omega).points, 0.5, atol=1e-5)
    assert_allclose(rds.lyapunov_spectrum(phi, [0, 1], time=20, paths=2).value, -1, rtol=1e-5)
    field = rds.finite_time_field(phi, omega, wide, time=1, resolution=4)
    assert_array_equal([field.low, field.high], [[0, 0], [1, 1]])
    assert_allclose(field.value, -1, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The initial box is too small")
@pytest.mark.parametrize("box", [Box(-5, 5), Box(0.13, 0.9)])
def test_a_cover_ends_at_the_walls(box):
    class Parting(Relaxing):
        def evolve(self, t, omega, x):
            assert ((x >= 0) & (x <= 1)).all()
            return np.clip(0.5 + (x - 0.5) * np.exp(t), 0, 1)

    phi = Parting()
    cover = rds.BoxAttractor(phi, box, resolution=20, time=3)(phi.base.sample())
    assert cover.volume == pytest.approx(1)
    assert cover.contains([[0], [1], [-0.01], [1.01]]).tolist() == [True, True, False, False]


class Tripling(rds.Conjugacy):
    deterministic = True

    def forward(self, omega, x):
        return 3 * np.asarray(x) + 0.1

    def inverse(self, omega, y):
        return (np.asarray(y) - 0.1) / 3


def test_a_conjugacy_moves_the_walls():
    psi = Tripling().conjugate(Relaxing(width=0.7))
    omega, walls = psi.base.sample(), Tripling().forward(None, [[0], [0.7]])
    assert_allclose(psi(1, omega, walls), 1.15 + np.exp(-1) * (walls - 1.15))
    testing.check_cocycle(psi, examples=1)
    with pytest.raises(ValueError, match=r"outside Interval.*is undone"):
        psi(1, omega, 0.05)
    wrong = type("Wrong", (Tripling,), {"codomain": Space(Interval("y", 0, 0.5))})()
    with pytest.raises(ValueError, match="must be the images"):
        wrong.conjugate(Relaxing())(1, omega, 0.4)


def test_what_cannot_have_walls_says_so():
    class Ball(rds.MechanicalSDE):
        configuration = Space(Interval("height", low=0))

        def force(self, q, v):
            return [-1]

    with pytest.raises(ValueError, match=r"@rds\.event"):
        Ball().discretize(0.01)
    model = sde(lambda x: -x, lambda x: [1], [Interval("x", 0)])
    for method in (model.ou_conjugacy, model.random_ode):
        with pytest.raises(ValueError, match="has walls"):
            method()
