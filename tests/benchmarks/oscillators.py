"""Two noisy oscillators that are not in the gallery, q″ = force(q) − damping q′ + sigma W′."""

import attrs
import numpy as np

import rds


@attrs.frozen
class Duffing(rds.ItoSDE):
    """A polynomial in the plane, with a strange attractor."""

    damping: float = 0.25
    sigma: float = 0.5

    space = rds.Space("q", "p")
    box = rds.Box(-2.5, 2.5)

    @staticmethod
    def force(q):
        return q - q**3

    @staticmethod
    def slope(q):
        return 1 - 3 * q**2

    def drift(self, x):
        q, p = x
        return [p, self.force(q) - self.damping * p]

    def diffusion(self, x):
        return [[0], [self.sigma]]


@attrs.frozen
class Pendulum(Duffing):
    """A sine on a cylinder, with a torque."""

    damping: float = 0.2
    sigma: float = 0.6

    space = rds.Space(rds.Angle("q"), "p")

    @staticmethod
    def force(q):
        return 0.1 - np.sin(q)

    @staticmethod
    def slope(q):
        return -np.cos(q)


def with_section(model):
    """Return the `model` with an event that fires as q rises through 0.5."""

    @attrs.frozen
    class WithSection(type(model)):
        @rds.event
        def section(self, x):
            return x[0] - 0.5, None

    return WithSection()


def as_a_chain(model, cells):
    """Return a ring of so many of the `model`'s oscillators, each with a noise of its own."""

    class Chain(rds.ItoSDE):
        space = rds.Space(rds.Block("q", cells), rds.Block("p", cells))

        def drift(self, x):
            q, p = self.space.unpack(x)
            pull = np.roll(q, 1) - 2 * q + np.roll(q, -1)
            return np.concatenate([p, model.force(q) + pull - model.damping * p])

        def diffusion(self, x):
            return rds.diagonal(np.repeat([0, model.sigma], cells))

    return Chain()


@attrs.frozen
class Logistic(rds.RandomMap):
    """The logistic map, whose rate is `rate` ± `spread`."""

    rate: float = 3.5
    spread: float = 0.1

    space = rds.Space("x")
    noise = rds.Uniform(-1, 1)

    def step(self, x, u):
        return (self.rate + self.spread * u) * x * (1 - x)


OSCILLATORS = {"duffing": Duffing(), "pendulum": Pendulum()}
