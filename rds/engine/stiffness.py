"""The fastest mode of a drift at a state, from short steps of a kernel without noise."""

import math
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.engine.system import CompiledSystem
from rds.theory.numerics.channels import Channel

#: The power iteration takes so many rounds, and its later half counts.
_ROUNDS = 12
#: Displacements are this share of the state.
_OFFSET = 1e-7
#: Each step that is tried is so many times shorter than the one before, and there are so many.
_SHORTER, _TRIES = 20, 10
#: A rate is believed once two steps in a row give it within this share. Rounding would not.
_AGREEING = 0.2
#: A mode is of no interest if its rate times the whole step is below this.
_SLOW = 0.1


class Mode(NamedTuple):
    """The size of the Jacobian's largest eigenvalue, and whether that is negative."""

    rate: float = 0.0
    decays: bool = False


def fastest_mode(system: CompiledSystem, x: Array, noise: Array, dt: float) -> Mode:
    """Return the mode at the kernel's coordinates `x`, whose step of `dt` reads that `noise`.

    It has the rate 0 if it is slow for that step, or if none is found, as on a jump.
    """
    quiet, dim = noise.copy(), system.space.dim
    for channel in system.channels.keys() - {Channel.VALUES, Channel.TIME}:
        quiet[system.channels[channel]] = 0

    def moved(y: Array, length: float) -> Array:
        ensemble = system.kernel.load(y[None], np.empty((1, 0, dim)), 1)
        ensemble.advance(quiet[None, :, None], length)
        return np.asarray(ensemble.states()[0, :dim])

    def over(length: float) -> Mode:
        """Find the mode by power iteration, with each coordinate in units of its own size."""
        end = moved(x, length)
        sizes = np.abs(x[:dim]) + np.abs(end)
        sizes = _OFFSET * np.where(sizes > 0, sizes, sizes.max() or 1)
        v, strains, cosines = 2 + np.cos(np.arange(dim)), [], []
        for _ in range(_ROUNDS):
            v = v / np.linalg.norm(v)
            displaced = moved(np.concatenate([x[:dim] + sizes * v, x[dim:]]), length)
            change = system.space.difference(displaced, end) / sizes - v
            if not (strain := np.linalg.norm(change)):
                return Mode()
            strains.append(strain)
            cosines.append(v @ change / strain)
            v = change
        rate = np.exp(np.log(strains[_ROUNDS // 2 :]).mean()) / length
        return Mode(float(rate), bool(max(cosines[_ROUNDS // 2 :]) < -0.5))

    before = math.nan
    with np.errstate(all="ignore"):
        for length in dt / _SHORTER ** np.arange(1.0, _TRIES + 1):
            if (mode := over(length)).rate * dt < _SLOW:
                break
            if abs(before / mode.rate - 1) < _AGREEING:
                return mode
            before = mode.rate
    return Mode()
