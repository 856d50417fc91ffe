"""The time to an accuracy. Each side takes its cheapest setting that reaches it."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numba
import numpy as np
from scipy import integrate
from timing import compare, figure, header, race, row

import rds

RELEASE = "8837b84"
TOLERANCES = [10 ** (-k / 2) for k in range(4, 27)]
NO_NOISE = rds.WienerShift(0).sample()


def rossler(x, y, z):
    return -y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)


def lorenz(x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def van_der_pol(x, v):
    return v, 1000 * (1 - x * x) * v - x


def oregonator(x, y, z):
    return 77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)


def model_of(field, dim):
    members = {"space": rds.Space(*"xyz"[:dim]), "drift": lambda _, state: field(*state)}
    return type(field.__name__, (rds.ItoSDE,), members)()


def by_scipy(field, start, time, method, rtol, **more):
    options = {"rtol": rtol, "atol": rtol / 1000, **more}
    return integrate.solve_ivp(lambda t, x: field(*x), (0, time), start, method, **options).y[:, -1]


def cheapest(run, settings, exact, error):
    """Return the run at the first of the `settings` that is accurate, and the next one too."""
    earlier = None
    for setting in settings:
        try:
            is_accurate = np.max(np.abs(run(setting)[: len(exact)] - exact)) <= error
        except rds.DivergenceError:
            is_accurate = False
        if is_accurate and earlier is not None:
            return partial(run, earlier)
        earlier = setting if is_accurate else None
    raise SystemExit(f"No setting reaches the error {error}.")


def rk4_loop(field):
    f = numba.njit(field, fastmath=True, inline="always")

    @numba.njit(fastmath=True)
    def run(starts, steps, h):
        ends = np.empty_like(starts)
        for i in range(len(starts)):
            x, y, z = starts[i]
            for _ in range(steps):
                a = f(x, y, z)
                b = f(x + h / 2 * a[0], y + h / 2 * a[1], z + h / 2 * a[2])
                c = f(x + h / 2 * b[0], y + h / 2 * b[1], z + h / 2 * b[2])
                d = f(x + h * c[0], y + h * c[1], z + h * c[2])
                x += h / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0])
                y += h / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1])
                z += h / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2])
            ends[i] = x, y, z
        return ends

    return run


def chaos():
    """Rössler's and Lorenz's systems to an error of 1e-6. Times are for one orbit."""
    for field, start, time in (rossler, [1, 1, 0], 100), (lorenz, [1, 1, 20], 10):
        starts = start + np.random.default_rng(0).uniform(0, 0.01, (1000, 3))
        exact = np.array([by_scipy(field, x, time, "DOP853", 1e-13) for x in starts[:8]])
        for count in 1, 1000:
            one_system(field, starts[:count], time, exact[:count])


def one_system(field, starts, time, exact):
    import peer_diffrax

    model, loop = model_of(field, 3), rk4_loop(field)
    # Decimal steps that divide the time.
    steps = [size / 10**k for k in range(1, 6) for size in (8, 5, 4, 2.5, 2, 1.25, 1)]
    steps = [step for step in steps if abs(time / step - round(time / step)) < 1e-6]
    best, ours = partial(cheapest, exact=exact, error=1e-6), ("rk4", "rk8")
    runs = {"numba": best(lambda step: loop(starts, round(time / step), step), steps)}
    for scheme in ours:
        cocycles = [model.discretize(step, scheme) for step in steps]
        runs[scheme] = best(lambda phi: phi(time, NO_NOISE, starts), cocycles)
    solvers = ("Tsit5", "Dopri5", "Dopri8") if len(starts) > 1 else ()
    for name in solvers:
        runs[name] = best(partial(peer_diffrax.adaptive, name, field, starts, time), TOLERANCES)
    seconds = {name: each / len(starts) * 1e9 for name, each in race(runs)[0].items()}
    peers = {"RK4, numba loop": (seconds["numba"], 5 if solvers else 0.8)}
    if solvers:
        name = min(solvers, key=seconds.get)
        peers[f"diffrax, {name}"] = seconds[name], 3
    for scheme in ours:
        work = f"{len(starts):,} orbit{'s' * bool(solvers)} to 1e-6, `{scheme}`"
        for name, (theirs, target) in peers.items():
            compare(work, field.__name__, name, seconds[scheme], theirs, target)


def stiff():
    """Two relaxation oscillators to a relative error of 1e-3."""
    one_stiff_system(van_der_pol, [2, 0], 3000)
    one_stiff_system(oregonator, [1, 2, 3], 360)


def one_stiff_system(field, start, time):
    exact, model = by_scipy(field, start, time, "Radau", 1e-11), model_of(field, len(start))
    schemes = {rtol: rds.Adaptive(rtol, rtol / 1000) for rtol in TOLERANCES[:14]}
    cocycles = {rtol: model.discretize(10, scheme) for rtol, scheme in schemes.items()}
    best = partial(cheapest, exact=np.ones_like(exact), error=1e-3)
    runs = {"rds": best(lambda rtol: cocycles[rtol](time, NO_NOISE, start) / exact, cocycles)}
    for name in "LSODA", "Radau", "BDF":
        solve = partial(by_scipy, field, start, time, name)
        runs[name] = best(lambda rtol, solve=solve: solve(rtol) / exact, TOLERANCES)
    seconds = {name: each * 1e9 for name, each in race(runs, 3)[0].items()}
    ours, name = seconds.pop("rds"), min(seconds, key=seconds.get)
    compare("one orbit to 1e-3", field.__name__, f"SciPy, {name}", ours, seconds[name], 2)


EXPONENTS = """
import json, time, warnings, rds

