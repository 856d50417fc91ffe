"""What a wall or a reset adds to the cost of a step."""

from functools import partial

import attrs
import numpy as np
import scipy.sparse
from timing import figure, header, race, row

import rds
from rds.models import ImpactOscillator, IntegrateAndFire

STEP = 0.001


@attrs.frozen
class Well(rds.ItoSDE):
    space: rds.Space

    def drift(self, x):
        return x - x**3

    def diffusion(self, x):
        return [[0.5]]


class Membrane(IntegrateAndFire):
    spike = None


class Oscillator(ImpactOscillator):
    impact = None


class Cells(rds.ItoSDE):
    space = rds.Space(rds.Block("v", 1000))

    def drift(self, v):
        return 0.8 - v

    def diffusion(self, v):
        return rds.diagonal(0.5 * np.ones_like(v))


class SpikingCells(Cells):
    @rds.event
    def spikes(self, v):
        return v - 1, lambda fired: np.where(fired, 0, v)


class Network(Cells):
    """The cells, coupled by 20 synaptic currents each."""

    space = rds.Space(rds.Block("v", 1000), rds.Block("current", 1000))
    weights = scipy.sparse.random_array((1000, 1000), density=0.02, rng=0).tocsr() / 100

    def drift(self, x):
        v, current = np.split(x, 2)
        return np.concatenate([0.8 - v + self.weights @ current, -5 * current])

    def diffusion(self, x):
        return rds.diagonal(np.repeat([0.5, 0], 1000))


class SpikingNetwork(Network):
    @rds.event
    def spikes(self, x):
        v, current = np.split(x, 2)
        return v - 1, lambda fired: np.concatenate([np.where(fired, 0, v), current + fired])


def walled(boundary):
    return Well(rds.Space(rds.Interval("x", low=0, boundary=boundary)))


def boundaries():
    """Each model against itself without the wall or the reset."""
    header("cost of a step with", "1,024 paths", "one path, 10⁵ points", "one orbit", "at most")
    line = Well(rds.Space("x"))
    for what, free, model in [
        ("a reflecting wall, double well", line, walled("reflect")),
        ("an absorbing wall, double well", line, walled("absorb")),
        ("a reset, integrate-and-fire cell", Membrane(), IntegrateAndFire()),
        ("an impact, linear oscillator", Oscillator(), ImpactOscillator()),
        ("resets, 1,000 cells", Cells(), SpikingCells()),
        ("resets, 1,000 coupled cells", Network(), SpikingNetwork()),
    ]:
        ratios = []
        for count, is_shared, time in (1024, False, 4), (10**5, True, 0.5), (1, True, 1000):
            # A large model takes fewer states, or for one orbit fewer steps.
            size = max(model.space.dim // 10, 1)
            if size > 1:
                count, time = (
                    (max(count // size // 8 * 8, 8), 0.1 if is_shared else 1)
                    if count > 1
                    else (1, time // size)
                )
            runs = {each: run_of(each, count, is_shared, time) for each in (free, model)}
            seconds = race(runs, 5)[0]
            ratio = seconds[model] / seconds[free]
            ratios.append(f"{figure(ratio)} ×" + ("" if ratio <= 1.5 else " **missed**"))
        row(what, *ratios, "1.5 ×")


def run_of(model, count, is_shared, time):
    phi = model.discretize(STEP, "heun")
    omega = phi.base.sample() if is_shared else phi.base.samples(count)
    return partial(phi, time, omega, rds.Box(0.1, 0.5).sample(phi.space, count))
