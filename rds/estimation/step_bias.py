"""The bias that the step causes, from companion runs at other steps on the same noise.

A companion at twice the step magnifies the bias, and if its paths stay with the main ones a quarter
of the samples is plenty. Under chaos they part, and the difference is noisy; a companion that is
coarser still, or a longer one, then does better. A coarse run can go wrong where the main one does
not, even with finite states, so a large difference is confirmed at half the step.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array
from rds.estimation.sampling import BiasEstimate, beyond_noise

#: The steps of the companions, in main steps. With 2 and 5 a decimal step stays a cheap one.
_DOUBLE, _COARSE, _COARSEST, _HALF, _FINE = 2, 5, 10, 0.5, 0.2
#: The bias is taken to be proportional to the step if two coarse runs agree within this factor.
_PROPORTIONAL = 1.6
#: The shares of the samples that a companion first repeats, and that one at half the step may.
_FIRST_SHARE, _FIRST_HALF_STEP_SHARE, _MOST_HALF_STEP_SHARE = 1 / 4, 1 / 32, 1 / 2
#: A bias is known well enough once its noise is below this share of the whole error.
_PRECISION = 0.6
#: The share of the quantities that may be known less well, or may disagree.
_EXCEPTIONS = 0.1
#: In standard errors: a clear difference, and one by which two companions disagree.
_CLEAR, _DISAGREEMENT = 4.0, 3.5
#: A companion that is so many times noisier than the main run has become unstable.
_UNSTABLE = 3.0
#: The slowest convergence that is believed, unless a slower one is declared: halving the step
#: divides the bias by this.
_SLOWEST = 2**0.5


class Comparison(NamedTuple):
    """A companion against the main run, over a `share` of its samples.

    `difference` is the companion's averages less the main run's, and `noise` its standard error.
    `stderrs` returns the standard errors of the main run and of the companion themselves.
    """

    difference: Array
    noise: Array
    share: float
    stderrs: Callable[[], tuple[Array, Array]] | None = None


#: ``compare(factor, share)`` repeats at least that share of the samples at `factor` times the step.
#: It returns None if that fails.
Compare: TypeAlias = Callable[[float, float], Comparison | None]


def step_bias(
    compare: Compare,
    order: float,
    other_errors: Array,
    *,
    finer: bool = False,
    share: float = _FIRST_SHARE,
) -> BiasEstimate:
    """Return a bias that falls with that `order`, well enough to stand beside `other_errors`.

    It is NaN if no companion can be run. With `finer`, coarser steps are not to be trusted. The
    first companion repeats that `share` of the samples.
    """
    ladder = _Ladder(compare, order, other_errors)
    if finer and (fine := ladder.rung(_FINE, 1)) is not None:
        return fine.bias
    found = ladder.from_double_step(share) or ladder.from_half_step()
    return found or BiasEstimate(np.full_like(other_errors, np.nan), np.zeros_like(other_errors))


def extrapolated(coarse: Array, fine: Array, order: float) -> Array:
    """Return Richardson's extrapolation from a step and its half. An infinity stays as it is."""
    finite = np.isfinite(coarse) & np.isfinite(fine)
    change = np.subtract(fine, coarse, where=finite, out=np.zeros(finite.shape))
    return np.asarray(fine + change / (2**order - 1))


def extrapolated_order(order: float) -> float:
    """Return the order of the bias that extrapolation leaves."""
    return order + min(order, 1)


class _Rung(NamedTuple):
    """A companion whose difference is `gain` times the main run's bias."""

    compared: Comparison
    gain: float

    @property
    def bias(self) -> BiasEstimate:
        difference, noise, *_ = self.compared
        return BiasEstimate(difference / self.gain, np.nan_to_num(noise) / abs(self.gain))

    def is_unstable(self) -> bool:
        """Return whether its paths scatter far more than the main run's do."""
        if self.compared.stderrs is None:
            return False
        main, own = self.compared.stderrs()
        return not _mostly(own <= _UNSTABLE * main)


