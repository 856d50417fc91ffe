"""The Python method is the truth, wherever the orbit goes."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import sde

RATE = 1.0


@functools.singledispatch
def capped(v):
    """Tells a number from a stand-in in a way that tracing cannot follow."""
    return v


capped.register(float, lambda v: min(v, 100.0))


def growing(dim=1, backend=None):
    model = sde(lambda x: np.ones(dim) * capped(x[-1]), space=[rds.Block("x", dim)])
    return model.discretize(0.01, "euler", backend=backend)


def refused():
    return pytest.raises(rds.TraceError, match=r"(?s)on numbers but.*backend=")


@pytest.mark.parametrize(("dim", "backend"), [(1, None), (3, "numba"), (600, None)])
def test_a_misread_method_is_refused_at_the_start_and_on_arrival(dim, backend):
    phi = growing(dim, backend)
    omega = phi.base.sample()
    assert_allclose(phi(1, omega, np.ones(dim)), 1.01**100)
    for _ in range(2):
        with refused():
            phi(0.01, omega, np.full(dim, 186))
    with refused():
        phi(6, omega, np.ones(dim))


def test_one_state_of_many_is_enough():
    phi, x = growing(), np.linspace(-50, 50, 10_000)[:, None]
    phi(0.1, phi.base.sample(), x)
    x[777] = 186
    with refused():
        phi(0.1, phi.base.sample(), x)


def test_an_excursion_in_an_orbit_is_seen():
    pulse = type(
        "Pulse",
        (rds.ItoSDE,),
        {"space": rds.Space("x"), "drift": lambda self, x, t: [400 * (t < 1) - capped(x[0])]},
    )
    phi = pulse().discretize(0.01)
    with refused():
        phi.orbit(np.arange(20), phi.base.sample(), [0])


def test_a_late_time_is_far_too():
    ramp = type(
        "Ramp",
        (rds.RandomMap,),
        {"space": rds.Space("x"), "step": lambda self, x, t: [capped(t) / 1000]},
    )
    phi = ramp().cocycle()
    assert_allclose(phi(51, phi.base.sample(), [0]), 0.05)
    with refused():
        phi(200, phi.base.sample(), [0])


def test_an_event_is_compared_in_the_runs_of_an_analysis():
    class Cell(rds.ItoSDE):
        space = rds.Space("v", "load")

        def drift(self, x):
            return [1, 0]

        @rds.event
        def spike(self, x):
            return x[0] - capped(x[1]) / 100, [0, x[1]]

    with refused():
        rds.event_rate(Cell().discretize(0.01), [0, 186], "spike", time=20)


def test_a_later_change_of_a_global_is_no_mismatch(monkeypatch):
    phi = sde(lambda x: -RATE * x).discretize(0.01, "euler")
    monkeypatch.setitem(globals(), "RATE", 5.0)
    assert_allclose(phi(1, phi.base.sample(), [1e4]), 1e4 * 0.99**100)


@pytest.mark.parametrize(
    ("drift", "x"),
    [
        (lambda x: np.fft.irfft(-1e4 * np.arange(9) ** 2 * np.fft.rfft(x + 0.1)), np.full(16, 1e9)),
        (lambda x: np.sin(x**7), np.full(16, 1e6 / 3)),
        (lambda x: np.floor(x**3 / 1e-3), np.full(16, 10.1)),
    ],
)
def test_rounding_is_no_mismatch(drift, x):
    phi = sde(drift, space=[rds.Block("x", 16)]).discretize(1e-9, "euler", backend="vector")
    assert np.isfinite(phi(1e-9, phi.base.sample(), x)).all()


def test_a_run_that_stays_in_one_region_seldom_calls_the_method():
    calls = []
    phi = sde(lambda x: calls.append(0) or 1000 - x).discretize(0.01)
    calls.clear()
    omega, x = phi.base.sample(), [900.0]
    for _ in range(100):
        x = phi(0.1, omega, x)
    assert len(calls) == 1


def test_a_pickled_cocycle_takes_no_code_along():
    phi = growing()
    assert b"capped" not in pickle.dumps(phi)


def test_a_conjugacy_is_compared_far_out_at_once():
    class Stretch(rds.TracedConjugacy):
        domain = rds.Space("x")

        def transform(self, x):
            return x + capped(x[0])

        untransform = transform

    with pytest.raises(rds.TraceError, match="on numbers but"):
        Stretch().forward(rds.WienerShift(1).sample(), [186.0])
