"""Answers on a grid: the time to the default accuracy, and beside PyDDM and fplanck."""

import tracemalloc
from functools import partial

import attrs
import numpy as np
from scipy import constants, integrate
from timing import figure, header, race, row

import rds


@attrs.frozen
class Duffing(rds.ItoSDE):
    space = rds.Space("q", "p")
    sigma: float = 0.5

    def drift(self, x):
        return [x[1], x[0] - x[0] ** 3 - 0.5 * x[1]]

    def diffusion(self, x):
        return [[0], [self.sigma]]


class Swirl(rds.ItoSDE):
    """A gradient flow with a rotation along its levels, which leaves the density as it is."""

    space = rds.Space("x", "y")

    def drift(self, x):
        return swirl(*x)

    def diffusion(self, x):
        return np.eye(2)


def swirl(x, y):
    return [x - x**3 + y / 2, -y + (x - x**3) / 2]


def square(x):
    return x[0] ** 2


def beyond(x):
    return x[0] > 0


def weight(x):
    """Return the density of the double well under unit noise, but for a factor."""
    return np.exp(x**2 - x**4 / 2)


def quad(f, low, high):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-12)[0]


def grid():
    """The time and the memory of each kind of question, at the default accuracy."""
    well, rare = rds.models.AdditivePitchfork(sigma=0.5), rds.models.AdditivePitchfork(sigma=0.14)
    cell, inside = rds.models.IntegrateAndFire(), {"inside": lambda x: x[0] < 0}
    on_a_line = {
        "mean": partial(rds.stationary_mean, well, 0, square),
        "density": partial(rds.stationary_density, well, 0, "x"),
        "exponent": partial(rds.lyapunov_spectrum, well, 0),
        "moment exponent": partial(rds.moment_exponent, well, 0, 1),
        "rate of escape": partial(rds.escape_rate, well, -1, **inside),
        "rate of a reset": partial(rds.event_rate, cell, 0, "spike"),
        "mean exit time of 3 · 10¹¹": partial(rds.mean_exit_time, rare, -1, beyond),
        "chance within a time": partial(rds.exit_probability, well, -1, beyond, within=5),
    }
    in_a_plane = {
        "mean": partial(rds.stationary_mean, Duffing(), [1, 0], square),
        "density": partial(rds.stationary_density, Duffing(), [1, 0], ["q", "p"]),
        "rate of escape": partial(rds.escape_rate, Duffing(), [-1, 0], **inside),
        "mean exit time": partial(rds.mean_exit_time, Duffing(), [-1, 0], beyond),
        "a rare one": partial(rds.mean_exit_time, Duffing(sigma=0.12), [-1, 0], beyond),
    }
    header("on a grid", "coordinates", "relative error", "ms", "peak, MB", "target, ms")
    for dim, questions, target in (1, on_a_line, 50), (2, in_a_plane, 1000):
        for name, question in questions.items():
            seconds, found = race({name: partial(question, method="grid")}, rounds=3)
            tracemalloc.start()
            question(method="grid")
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            error, ms = (
                np.max(found[name].error) / np.max(abs(found[name].value)),
                1e3 * seconds[name],
            )
            mark = target if ms <= target else f"{target}, **missed**"
            row(name, dim, f"{error:.0e}", figure(ms), figure(peak / 1e6), mark)


def by_pyddm(cells):
    """Return the mean time from 0 to ±1, by Crank and Nicolson's steps."""
    import pyddm

    sizes = {"dx": 1 / cells, "dt": 1 / cells, "T_dur": 24}
    model = pyddm.gddm(drift=lambda x: x - x**3, noise=1.0, bound=1.0, mixture_coef=0, **sizes)
    solved = model.solve_numerical(method="cn")
    return np.average(model.t_domain(), weights=solved.pdf("correct") + solved.pdf("error"))


def by_fplanck(cells):
    """Return the mean of x² for the `Swirl`, in a box that is chosen with hindsight."""
    vars(np)["product"] = np.prod  # It still calls this.
    import fplanck

    extent = np.array([5.4, 7.6])
    solver = fplanck.fokker_planck(
        temperature=0.5 / constants.k,
        drag=1,
        extent=extent,
        resolution=extent / cells,
        force=lambda x, y: np.array(swirl(x, y)),
    )
    return np.sum(solver.steady_state() * solver.grid[0] ** 2)


def grid_peers():
    """Each peer at some resolutions, against a grid that is asked for the peer's true error."""
    well = rds.models.AdditivePitchfork(sigma=1)
    time = quad(lambda y: 2 * quad(weight, 0, y) / weight(y), 0, 1)
    mean = quad(lambda x: x**2 * weight(x), 0, 6) / quad(weight, 0, 6)
    exit_time = partial(rds.mean_exit_time, well, 0, lambda x: abs(x[0]) > 1)
    races = [
        ("PyDDM", by_pyddm, (100, 200, 400), exit_time, time),
        (
            "fplanck",
            by_fplanck,
            (50, 150, 400),
            partial(rds.stationary_mean, Swirl(), [1, 0], square),
            mean,
        ),
    ]
    header("peer", "cells", "its error", "its ms", "our error", "our ms", "ratio", "target")
    for name, peer, sizes, ours, truth in races:
        for cells in sizes:
            error = abs(peer(cells) / truth - 1)
            rivals = {name: partial(peer, cells), "rds": partial(ours, method="grid", rtol=error)}
            seconds, found = race(rivals, rounds=2)
            if not (own := abs(found["rds"].value / truth - 1)) <= error < 0.01:
                raise SystemExit(f"{name} computed something else: it is off by {error:.2g}.")
            ratio, (theirs, ms) = (
                seconds[name] / seconds["rds"],
                (1e3 * s for s in seconds.values()),
            )
            mark = 10 if ratio >= 10 else "10, **missed**"
            row(
                name,
                cells,
                f"{error:.0e}",
                figure(theirs),
                f"{own:.0e}",
                figure(ms),
                figure(ratio),
                mark,
            )