class _Ladder:
    """Climbs up and down the steps until the bias is known."""

    def __init__(self, compare: Compare, order: float, other_errors: Array) -> None:
        self._compare, self._order, self._others = compare, order, other_errors

    def rung(self, factor: float, share: float) -> _Rung | None:
        compared = self._compare(factor, share)
        return None if compared is None else _Rung(compared, factor**self._order - 1)

    def from_double_step(self, first_share: float) -> BiasEstimate | None:
        if (double := self.rung(_DOUBLE, first_share)) is None:
            return None
        if (shortfall := self._shortfall(double.bias)) <= 1:
            return self._confirmed(double.bias, double)
        if double.is_unstable():
            return None
        share = double.compared.share * shortfall
        # At second order, twice the step magnifies the bias enough already.
        if share > 2 * _FIRST_SHARE and self._order < 2:
            coarse = self.rung(_COARSE, 1)
            if coarse is not None and self._is_believable(coarse, double.bias):
                is_sharper = coarse.bias.noise < double.bias.noise
                return self._confirmed(
                    BiasEstimate(*np.where(is_sharper, coarse.bias, double.bias)), double
                )
        longer = self.rung(_DOUBLE, share)
        return None if longer is None else self._confirmed(longer.bias, longer)

    def from_half_step(self) -> BiasEstimate | None:
        half = self.rung(_HALF, _FIRST_HALF_STEP_SHARE)
        if half is not None and (shortfall := self._shortfall(half.bias)) > 1:
            half = self.rung(_HALF, min(half.compared.share * shortfall, _MOST_HALF_STEP_SHARE))
        return None if half is None else half.bias

    def _is_believable(self, rung: _Rung, double: BiasEstimate) -> bool:
        """Return whether the coarse run's bias is harmless, or still proportional to the step."""
        coarse = rung.bias
        allowed = _DISAGREEMENT * np.hypot(coarse.noise, double.noise)
        if rung.is_unstable() or not _mostly(np.abs(coarse.value - double.value) <= allowed):
            return False
        harmless = np.abs(coarse.value) <= self._others
        if _mostly(harmless):
            return True
        if (coarser := self.rung(_COARSEST, 2 * _FIRST_SHARE)) is None:
            return False
        slack = _DISAGREEMENT * np.hypot(coarse.noise, coarser.bias.noise)
        proportional = np.abs(coarser.bias.value) <= _PROPORTIONAL * np.abs(coarse.value) + slack
        return _mostly(harmless | proportional)

    def _confirmed(self, found: BiasEstimate, double: _Rung) -> BiasEstimate:
        """Return what coarser steps have `found`, corrected at half the step where it is large."""
        half_gain = _HALF**self._order - 1
        # How much of the samples the half step needs, to tell a bias of this size clearly. Its
        # difference is no noisier than that of an independent run, even if the coarse one's is.
        independent = self._others * np.sqrt(2 / double.compared.share)
        noise = np.minimum(double.bias.noise * abs(double.gain), independent) / abs(half_gain)
        with np.errstate(all="ignore"):
            shares = double.compared.share * (_CLEAR * noise / found.value) ** 2
        large = np.abs(found.value) > self._others
        if not _mostly(~large) and double.is_unstable():
            shares = np.minimum(shares, _FIRST_SHARE)
        large &= shares <= _FIRST_SHARE
        if _mostly(~large):
            return found
        rung = self.rung(_HALF, max(np.median(shares[large]), _FIRST_HALF_STEP_SHARE))
        if rung is None:
            return found
        # The two differences show by what factor the bias really falls as the step is halved.
        with np.errstate(all="ignore"):
            factor = np.abs(double.compared.difference / rung.compared.difference)
            scale = abs(half_gain) / (1 - 1 / np.maximum(factor, min(_SLOWEST, 2**self._order)))
        half = rung.bias
        corrected = BiasEstimate(half.value * scale, half.noise * scale)
        is_clear = np.abs(half.value) > _CLEAR * half.noise
        refutes = np.abs(found.value) > np.abs(half.value) + _CLEAR * half.noise
        return BiasEstimate(*np.where(large & (is_clear | refutes), corrected, found))

    def _shortfall(self, bias: BiasEstimate) -> float:
        """Return how many times more samples a companion would need to be precise enough."""
        whole = np.hypot(self._others, beyond_noise(bias.value, _CLEAR / 2 * bias.noise))
        if not (known := whole > 0).any():
            return 0.0
        ratios = bias.noise[known] / (_PRECISION * whole[known])
        return float(np.quantile(ratios, 1 - _EXCEPTIONS, method="higher") ** 2)


def _mostly(holds: NDArray[np.bool_]) -> bool:
    """Return whether something holds for all of a few quantities, or for nearly all of many."""
    return bool(np.count_nonzero(~holds) <= int(_EXCEPTIONS * len(holds)))
