"""A method whose result depends on its earlier calls is refused. Other changes do no harm."""

import collections
import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds

PAST = collections.deque([1.0] * 300, maxlen=300)
CALLS = 0


def model(drift, **attributes):
    made = type("Remembers", (rds.ItoSDE,), {"space": rds.Space("x"), "drift": drift})()
    vars(made).update(attributes)
    return made


def delayed(self, x):
    self.past.append(x[0])
    return [-2 * self.past.popleft()]


def delayed_by_a_global(self, x):
    PAST.append(x[0])
    return [-2 * PAST[0]]


def delayed_by_a_closure():
    history = []

    def drift(self, x):
        history.append(x[0])
        return [-2 * (history[-5000] if len(history) > 5000 else 1)]

    return model(drift)


def in_a_ring(self, x):
    self.place = (self.place + 1) % len(self.ring)
    old, self.ring[self.place] = self.ring[self.place], x[0]
    return [-old]


def shifted(self, x):
    self.ring = np.roll(self.ring, 1)
    self.ring[0] = x[0]
    return [-self.ring[-1]]


def by_time(self, x, t):
    self.seen[round(t, 2)] = x[0]
    return [-self.seen.get(round(t - 7, 2), 1.0)]


def interpolated(self, x, t):
    self.times.append(t)
    self.values.append(x[0])
    return [-np.interp(t - 1, self.times, self.values)]


def thermostat(self, x):
    if x[0] > self.target + 0.5:
        self.is_on = False
    elif x[0] < self.target - 0.5:
        self.is_on = True
    return [30 * self.is_on - x[0]]


def with_a_clock(self, x):
    global CALLS
    CALLS += 1
    return -x + (CALLS % 10**6 > 20_000)


def previous(self, x):
    last, self.last = self.last, x[0]
    return [last - x[0]]


WITH_MEMORY = {
    "self.past": lambda: model(delayed, past=collections.deque([1.0] * 1000)),
    "PAST": lambda: model(delayed_by_a_global),
    "history": delayed_by_a_closure,
    "self.(ring|place)": lambda: model(in_a_ring, ring=np.ones(10_000), place=0),
    "self.ring": lambda: model(shifted, ring=np.ones(2000)),
    "self.seen": lambda: model(by_time, seen={}),
    "self.(times|values)": lambda: model(interpolated, times=[], values=[]),
    "self.is_on": lambda: model(thermostat, target=293.0, is_on=True),
    "CALLS": lambda: model(with_a_clock),
    "self.last": lambda: model(previous, last=0.0),
}


@pytest.mark.parametrize("backend", [None, "numba", "python"])
@pytest.mark.parametrize("name", WITH_MEMORY)
def test_memory_is_refused_with_its_place_and_the_remedy(name, backend):
    with pytest.raises(rds.TraceError, match=f"changes {name}.*delay.*coordinates") as caught:
        WITH_MEMORY[name]().discretize(0.01, backend=backend)
    assert "backend=" not in str(caught.value)


@pytest.mark.parametrize("backend", [None, "python"])
def test_a_map_that_remembers_its_draws_is_refused(backend):
    class MovingAverage(rds.RandomMap):
        space, noise, draws = rds.Space("x"), rds.Normal(), [0.0] * 500

        def step(self, x, draw):
            self.draws.insert(0, draw)
            return x / 2 + self.draws.pop()

    with pytest.raises(rds.TraceError, match=r"changes MovingAverage\.draws"):
        MovingAverage().cocycle(backend=backend)


def test_a_guard_and_a_conjugacy_with_memory_are_refused():
    past = collections.deque([0.0] * 200)

    def late(x):
        past.append(x[0])
        return past.popleft()

    class Cell(rds.ItoSDE):
        space = rds.Space("v")

        def drift(self, x):
            return 2 - x

        @rds.event
        def spike(self, x):
            return late(x) - 1, [0]

    class Shift(rds.TracedConjugacy):
        domain = rds.Space("x")

        def transform(self, x):
            return x + late(x)

        untransform = transform

    with pytest.raises(rds.TraceError, match="spike changes past"):
        Cell().discretize(0.01)
    with pytest.raises(rds.TraceError, match="transform changes past"):
        Shift().forward(rds.WienerShift(1).sample(), [1.0])


@functools.lru_cache
def doubled(number):
    return 2 * number


class Harmless(rds.ItoSDE):
    space = rds.Space("x", "y")

    def __init__(self):
        self.rate, self.calls, self.log, self.table, self.lazy = 0.5, 0, [], {}, None
        self.matrix = np.array([[0.0, 1], [0, 0]])

    @functools.cached_property
    def damping(self):
        return 2 * self.rate

    def drift(self, x):
        self.calls += 1
        self.log.append(x[0])
        if self.lazy is None:
            self.lazy = 1.0
        self.matrix[0, 0] = x[0]
        force = self.matrix[0, 1] * self.lazy * self.table.setdefault("k", doubled(0.5))
        return [-self.damping * self.matrix[0, 0], force]


@pytest.mark.parametrize("backend", [None, "python"])
def test_caches_counters_logs_and_scratch_arrays_are_no_memory(backend):
    phi = Harmless().discretize(0.01, "euler", backend=backend)
    assert_allclose(phi(1, phi.base.sample(), [100, 0]), [100 * 0.99**100, 1])
