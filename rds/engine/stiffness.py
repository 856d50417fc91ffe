"""The fastest mode of a drift at a state, from short steps of a kernel without noise."""

from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.engine.system import CompiledSystem
from rds.theory.numerics.channels import Channel

#: The power iteration takes so many rounds, and its later half counts.
_ROUNDS = 12
#: Displacements are this share of the state.
_OFFSET = 1e-7
#: A step is short enough to show the rates if it changes a displacement by less than this.
_LINEAR = 0.1
#: Steps are tried that are so many times shorter than the one before, so many times.
_SHORTER, _TRIES = 100, 7


class Mode(NamedTuple):
    """The size of the Jacobian's largest eigenvalue, and whether that is negative."""

    rate: float = 0.0
    decays: bool = False


def fastest_mode(system: CompiledSystem, x: Array, noise: Array, dt: float) -> Mode:
    """Return the mode at the kernel's coordinates `x`, whose step of `dt` reads that `noise`.

    It has the rate 0 if none is found, as on a jump.
    """
    quiet, dim = noise.copy(), system.space.dim
    for channel in system.channels.keys() - {Channel.VALUES, Channel.TIME}:
        quiet[system.channels[channel]] = 0

    def moved(y: Array, length: float) -> Array:
        ensemble = system.kernel.load(y[None], np.empty((1, 0, dim)), 1)
        ensemble.advance(quiet[None, :, None], length)
        return np.asarray(ensemble.states()[0, :dim])

    with np.errstate(all="ignore"):
        for length in dt / _SHORTER ** np.arange(1.0, _TRIES + 1):
            end = moved(x, length)
            sizes = np.abs(x[:dim]) + np.abs(end)
            sizes = _OFFSET * np.where(sizes > 0, sizes, sizes.max() or 1)
            v, strains, cosines = 2 + np.cos(np.arange(dim)), [], []
            for _ in range(_ROUNDS):
                v = v / np.linalg.norm(v)
                displaced = moved(np.concatenate([x[:dim] + sizes * v, x[dim:]]), length)
                change = system.space.difference(displaced, end) / sizes - v
                strains.append(np.linalg.norm(change))
                cosines.append(v @ change / strains[-1])
                v = change
            if 0 in strains:
                break
            if (strain := np.exp(np.log(strains[_ROUNDS // 2 :]).mean())) < _LINEAR:
                return Mode(float(strain / length), bool(max(cosines[_ROUNDS // 2 :]) < -0.5))
    return Mode()
