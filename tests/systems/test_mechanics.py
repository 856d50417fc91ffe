"""Second-order systems get their first-order form."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import agrees
from rds.models import Autoparametric


@attrs.frozen
class BlockAndPendulum(rds.MechanicalSDE):
    gamma: float = 0.8
    configuration = rds.Space("l", rds.Angle("theta"))

    def mass(self, q):
        return [[1, -self.gamma * np.sin(q[1])], [-np.sin(q[1]), 1]]

    def force(self, q, v):
        block = -(0.5**0.5) * v[0] - 2 * q[0] + self.gamma * v[1] ** 2 * np.cos(q[1])
        return [block, -0.2 * v[1] - 0.5 * np.sin(q[1])]

    def noise(self, q):
        return [[2], [0]]


@pytest.mark.parametrize(
    ("scheme", "backend"), [("heun", None), ("euler", None), ("heun", "python")]
)
def test_the_block_and_pendulum_agrees_with_its_first_order_form(scheme, backend):
    ours = BlockAndPendulum().discretize(0.01, scheme, backend=backend)
    theirs, order = Autoparametric().discretize(0.01, scheme), [0, 2, 1, 3]
    omega, x = theirs.base.sample(3), np.array([0.1, 0.2, 1.0, -0.5])
    assert_allclose(ours(3, omega, x[order])[order], theirs(3, omega, x), atol=1e-8)


def chain(sites, **methods):
    members = {
        "configuration": rds.Space(rds.Block("q", sites)),
        "force": lambda self, q, v: np.diff(q, 2, prepend=0, append=0) - v,
    }
    return type("Chain", (rds.MechanicalSDE,), members | methods)()


def test_the_kinetic_energy_is_shared_equally_whatever_the_masses():
    model = chain(2, mass=lambda self, q: [1, 3], noise=lambda self, q: rds.diagonal([1, 1]))
    found = rds.stationary_mean(model.discretize(0.02), np.zeros(4), lambda x: 3 * x[3] ** 2)
    agrees(found, 0.5, within=0.012, by="stderr", bias=1e-3)


@pytest.mark.parametrize("noise", [lambda q: rds.diagonal(np.ones(len(q))), rds.diagonal])
def test_a_long_chain_stays_sparse(noise):
    model = chain(5000, mass=lambda self, q: np.full(5000, 2.0), noise=lambda self, q: noise(q))
    phi = model.discretize(0.1, "euler")
    assert phi.space.names[5000] == "q_dot[0]"
    omega, q = phi.base.sample(), np.ones(5000)
    end = phi(0.1, omega, np.append(q, 0 * q))
    assert_allclose(end[5001:-1], omega(0.1)[1:-1] / 2)


def test_a_force_may_depend_on_time_and_branch():
    model = chain(1, force=lambda self, q, v, t: [1.0 if t < 0.95 else 0.0])
    phi = model.discretize(0.1, "euler")
    assert phi(2, phi.base.sample(), [0, 0])[1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"mass": lambda self, q: np.eye(3)}, "`mass` returned shape"),
        ({"force": lambda self, q, v: [1, 2, 3]}, "`force` returned shape"),
        ({"noise": lambda self, q: [1, 2]}, "`noise` returned shape"),
    ],
)
def test_wrong_shapes_are_refused(methods, message):
    with pytest.raises(rds.TraceError, match=message):
        chain(2, **methods).discretize(0.1)


@pytest.mark.parametrize("backend", [None, "python"])
def test_a_force_may_read_the_values_of_a_base(backend):
    base = rds.MarkovShift([[-2, 2], [2, -2]]) * rds.PoissonShift(3)
    model = chain(1, base=base, force=lambda self, q, v, z: z, noise=lambda self, q: [[1]])
    phi = model.discretize(0.1, backend=backend)
    omega = phi.base.sample()
    pushes = 0.1 * omega(np.arange(30) / 10)[:, 0].sum() + omega(3.0)[1]
    assert phi(3, omega, [0, 0])[1] == pytest.approx(pushes)
