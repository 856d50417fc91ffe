"""Hand a result the samples and the signed biases of its run, by which it pairs with others."""

import hashlib
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from rds._support.checks import Array
from rds._support.parameters import pickled
from rds.estimation.estimator import Average
from rds.estimation.paths import Paths
from rds.estimation.sampling import Batch, BiasEstimate, Totals, beyond_noise, student_factor
from rds.estimation.time_bias import signed_fits
from rds.results.curves import Curve
from rds.results.estimates import Estimate, Spectrum
from rds.results.pairing import MOST_POINTS, MOST_SAMPLES, Pairing

#: The measured time is kept in at most so many stretches.
_STRETCHES = 32

_Conclusion = TypeVar("_Conclusion")


def paired(conclusion: _Conclusion, found: Average, make: Callable[[], Pairing]) -> _Conclusion:
    """Give each estimate, spectrum or curve in a new `conclusion` the pairing of its quantities.

    Those are known by their values and errors, since an estimator may choose and sort them. A
    curve's are known by their two errors, since the square of a mean may have been taken off.
    """
    if not (results := _estimates_in(conclusion)):
        return conclusion
    with np.errstate(all="ignore"):
        pairing = make()
    field = "stderr" if isinstance(results[0], Curve) else "value"
    columns = {quantity: column for column, quantity in enumerate(_marks(found, field))}
    for result in results:
        own = _marks(result, field)
        if all(quantity in columns for quantity in own):
            chosen = np.reshape([columns[quantity] for quantity in own], np.shape(result.value))
            object.__setattr__(result, "_pairing", pairing.of_quantities(chosen))
    return conclusion


def _marks(found: Average | Estimate | Spectrum | Curve, field: str) -> list[tuple[float, float]]:
    first, errors = (np.ravel(getattr(found, name)).tolist() for name in (field, "error"))
    return list(zip(first, errors, strict=True))


def _estimates_in(conclusion: object) -> list[Estimate | Spectrum | Curve]:
    if isinstance(conclusion, Mapping):
        conclusion = list(conclusion.values())
    parts = conclusion if isinstance(conclusion, list) else [conclusion]
    curves = [each for each in parts if isinstance(each, Curve) and len(each.x) <= MOST_POINTS]
    return [*(each for each in parts if isinstance(each, Estimate | Spectrum)), *curves]


def of_samples(
    found: Average, paths: Paths, deviations: Array, layout: str = "", *, has_noise: bool = True
) -> Pairing:
    """Return the pairing of averages over `paths`, for which the time is no cause of bias.

    The `deviations` have a row for each path, unless the `layout` says what else they are.
    """
    seed, source = _source(paths, found, has_noise=has_noise)
    stderr, zeros = np.linalg.norm(deviations, axis=0), np.zeros_like(found.value)
    # Without the whole error, nothing was widened.
    widening = np.fmin(student_factor(len(deviations)), found.sampling_error / stderr)
    bias = found.step_bias or BiasEstimate(zeros, zeros)
    step_error = zeros if found.step_error is None else found.step_error
    return Pairing(
        seed=seed,
        layout=f"{source}{layout}",
        deviations=_in_groups(deviations),
        student_factor=widening,
        sampling_error=widening * stderr,
        batch_means=np.zeros((0, len(zeros))),
        time_bias=zeros,
        late_time_bias=zeros,
        step_bias=bias.value,
        time_noise=zeros,
        late_time_noise=zeros,
        step_noise=np.fmin(bias.noise / stderr, 1),
        other_time_error=found.time_error,
        other_step_error=beyond_noise(step_error, bias.size()),
    )


def of_groups(found: Average, paths: Paths, offsets: Array, layout: str) -> Pairing:
    """Return the same from the `offsets` of groups of paths, scaled to the standard errors."""
    with np.errstate(all="ignore"):
        deviations = np.nan_to_num(offsets * found.stderr / np.linalg.norm(offsets, axis=0))
        return of_samples(found, paths, deviations, layout)


def of_series(
    found: Average, paths: Paths, totals: Totals, batches: Sequence[Batch], transient: float
) -> Pairing:
    """Return the pairing of averages over the `batches` after a `transient`."""
    deviations, ends = totals.deviations()
    rows = totals.sums.shape[1]
    layout = "" if rows == len(paths) else f"; {len(paths)} paths in {rows} groups"
    if len(ends) > 1 or totals.one_orbit:
        layout += f"; {len(deviations)} batch means from {transient} to {ends.tolist()}"
    # Paths under different noise that are one orbit do not feel it.
    has_noise = not totals.one_orbit or paths.is_frozen or len(paths) == 1
    pairing = of_samples(found, paths, deviations, layout, has_noise=has_noise)
    if np.isnan(found.time_error).all():
        return pairing
    whole, late = signed_fits(batches, transient, np.ones_like(found.value))
    (bias, noise), (late_bias, late_noise) = whole, late
    is_unexplained = found.time_error > np.abs(bias)
    return pairing._replace(
        batch_means=totals.batch_means(_STRETCHES)[0].mean(axis=1),
        time_bias=bias,
        late_time_bias=late_bias,
        time_noise=noise,
        late_time_noise=late_noise,
        other_time_error=np.where(is_unexplained, found.time_error, np.abs(found.known_time_bias)),
    )


def _source(paths: Paths, found: Average, *, has_noise: bool) -> tuple[int | None, str]:
    """Return the seed of all that is random, if there is one, and text that tells the paths."""
    text = f"seed {paths.seed}"
    if paths.is_given:
        seed = None if paths.is_from_box else found.record["seed"]
        return seed, f"{text}, omega {_digest(paths.omega)}"
    if paths.is_from_box or (has_noise and found.record.get("noise") != "none"):
        return paths.seed, text
    return None, f"{text}, starts {_digest(paths.starts)}"


def _digest(value: object) -> str:
    try:
        return hashlib.sha256(pickled(value)).hexdigest()
    except (pickle.PicklingError, TypeError):
        # What cannot be described is like nothing else.
        return np.random.default_rng().bytes(32).hex()


def _in_groups(deviations: Array) -> Array:
    """Add up rows so that a path is in the same group however many there are."""
    if len(deviations) <= MOST_SAMPLES:
        return deviations
    padded = np.pad(deviations, [(0, -len(deviations) % MOST_SAMPLES), (0, 0)])
    return np.asarray(padded.reshape(-1, MOST_SAMPLES, deviations.shape[1]).sum(axis=0))