class Oscillator(rds.ItoSDE):
    space = rds.Space("q", "p")
    def drift(self, x): return [x[1], -0.02 * x[1] - 400 * x[0]]
    def diffusion(self, x): return [[0], [1]]

def timed(model, tolerance, seed):
    start = time.process_time()
    way = {"method": "simulation"} if hasattr(rds, "resonances") else {}
    found = rds.lyapunov_spectrum(model, [1, 0], count=1, tolerance=tolerance, seed=seed, **way)
    return time.process_time() - start, float(found.value[0]), float(found.error[0])

warnings.simplefilter("ignore")
problems = (rds.models.ShearedHopf(b=8), 0.003), (Oscillator(), 0.0005)
print(json.dumps([[timed(*each, seed) for seed in range(6)][1:] for each in problems]))
"""


def release():
    """Top exponents from the model alone, beside the last release. Medians of five seeds."""
    ours, theirs = (np.median(each, axis=1) for each in now_and_in_the_release(EXPONENTS))
    header("top exponent", "rds, s", "release, s", "ratio", "target")
    names = "`ShearedHopf(b=8)` to 0.003", "a weakly damped oscillator to 5%"
    for name, new, old in zip(names, ours, theirs, strict=True):
        if abs(new[1] - old[1]) > 2 * np.hypot(new[2], old[2]):
            raise SystemExit(f"The release computed something else: {old[1]} for {new[1]}.")
        goal = "2 ×" + " **missed**" * bool(old[0] < 2 * new[0])
        row(name, figure(new[0]), figure(old[0]), f"{figure(old[0] / new[0])} ×", goal)


PAPER = """
import contextlib, io, time
from rds import cli

def timed(folder):
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        cli.main(["paper", "--output", folder], standalone_mode=False)
    return time.process_time() - start

print([timed("first"), timed("second")][1])
"""


def paper():
    """All the figures of `rds paper`, beside the last release. A first run compiles."""
    ours, theirs = now_and_in_the_release(PAPER)
    header("command", "rds, s", "release, s", "ratio", "target")
    goal = "3 ×" + " **missed**" * (theirs < 3 * ours)
    row("`rds paper`", figure(ours), figure(theirs), f"{figure(theirs / ours)} ×", goal)


def now_and_in_the_release(program):
    """Return what a `program` prints, as JSON, under this code and under the last release."""
    root = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", root, folder], check=True)
        subprocess.run(["git", "checkout", "--quiet", RELEASE], cwd=folder, check=True)
        return printed_by(program, root), printed_by(program, folder)


def printed_by(program, folder):
    with tempfile.TemporaryDirectory() as packages:
        install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", packages]
        subprocess.run([*install, folder], check=True)
        environment = os.environ | {"PYTHONPATH": packages, "RDS_NUM_THREADS": "1"}
        command = [sys.executable, "-c", program]
        return json.loads(subprocess.check_output(command, env=environment, cwd=packages))
