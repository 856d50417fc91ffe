"""Any code runs on the Python back end, with the same noise, schemes and analyses."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import rds
from examples import Duffing, agrees, sde
from rds import models, testing
from rds.systems.schemes.builtin import Euler


class Mixed(rds.RandomMap):
    space = rds.Space(rds.Angle("x"))
    noise = rds.Normal(1, 2), rds.Categorical([0.2, 0.8])

    def step(self, x, draws, t):
        return np.sin(x) + np.choose(draws[1], [draws[0], t])


class Logistic(rds.RandomMap):
    space = rds.Space("x")

    def step(self, x):
        return 4 * x * (1 - x)


def root(scheme):
    model = sde(lambda x: 1 - x, lambda x: [0.3 * np.sqrt(np.maximum(x, 0))])
    return lambda **backend: model.discretize(0.01, scheme, **backend)


def of(model, *arguments):
    return lambda **backend: model.discretize(0.01, *arguments, **backend)


SYSTEMS = {
    **{name: of(Duffing(), name) for name in ("heun", "tamed", "implicit", "taylor")},
    "linearly implicit": of(Duffing(), rds.LinearlyImplicit([[0, 1], [1, -0.25]])),
    "stratonovich by euler": of(models.ShearedCycle(), "euler"),
    "ito by heun": of(models.DuffingVanDerPol(), "heun"),
    "kink": root("heun"),
    "milstein": root("milstein"),
    "own scheme": of(models.Autoparametric()),
    "network": of(models.RateNetwork(5, inputs=2)),
    "random ode": lambda **backend: models.Autoparametric().flow(0.01, **backend),
    "map": Mixed().cocycle,
    "map without noise": Logistic().cocycle,
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_it_agrees_with_compiled_code(name):
    compiled, plain = SYSTEMS[name](), pickle_unless_local(SYSTEMS[name](backend="python"))
    omega, x = compiled.base.samples(2), rds.Box(0.2, 0.9).sample(compiled.space, 2)
    time = 3 if compiled.dt == 1 else 0.2
    assert_allclose(plain(time, omega, x), compiled(time, omega, x), atol=1e-9)
    assert_allclose(plain.jacobian(time, omega, x), compiled.jacobian(time, omega, x), atol=1e-5)


def pickle_unless_local(phi):
    import cloudpickle

    return pickle.loads(cloudpickle.dumps(phi))


@pytest.mark.slow
def test_code_that_cannot_be_traced_gets_its_exponent_and_obeys_the_laws():
    def drift(x):
        return [-2 * integrate.quad(lambda s: 1, 0, x[0])[0]]

    model = sde(drift, lambda x: [[special.j0(0) * float(np.sort(x)[0]) / 2]])
    with pytest.raises(rds.TraceError):
        sde(lambda x: special.dawsn(x)).discretize(0.02)
    phi = model.discretize(0.02, backend="python")
    testing.check_cocycle(phi, examples=2)
    found = rds.lyapunov_spectrum(phi, 0, time=5, paths=4, whole_error=False)
    agrees(found, -2 - 0.5**2 / 2, within=0.3, by="stderr", bias=0.05)


def test_a_map_needs_no_noise():
    agrees(
        rds.lyapunov_spectrum(Logistic().cocycle(), rds.Box(0.1, 0.9), time=2000),
        np.log(2),
        within=0.0002,
        by="stderr",
        truth_error=1e-4,
    )


def test_a_scheme_may_have_a_wall_where_the_probe_would_sit():
    class Reflecting(Euler):
        name = "reflecting"

        def step(self, sde, x, h):
            return 1 + abs(super().step(sde, x, h) - 1)

    class Slip(Reflecting):
        def step(self, sde, x, h):
            return super().step(sde, x, h) + h.dt

    model = sde(lambda x: -x, lambda x: [[1]])
    for backend in (None, "python"):
        phi = model.discretize(0.01, Reflecting(), backend=backend)
        assert phi(1, phi.base.samples(9), 1).min() >= 1
        with pytest.raises(ValueError, match="does not solve"):
            model.discretize(0.01, Slip(), backend=backend)
