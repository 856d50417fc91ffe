"""The same work in rds and in its peers. Times are per point (or path) and step."""

import numpy as np
import peer_c
import peer_numba
from systems import SYSTEMS
from timing import compare, race, same_law, same_values

import rds

DT = 1e-3


def increments(omega, steps, dt=DT):
    return np.diff(omega(np.arange(steps + 1) * dt)[:, 0])


def ensemble():
    """10⁵ points under one path."""
    for system in SYSTEMS:
        one_ensemble(system)


def one_ensemble(system, points=100_000, steps=1000):
    phi = system.model.discretize(DT)
    omega, x = phi.base.sample(1), system.model.box.sample(phi.space, points)
    start, dW = system.to_scheme(x), increments(omega, steps)
    peers = {"C": (peer_c, points, 1), "numba loop": (peer_numba, points // 20, None)}
    runs = {"rds": lambda: phi(steps * DT, omega, x)}
    for name, (peer, count, _) in peers.items():
        runs[name] = lambda peer=peer, count=count: peer.ensemble(system, start[:count], dW, DT)
    seconds, results = race(runs)
    ours = seconds["rds"] / (points * steps) * 1e9
    for name, (_, count, target) in peers.items():
        same_values(phi.space, results["rds"][:count], system.from_scheme(results[name]))
        theirs = seconds[name] / (count * steps) * 1e9
        compare("10⁵ points, one path", system.name, name, ours, theirs, target)


def noise():
    """Wiener increments at step 1e-3, beside NumPy's normal numbers."""
    from rds.noise import bridge, philox

    keys, generator, count = philox.keys("wiener", 0, 1, [0])[0], np.random.default_rng(0), 10**6
    seconds, results = race(
        {
            "rds": lambda: bridge.increments(keys, 0, 10**15, count),
            "numpy": lambda: generator.standard_normal(count),
        },
        rounds=30,
    )
    same_law(results["rds"][:, 0] ** 2 / DT, results["numpy"] ** 2)
    ours, theirs = (seconds[name] / count * 1e9 for name in ("rds", "numpy"))
    compare("Wiener increments", "", "`standard_normal`", ours, theirs, 2)


def threads():
    """Two threads beside one."""
    model = SYSTEMS[0].model
    phi = model.discretize(DT)
    omega, x = phi.base.sample(1), model.box.sample(phi.space, 100_000)

    def on(count):
        with rds.use_threads(count):
            return phi(4.0, omega, x)

    seconds, results = race({2: lambda: on(2), 1: lambda: on(1)})
    assert np.array_equal(results[1], results[2])
    ours, theirs = (seconds[count] / 4e8 * 1e9 for count in (2, 1))
    compare("10⁵ points, two threads", SYSTEMS[0].name, "one thread", ours, theirs, 1.8)


def exponents():
    """The top exponent and the full spectrum over 64 paths."""
    one_spectrum(SYSTEMS[0], "top exponent, 64 paths", 1)
    for system in SYSTEMS:
        one_spectrum(system, "full spectrum, 64 paths", len(system.start))


def one_spectrum(system, work, count, steps=200_000):
    phi, starts = system.model.discretize(DT), system.to_scheme([system.start] * 64)
    options = {"time": steps * DT, "transient": 0, "count": count}
    seconds, results = race(
        {
            "rds": lambda: rds.lyapunov_spectrum(phi, system.start, **options).samples,
            "numba": lambda: peer_numba.exponents(system, starts, steps, DT, count),
        },
        rounds=5,
    )
    same_law(results["rds"], results["numba"])
    ours, theirs = (seconds[name] / (64 * steps) * 1e9 for name in ("rds", "numba"))
    compare(work, system.name, "numba loop with QR", ours, theirs, 4)
