"""The diffusion that a grid is laid over, and the growth of a tangent vector along it."""

import abc
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.theory.coefficients import Coefficients


class Local(NamedTuple):
    """The generator b·∇ + ½ a:∇² at some states, times the `weight` of a volume there.

    The `drift` b and the `covariance` a have a first axis for the regimes.
    """

    drift: Array
    covariance: Array
    weight: Array | float = 1.0


class Growth(NamedTuple):
    """How ln ‖v‖ changes: at a `rate`, and by noise of a `variance`.

    Its covariance with each coordinate is the `coupling`. Each has a first axis for the regimes,
    and holds the weight of a volume.
    """

    rate: Array
    variance: Array
    coupling: Array


class Process(abc.ABC):
    """A diffusion in one or two coordinates, whose regimes follow the generator `switching`."""

    switching: Array

    @abc.abstractmethod
    def at(self, x: Array) -> Local:
        """Return the generator at states of shape (..., d)."""

    @abc.abstractmethod
    def divergence(self, x: Array) -> Array:
        """Return the divergence of the covariance, in the shape of the drift."""

    @abc.abstractmethod
    def growth(self, x: Array) -> Growth:
        """Return the growth of the tangent vector that the states stand for."""

    def confirm(self, x: Array) -> None:  # noqa: B027, only a model can be misread
        """Refuse the process if it was misread at some of the states `x`, of shape (n, d)."""


def shares_of_regimes(switching: Array) -> Array:
    """Return the stationary distribution of a Markov chain, to full relative accuracy."""
    rates = switching.copy()
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    shares = np.ones(len(rates))
    for regime in range(1, len(rates)):
        shares[regime] = shares[:regime] @ rates[:regime, regime]
    return np.asarray(shares / shares.sum())


class StateProcess(Process):
    """The state of an SDE itself. On a line, a tangent vector has no direction to add to it."""

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients = coefficients
        self.switching = coefficients.switching

    def at(self, x: Array) -> Local:
        f, g = self.coefficients.at(x)
        return Local(f, np.einsum("...ik,...jk->...ij", g, g))

    def divergence(self, x: Array) -> Array:
        g, slopes = self.coefficients.at(x)[1], self.coefficients.slopes(x)[1]
        first = np.einsum("...ikj,...jk->...i", slopes, g)
        return np.asarray(first + np.einsum("...ik,...jkj->...i", g, slopes))

    def growth(self, x: Array) -> Growth:
        g, (of_f, of_g) = self.coefficients.at(x)[1], self.coefficients.slopes(x)
        variance = np.sum(of_g[..., 0, :, 0] ** 2, axis=-1)
        return Growth(of_f[..., 0, 0] - variance / 2, variance, np.sum(g * of_g[..., 0], axis=-1))

    def confirm(self, x: Array) -> None:
        self.coefficients.confirm(x)
