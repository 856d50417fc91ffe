"""Networks and fields, against careful NumPy with a hand-derived tangent, and against diffrax."""

import numpy as np
from costs import limit, process
from threadpoolctl import threadpool_limits
from timing import compare, figure, header, race, row, same_values

from rds.models import AllenCahn, KuramotoSivashinsky, Lorenz96, RateNetwork

DT = 0.01

FIRST_RESULT = """
import rds
model = rds.models.{model}
phi = model.discretize(0.01)
phi.tangent(0.1, phi.base.sample(), model.box.sample(phi.space, 1)[0], [1.0] * phi.space.dim)
"""


def numpy_network(weights, sigma, x, v, steps, draw):
    """Heun's scheme. The states and their vectors are the columns of one product."""
    paths = len(x)
    state = np.ascontiguousarray(np.vstack([x, v]).T)
    signal = np.empty_like(state)

    def half_step(state):
        rates = np.tanh(state[:, :paths], out=signal[:, :paths])
        np.multiply(1 - rates * rates, state[:, paths:], out=signal[:, paths:])
        change = weights @ signal
        change -= state
        change *= DT / 2
        return change

    for step in range(steps):
        first = half_step(state)
        state += first
        state[:, :paths] += sigma * draw(step, (len(state), paths))
        state += half_step(state + first)
    return state[:, :paths].T, state[:, paths:].T


def numpy_ring(forcing, sigma, x, steps, draw):
    """Heun's scheme for Lorenz 96, with ghost sites in place of rolls."""
    x, padded = x.copy(), np.empty(len(x) + 3)

    def half_step(x):
        padded[2:-1], padded[:2], padded[-1] = x, x[-2:], x[0]
        change = padded[3:] - padded[:-3]
        change *= padded[1:-2]
        change -= x
        change += forcing
        change *= DT / 2
        return change

    for step in range(steps):
        first = half_step(x)
        x += first
        x += sigma * draw(step, len(x))
        x += half_step(x + first)
    return x


def fresh_noise():
    generator = np.random.default_rng(0)
    return lambda step, shape: generator.normal(scale=DT**0.5, size=shape)


def noise_of(omega, steps):
    """Return the same increments as rds has, with the components first."""
    increments = np.diff(omega(np.arange(steps + 1) * DT), axis=0)
    return lambda step, shape: increments[step].T


def large():
    """One thread, noise included."""
    with threadpool_limits(1):
        one_network("dense network, 1,000 cells", RateNetwork(1000), 100, 0.9)
        one_network("the same with 20 inputs a cell", RateNetwork(1000, inputs=20), 500, 2)
        one_ring()


def one_network(name, model, steps, target, paths=16):
    import peer_diffrax

    phi, weights = model.discretize(DT, "heun"), model.gain * model.weights
    omega, x = phi.base.samples(paths), model.box.sample(phi.space, paths)
    v = np.cos(np.arange(x.size)).reshape(x.shape)
    ends, vectors = numpy_network(weights, model.sigma, x, v, 10, noise_of(omega, 10))
    same_values(phi.space, phi(10 * DT, omega, x), ends)
    same_values(phi.space, phi.tangent(10 * DT, omega, x, v), vectors)
    quiet = numpy_network(weights, 0, x, v, 10, fresh_noise())
    same_values(phi.space, quiet[1], peer_diffrax.network(weights, 0.0, x, v, 10, DT)[1])
    runs = {
        "rds": lambda: phi.start_run(omega, x, v[:, None]).stretch(steps * DT),
        "NumPy": lambda: numpy_network(weights, model.sigma, x, v, steps, fresh_noise()),
        "diffrax": lambda: peer_diffrax.network(weights, model.sigma, x, v, steps, DT),
    }
    each = {key: time / (paths * steps) * 1e9 for key, time in race(runs, 3)[0].items()}
    for peer, goal in (("NumPy", target), ("diffrax", None)):
        compare("16 paths, one vector", name, peer, each["rds"], each[peer], goal)


def one_ring(sites=10_000, steps=2000):
    import peer_diffrax

    model = Lorenz96(sites)
    phi, given = model.discretize(DT, "heun"), (model.forcing, model.sigma)
    omega, x = phi.base.sample(), model.box.sample(phi.space, 1)[0]
    same_values(phi.space, phi(10 * DT, omega, x), numpy_ring(*given, x, 10, noise_of(omega, 10)))
    quiet = numpy_ring(model.forcing, 0, x, 10, fresh_noise())
    same_values(phi.space, quiet, peer_diffrax.ring(model.forcing, 0.0, x, 10, DT))
    runs = {
        "rds": lambda: phi(steps * DT, omega, x),
        "NumPy": lambda: numpy_ring(*given, x, steps, fresh_noise()),
        "diffrax": lambda: peer_diffrax.ring(*given, x, steps, DT),
    }
    each = {key: time / (sites * steps) * 1e9 for key, time in race(runs, 5)[0].items()}
    for peer, goal in (("NumPy", 2.5), ("diffrax", None)):
        compare(
            "one path, for each site", "Lorenz 96, 10⁴ sites", peer, each["rds"], each[peer], goal
        )


def large_sizes():
    """The time to a first result, and the cost of a coordinate at ten times the size."""
    header("what", "cost", "target")
    for model in (
        "RateNetwork(60)",
        "RateNetwork(3000)",
        "RateNetwork(100_000, inputs=20)",
        "KuramotoSivashinsky(2048, 1400)",
    ):
        code = ["-c", FIRST_RESULT.format(model=model)]
        limit(
            f"first tangent of `{model}`, with an empty cache", process(*code, cold=True), "s", 15
        )
        limit("the same from the cache", min(process(*code) for _ in range(3)), "s", 3)
    sizes = 10**3, 10**4, 10**5, 10**6
    header("ns for a coordinate and step, one path", *(f"d = {size:,}" for size in sizes))
    for name, make in {
        "Lorenz 96": Lorenz96,
        "network with 20 inputs a cell": lambda n: RateNetwork(n, inputs=20),
        "Allen–Cahn": AllenCahn,
        "Kuramoto–Sivashinsky": lambda n: KuramotoSivashinsky(n, n / 1.5),
    }.items():
        row(name, *(figure(cost_of_a_coordinate(make(size))) for size in sizes))


def cost_of_a_coordinate(model):
    phi = model.discretize(DT, model.default_scheme or "heun")
    steps = max(10**7 // phi.space.dim, 200)
    omega, x = phi.base.sample(), model.box.sample(phi.space, 1)
    seconds = race({0: lambda: phi(steps * DT, omega, x)}, rounds=1)[0][0]
    return seconds / (steps * phi.space.dim) * 1e9
