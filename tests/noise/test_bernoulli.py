import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import rds
from examples import has_mean

BASE = rds.BernoulliShift(rds.Uniform(2, 5), rds.Normal(1, 3), rds.Categorical([0.2, 0, 0.8]))


def test_draws_have_their_laws_and_are_independent():
    for draws in (BASE.sample(1)(np.arange(-20_000, 20_000)), BASE.samples(40_000, 2)(0)):
        assert stats.kstest(draws[:, 0], stats.uniform(2, 3).cdf).pvalue > 1e-4
        assert stats.kstest(draws[:, 1], stats.norm(1, 3).cdf).pvalue > 1e-4
        has_mean(draws[:, 2:] == [0, 1, 2], [0.2, 0, 0.8], within=0.005)
        centred = draws - [3.5, 1, 1.6]
        has_mean(centred[1:, :, None] * centred[:-1, None, :], 0, within=0.12)
        has_mean(centred * np.roll(centred, 1, axis=1), 0, within=0.03)


def test_a_seed_gives_the_same_draws_for_good():
    assert BASE.sample(1)([-1, 10**12]).tolist() == [
        [4.971758165940187, 2.3902119331623632, 2.0],
        [4.5591348011807025, -1.1477978028441291, 0.0],
    ]
    assert_array_equal(
        BASE.samples(9, 1)([4, 5])[:, 8], BASE.shift(4, BASE.samples(20, 1)[8])([0, 1])
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BASE.shift(0.5, BASE.sample()), "whole steps"),
        (lambda: BASE.sample()(0.5), "whole times"),
        (lambda: BASE.shift(1, rds.WienerShift().sample()), "BernoulliSequence"),
        (lambda: rds.BernoulliShift("normal"), r"rds\.Normal\(\)"),
        (lambda: rds.Categorical([0.5, 0.6]), "sums to 1"),
        (lambda: rds.Uniform(1, 0), "exceeds"),
        (lambda: rds.Normal(0, -1), "at least 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_sample_of_another_law_is_refused():
    phi = rds.models.KickedRotor().cocycle()
    other = rds.BernoulliShift(rds.Normal())
    for omega in (other.sample(), other.samples(3), BASE.sample()):
        with pytest.raises(ValueError, match=r"draws from .*Normal.*noise is .*Uniform"):
            phi(1, omega, [0, 0])
    same = rds.BernoulliShift(rds.Uniform(-np.pi, np.pi))
    assert_array_equal(phi(3, same.sample(), [0, 0]), phi(3, phi.base.sample(), [0, 0]))


def test_equal_laws_side_by_side_draw_as_they_do_apart():
    normal, uniform = rds.Normal(1, 3), rds.Uniform()
    together, odd, even = (
        rds.BernoulliShift(*laws).samples(3, 1)([-1, 5])
        for laws in ([normal] * 4, [uniform, normal] * 2, [normal, uniform] * 2)
    )
    assert_array_equal(together[..., ::2], even[..., ::2])
    assert_array_equal(together[..., 1::2], odd[..., 1::2])
