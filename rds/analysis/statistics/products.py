"""What a window gives: a periodogram, or the products of values some lags apart."""

import abc

import attrs
import numpy as np

from rds._support.checks import Array
from rds.theory.time import whole_steps

#: The mean square of Hann's taper, sin²(πt/L).
_TAPER_POWER = 3 / 8
#: Fourth differences pass little but the highest frequencies, and multiply white noise's variance
#: by this.
_DIFFERENCES, _DIFFERENCE_GAIN = 4, 70


@attrs.frozen(eq=False)
class Products(abc.ABC):
    """What is computed from each window of a signal.

    The last two quantities are one that shows whether the paths have mixed, and the signal's
    mean.

    Attributes
    ----------
    half
        The length of half a window.
    interval
        The time between looks. If None, or if a run cannot keep to it, each step is looked at.
    """

    half: float
    interval: float | None

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of quantities."""

    @abc.abstractmethod
    def can_use(self, interval: float) -> bool:
        """Return whether looks at that `interval` will do."""

    @abc.abstractmethod
    def summary(self, halves: Array) -> Array:
        """Reduce halves of windows, whose looks are along the last axis."""

    @abc.abstractmethod
    def of_windows(self, first: Array, second: Array) -> Array:
        """Return the quantities of windows, from the summaries of their two halves."""


@attrs.frozen(eq=False)
class Periodogram(Products):
    """Welch's periodogram under Hann's taper, at the first `count` multiples of 2π/L from zero.

    After those come the level of the spectrum near the highest frequency that the looks show and
    the mean square, and then the mean of the periodogram.
    """

    count: int

    @property
    def size(self) -> int:
        return self.count + 4

    @property
    def resolution(self) -> float:
        """The spacing of the angular frequencies."""
        return np.pi / self.half

    def of_a_constant(self) -> Array:
        """Return the periodogram of the constant 1, which the taper keeps to two frequencies."""
        found = np.zeros(self.count)
        found[:2] = 2 * self.half / _TAPER_POWER * np.array([1 / 2, 1 / 4]) ** 2
        return found

    def can_use(self, interval: float) -> bool:
        return self.count - 1 <= round(self.half / interval)

    def summary(self, halves: Array) -> Array:
        """Return each half's share of its window's Fourier coefficients, and two mean squares."""
        looks = halves.shape[-1]
        transform = np.fft.rfft(halves, 2 * looks)[..., : self.count + 1] / (2 * looks)
        if self.count > looks:
            transform = np.concatenate([transform, transform[..., -2:-1].conj()], axis=-1)
        rough = np.diff(halves, _DIFFERENCES)
        level = np.mean(rough**2, axis=-1, keepdims=True) * self.half / looks / _DIFFERENCE_GAIN
        square = np.mean(halves**2, axis=-1, keepdims=True)
        return np.concatenate([transform.real, transform.imag, level, square], axis=-1)

    def of_windows(self, first: Array, second: Array) -> Array:
        # The second half is later by half a window, which changes the sign of odd coefficients.
        signs = np.tile((-1.0) ** np.arange(self.count + 1), 2)
        real, imaginary = np.split(first[..., :-2] + signs * second[..., :-2], 2, axis=-1)
        real, imaginary = _tapered(real, mirror=1), _tapered(imaginary, mirror=-1)
        power = (real**2 + imaginary**2) * (2 * self.half / _TAPER_POWER)
        squares = (first[..., -2:] + second[..., -2:]) / 2
        level, mean = power.mean(axis=-1, keepdims=True), 2 * real[..., :1]
        return np.concatenate([power, squares, level, mean], axis=-1)


def _tapered(coefficients: Array, mirror: int) -> Array:
    """Return all but the last under Hann's taper. That at −1 is `mirror` times that at 1."""
    before = np.concatenate([mirror * coefficients[..., 1:2], coefficients[..., :-2]], axis=-1)
    return np.asarray(coefficients[..., :-1] / 2 - (before + coefficients[..., 1:]) / 4)


@attrs.frozen(eq=False)
class LaggedProducts(Products):
    """The mean of f(t) f(t + lag) over the first half of a window, for each of `lags` and for 0."""

    lags: Array

    @property
    def size(self) -> int:
        return len(self.lags) + 2

    def can_use(self, interval: float) -> bool:
        return all(whole_steps(lag, interval) is not None for lag in self.lags.tolist())

    def summary(self, halves: Array) -> Array:
        return halves

    def of_windows(self, first: Array, second: Array) -> Array:
        looks = first.shape[-1]
        whole = np.fft.rfft(np.concatenate([first, second], axis=-1))
        products = np.fft.irfft(np.fft.rfft(first, 2 * looks).conj() * whole) / looks
        places = np.rint(np.append(self.lags, 0) * (looks / self.half)).astype(np.int64)
        mean = first.mean(axis=-1, keepdims=True)
        return np.concatenate([products[..., places], mean], axis=-1)
