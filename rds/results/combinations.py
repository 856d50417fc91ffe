"""The errors of a sum of estimates with weights, which may share their noise and their biases.

Each part of the error is measured on the sum itself, among the terms whose runs allow that. What
may be correlated and cannot be measured adds up plainly, which is the most that it can come to.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.results.base import Measured, beyond_noise
from rds.results.pairing import Pairing
from rds.theory.runs.provenance import to_json

#: The share of an average that is rounding, which differs between runs however well they pair.
_ROUNDING = 1e-12
#: A bias that only the measured time shows must exceed so many times its noise, which is large.
_CLEAR = 2.3
#: The entry of a provenance that marks an estimate as an angle.
PERIOD = "period"
#: These entries of a provenance describe one run, and are printed as such.
_OF_ONE_RUN = ("chosen", "escape_rate", "escape_rate_error", "doubts", PERIOD)


class Summand(Measured, Protocol):
    """An estimate that is no sum itself."""

    @property
    def name(self) -> str: ...
    @property
    def pairing(self) -> Pairing | None: ...


class Term(NamedTuple):
    """An estimate with its weight in a sum."""

    weight: float
    estimate: Summand

    def size(self, error: float | Array | None) -> float:
        """Return what an `error` of the estimate is in the sum. One that is not known is 0."""
        return 0.0 if error is None or math.isnan(error) else abs(self.weight) * float(error)

    @property
    def pairing(self) -> Pairing:
        """That of the estimate, which must have one."""
        assert self.estimate.pairing is not None
        return self.estimate.pairing


class Errors(NamedTuple):
    """The fields of an `Estimate` that hold its errors."""

    stderr: float
    error: float
    time_error: float | None
    step_error: float | None


def collected(first: Sequence[Term], second: Iterable[Term]) -> list[Term]:
    """Return the terms of two sums, with each estimate once."""
    terms = list(first)
    for weight, estimate in second:
        same = (index for index, term in enumerate(first) if _is_same(term.estimate, estimate))
        if (index := next(same, None)) is None:
            terms.append(Term(weight, estimate))
        else:
            terms[index] = Term(terms[index].weight + weight, estimate)
    return terms


def _is_same(first: Summand, second: Summand) -> bool:
    """Return whether two estimates are one, even if one of them has been through a file."""
    if first is second:
        return True
    ours, theirs = ((each.value, each.stderr, each.name) for each in (first, second))
    # Numbers that were typed in may be equal by chance, and so may the shares of unvisited sets.
    may_be_chance = "version" not in first.provenance or ours[:2] in ((0, 0), (1, 0))
    if ours != theirs or may_be_chance:
        return False
    # The shares of two sets may be equal by chance too, but then other paths are in them.
    if first.pairing and second.pairing:
        samples = first.pairing.deviations, second.pairing.deviations
        if not np.array_equal(*samples, equal_nan=True):
            return False
    return to_json(dict(first.provenance)) == to_json(dict(second.provenance))


def sum_of_angles(terms: Sequence[Term]) -> float:
    """Return the value of a sum, with each angle taken within half a period of the first."""
    total, first = 0.0, dict[float, float]()
    for weight, estimate in terms:
        value = float(estimate.value)
        if period := estimate.provenance.get(PERIOD):
            value -= period * float(np.rint((value - first.setdefault(period, value)) / period))
        total += weight * value
    return total


def common_record(estimates: Sequence[Summand]) -> Record:
    """Return what the provenances of some `estimates` agree on, with all their doubts."""
    records = [each.provenance for each in estimates if each.provenance]
    common = {
        name: entry
        for name, entry in (records[0].items() if records else ())
        if name not in _OF_ONE_RUN and len({to_json(each.get(name)) for each in records}) == 1
    }
    if any("seed" in record for record in records):
        common.setdefault("seed", None)
    doubts = dict.fromkeys(cause for record in records for cause in record.get("doubts", ()))
    return common | ({"doubts": list(doubts)} if doubts else {})


def errors_of(terms: Sequence[Term]) -> Errors:
    """Return the errors of a sum, in which no estimate comes twice."""
    terms = [term for term in terms if term.weight]
    with np.errstate(all="ignore"):
        stderr, sampling = _sampling_errors(terms)
        time = sum(map(_time_error, _alike(terms, _times)))
        step = sum(map(_step_error, _alike(terms, _scheme)))
        whole = math.hypot(sampling, time, step, sum(map(_other_error, terms)))
    sizes = [term.size(np.abs(term.estimate.value)) for term in terms if term.estimate.pairing]
    if len(sizes) > 1 and math.isfinite(sum(sizes)):
        whole = math.hypot(whole, _ROUNDING * sum(sizes))
    if not np.isfinite(errors := [float(term.estimate.error) for term in terms]).all():
        whole = float(np.sum(errors))
    return Errors(
        stderr,
        whole,
        _if_measured(time, [term.estimate.time_error for term in terms]),
        _if_measured(step, [term.estimate.step_error for term in terms]),
    )


def _if_measured(size: float, parts: Sequence[float | Array | None]) -> float | None:
    """Return a `size`, or None if no term has such a part, or NaN if some did not measure it."""
    if not (present := [float(part) for part in parts if part is not None]):
        return None
    return math.nan if np.isnan(present).any() else size


def _groups(terms: Iterable[Term], key: Callable[[Term], Hashable]) -> dict[Hashable, list[Term]]:
    groups: dict[Hashable, list[Term]] = {}
    for term in terms:
        groups.setdefault(key(term), []).append(term)
    return groups


def _alike(terms: Iterable[Term], key: Callable[[Term], Hashable]) -> Iterable[list[Term]]:
    """Return the groups of terms with the same `key`. One without a pairing stays alone."""
    return _groups(terms, lambda t: key(t) if t.estimate.pairing else id(t.estimate)).values()


def _seed(term: Term) -> Hashable:
    """Return what tells independent terms apart, or None for one that may depend on any other."""
    pairing, record = term.estimate.pairing, term.estimate.provenance
    if pairing is not None:
        return pairing.seed
    if "seed" not in record:
        return "own", id(term.estimate)
    return None if record.get("noise") == "none" else record["seed"]


def _times(term: Term) -> Hashable:
    record = term.estimate.provenance
    return record.get("transient"), record.get("time"), len(term.pairing.batch_means)


def _scheme(term: Term) -> Hashable:
    return tuple(map(term.estimate.provenance.get, ("scheme", "step", "extrapolated")))


def _sampling_errors(terms: Sequence[Term]) -> tuple[float, float]:
    """Return the standard error, and the same as it counts in the whole error."""
    by_seed = {
        seed: np.sum(
            [_on_same_paths(each) for each in _alike(group, lambda t: t.pairing.layout)], 0
        )
        for seed, group in _groups(terms, _seed).items()
    }
    of_any_seed = by_seed.pop(None, 0)
    stderr, widened = np.hypot.reduce([np.zeros(2), *by_seed.values()]) + of_any_seed
    return float(stderr), float(widened)


def _on_same_paths(terms: Sequence[Term]) -> tuple[float, float]:
    """Return those two for terms whose samples pair row by row, as far as each has rows."""
    if len(terms) == 1:
        weight, estimate = terms[0]
        return abs(weight) * float(estimate.stderr), abs(weight) * _sampling_error(estimate)
    deviations = np.zeros(max(len(term.pairing.deviations) for term in terms))
    for term in terms:
        deviations[: len(term.pairing.deviations)] += term.weight * term.pairing.deviations
    stderr = float(np.linalg.norm(deviations))
    return stderr, stderr * max(float(term.pairing.student_factor) for term in terms)


def _sampling_error(estimate: Summand) -> float:
    return float(estimate.pairing.sampling_error if estimate.pairing else estimate.stderr)


def _signed(terms: Sequence[Term], field: str) -> Array:
    """Return a field of the pairing that the sum would have."""
    return np.asarray(sum(term.weight * getattr(term.pairing, field) for term in terms))


def _bias(terms: Sequence[Term], name: str, stderr: float) -> float:
    """Return the size of a bias of the sum, without the noise that goes with its `stderr`."""
    noise = min(getattr(term.pairing, f"{name}_noise") for term in terms) * stderr
    return float(beyond_noise(_signed(terms, f"{name}_bias"), noise))


def _time_error(terms: Sequence[Term]) -> float:
    """Return the finite time's error in a sum of averages over the same times."""
    at_most = sum(term.size(term.estimate.time_error) for term in terms)
    is_measured = all(np.isfinite(term.estimate.time_error or 0) for term in terms)
    if len(terms) == 1 or not is_measured or len(means := _signed(terms, "batch_means")) < 2:
        return at_most
    stderr, _ = _sampling_errors(terms)
    # The whole run's fit takes a far start for a bias. So it counts only as far as the terms have
    # such a bias beside their noise, or the measured time shows one in the sum.
    share = max(np.divide(term.estimate.time_error or 0, term.estimate.stderr) for term in terms)
    likely = min(at_most, np.fmax(share * stderr, _bias(terms, "late_time", stderr)))
    slow = min(
        _bias(terms, "time", stderr), max(likely, _bias(terms, "late_time", _CLEAR * stderr))
    )
    # The end of a transient, or an unfinished period, moves all the paths together.
    shared = float(beyond_noise(means.std(ddof=1) / np.sqrt(len(means)), _CLEAR * stderr))
    unsigned = sum(term.size(term.pairing.other_time_error) for term in terms)
    return float(max(slow, shared, unsigned))


def _step_error(terms: Sequence[Term]) -> float:
    """Return the step's error in a sum of averages by the same scheme and step."""
    if len(terms) == 1 or not all(np.isfinite(term.estimate.step_error or 0) for term in terms):
        return sum(term.size(term.estimate.step_error) for term in terms)
    unsigned = sum(term.size(term.pairing.other_step_error) for term in terms)
    return math.hypot(_bias(terms, "step", _sampling_errors(terms)[0]), unsigned)


def _other_error(term: Term) -> float:
    """Return what a term's whole error holds beside sampling, time and step."""
    estimate = term.estimate
    parts = _sampling_error(estimate), estimate.time_error, estimate.step_error
    named = math.hypot(*map(term.size, parts))
    return float(beyond_noise(term.size(estimate.error), named * (1 + _ROUNDING)))
