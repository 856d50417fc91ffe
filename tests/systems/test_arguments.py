"""The further arguments of a method get the time and the values by their names alone."""

import numpy as np
import pytest

import rds

BACKENDS = ["vector", "numba", "python"]
LINE = rds.Space("x")
TWO = rds.Uniform(0, 1), rds.Normal(5, 1)
CHAIN = rds.MarkovShift([[-1, 1], [1, -1]])


def model(kind, **members):
    space = {"configuration" if kind is rds.MechanicalSDE else "space": LINE}
    return type("Model", (kind,), space | members)()


def compiled(model, **options):
    if isinstance(model, rds.RandomMap):
        return model.cocycle(**options)
    return model.flow(0.01, **options)


def end(model, **options):
    phi = compiled(model, **options)
    return phi(3, phi.base.sample(1), np.ones(phi.space.dim))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_map_may_take_an_argument_for_each_draw(backend):
    apart = model(rds.RandomMap, noise=TWO, step=lambda self, x, a, b, t: a * x + b + t)
    together = model(rds.RandomMap, noise=TWO, step=lambda self, x, r, t: r[0] * x + r[1] + t)
    assert end(apart, backend=backend) == pytest.approx(end(together), rel=1e-14)


@pytest.mark.parametrize("backend", ["vector", "python"])
def test_draws_of_any_kind_and_values(backend):
    members = {"noise": (rds.Categorical([0.5, 0.5]), TWO[1]), "base": CHAIN}
    apart = model(
        rds.RandomMap, **members, step=lambda self, x, k, b, z: np.choose(k, [2, 3]) * x + b + z
    )
    together = model(rds.RandomMap, **members, step=lambda s, x, r, z: (2 + r[0]) * x + r[1] + z)
    assert end(apart, backend=backend) == pytest.approx(end(together), rel=1e-14)


def test_an_argument_with_a_default_keeps_it():
    assert end(model(rds.RandomMap, step=lambda self, x, r=2: r * x)) == 8
    falling = model(rds.MechanicalSDE, force=lambda self, q, v, g=2, *, t=0: [g * t])
    assert end(falling)[1] == pytest.approx(1 + 3**2)


def decay(self, x):
    return -x


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.parametrize(
    ("kind", "members"),
    [
        (rds.RandomMap, {"noise": TWO[0], "step": lambda self, x, r1, r2: x + r1 + r2}),
        (rds.RandomMap, {"noise": TWO * 2, "step": lambda self, x, r1, r2: x + r1[0] + r2}),
        (rds.RandomMap, {"noise": TWO, "base": CHAIN, "step": lambda s, x, a, b: x + a[0] + b}),
        (rds.RandomMap, {"base": CHAIN, "step": lambda self, x, z, gain: gain * x + z}),
        (rds.RandomODE, {"field": lambda self, x, z1, z2: z1 + z2 - x}),
        (rds.ItoSDE, {"drift": lambda self, x, rate: -rate * x}),
        (rds.ItoSDE, {"drift": lambda self, x, z: z - x}),
        (rds.ItoSDE, {"drift": decay, "diffusion": lambda self, x, dW: [[dW]]}),
        (rds.ItoSDE, {"base": CHAIN, "drift": lambda self, x, s: np.sin(s) - x}),
        (rds.ItoSDE, {"base": CHAIN, "drift": lambda self, x, z, a=1, t=0: z + t - a * x}),
        (rds.ItoSDE, {"base": CHAIN, "drift": lambda self, x, z, *, t=0: z + t - x}),
        (rds.ItoSDE, {"drift": decay, "hit": rds.event(lambda s, x, a=1, t=0: (x[0] - a, [t]))}),
        (rds.MechanicalSDE, {"force": lambda self, q, v, k: -k * q}),
        (rds.MechanicalSDE, {"force": lambda self, q, v: -q, "mass": lambda s, q, v: 1 + v**2}),
        (rds.MechanicalSDE, {"force": lambda self, q, v, z: z - q}),
    ],
)
def test_no_other_argument_is_filled(kind, members, backend):
    with pytest.raises(TypeError, match=r"Model\.\w+ takes \(.*\(self, "):
        compiled(model(kind, **members), backend=backend)


@pytest.mark.parametrize(
    "condition",
    [
        lambda t: t > 5,
        lambda x, level=1, t=0: t > level,
        lambda x, *, t=0: t > 1,
        lambda x, y: x > y,
    ],
)
def test_nor_of_a_condition(condition):
    with pytest.raises(TypeError, match="the time if its second argument is called t"):
        rds.first_passage(compiled(model(rds.ItoSDE, drift=decay)), 0, condition)
