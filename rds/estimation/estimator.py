"""What the driver needs of an analysis that averages, and what it hands back."""

import abc
import functools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Generic, Self, TypedDict, TypeVar

import attrs
import numpy as np

from rds._support import progress
from rds._support.checks import Array, Indices
from rds._support.parameters import Record
from rds.estimation.doubts import Doubt, announce
from rds.estimation.options import Options
from rds.estimation.paths import Paths
from rds.estimation.sampling import BiasEstimate, of_members
from rds.estimation.scales.pilot import Scales
from rds.estimation.step_bias import Compare, Comparison, step_bias
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle

Conclusion = TypeVar("Conclusion", covariant=True)

#: The default number of paths, unless an estimator has its own.
USUAL_PATHS = 64
#: The natural scale of a rate of events: so many in one of the system's own times.
RARE = 1e-3
#: An average may be off by so many times the relative error of a sub-step.
_SUBSTEP_ERRORS = 10
#: And by this share from the rounding in many short steps, which no companion sees.
_STEP_ROUNDING = 1e-11


class ErrorFields(TypedDict):
    """The fields of a result that hold its whole error."""

    error: Array
    time_error: Array
    step_error: Array | None


@attrs.frozen(eq=False)
class Average:
    """The averages of an estimator's quantities, with their errors and the reasons for doubt.

    Attributes
    ----------
    value, stderr, time_error, step_error
        Those of an `Estimate`, with an entry for each quantity.
    sampling_error
        `stderr`, widened if that comes from few samples or misses outcomes that were not seen.
    method_error
        A bias of the method that neither more time nor a smaller step would lower.
    step_bias
        The measurement from which `step_error` comes.
    known_time_bias
        The part of the finite time's bias that the estimator knows the cause of.
    clear_bias
        The bias from the finite time and the step together, as far as it stands out of its noise.
    """

    value: Array
    stderr: Array
    sampling_error: Array
    time_error: Array
    step_error: Array | None
    method_error: Array
    known_time_bias: Array
    clear_bias: Array
    record: Record
    step_bias: BiasEstimate | None = None
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def sampled(cls, value: Array, stderr: Array, record: Record, *, has_step: bool) -> Self:
        """Return averages of which only the sampling error is known."""
        unknown, zeros = np.full_like(value, np.nan), np.zeros_like(value)
        step_error = unknown if has_step else None
        return cls(value, stderr, stderr, unknown, step_error, zeros, zeros, zeros, record)

    @property
    def error(self) -> Array:
        """The parts that are known, in quadrature."""
        others = np.hypot(self.method_error, np.nan_to_num(self.time_error, posinf=np.inf))
        if self.step_error is not None:
            others = np.hypot(others, np.nan_to_num(self.step_error, posinf=np.inf))
        return np.hypot(self.sampling_error, others)

    def with_doubts(self, doubts: Sequence[Doubt]) -> Self:
        """Return the same with more doubts."""
        return attrs.evolve(self, doubts=(*self.doubts, *doubts))

    def of_members(self, chosen: Indices, members: int) -> Self:
        """Return the averages of the `chosen` ones, if these are of so many `members` in turn."""
        own = functools.partial(of_members, chosen=chosen, members=members)
        fields = attrs.asdict(self, recurse=False)
        arrays: dict[str, Any] = {
            name: own(each) for name, each in fields.items() if isinstance(each, np.ndarray)
        }
        bias = self.step_bias and BiasEstimate(*map(own, self.step_bias))
        return attrs.evolve(self, step_bias=bias, **arrays)

    def error_fields(self, chosen: slice | Indices) -> ErrorFields:
        """Return the errors of the `chosen` quantities, as arguments for a result."""
        step_error = None if self.step_error is None else self.step_error[chosen]
        return ErrorFields(
            error=self.error[chosen], time_error=self.time_error[chosen], step_error=step_error
        )

    def numbers(self, chosen: Indices) -> dict[str, Array]:
        """Return the values of the `chosen` quantities and their errors, as a result has them."""
        fields = {"value": self.value[chosen], "stderr": self.stderr[chosen]}
        errors = self.error_fields(chosen).items()
        return fields | {name: each for name, each in errors if isinstance(each, np.ndarray)}

    def announced(self, *more: Doubt) -> Record:
        """Warn of the doubts, and of `more`, and return the provenance of the result."""
        return self.record | announce([*self.doubts, *more])

    def estimate(self, name: str, record: Record, index: int = 0) -> Estimate:
        """Return the quantity of that `index` as a result."""
        return Estimate(
            self.value.item(index) + 0.0,
            self.stderr.item(index),
            name,
            error=self.error.item(index),
            time_error=self.time_error.item(index),
            step_error=None if self.step_error is None else self.step_error.item(index),
            provenance=record,
        )


class Estimator(abc.ABC, Generic[Conclusion]):
    """The science of an analysis that averages. It is immutable, and keeps nothing of a run.

    The driver owns the rest: the step, the time, the tolerance, the errors, the store and the
    workers. A subclass is a `TimeAverage` or an `EnsembleAverage`.
    """

    #: A stored run is extended to at most so many times its first size. A longer one starts anew.
    longest_extension: ClassVar[float] = math.inf

    @property
    def has_tangents(self) -> bool:
        """Whether it moves tangent vectors, whose scales then count too."""
        return False

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What messages call one of the quantities."""

    @abc.abstractmethod
    def measurement(self, paths: Paths, options: Options) -> "Measurement[Conclusion]":
        """Return what gathers the samples. The two kinds of estimator define this."""

    @abc.abstractmethod
    def conditioned(self, inside: object) -> "Estimator[Conclusion]":
        """Return the same average over the paths that stay `inside`, or refuse with the reason."""

    def progress(self, label: str) -> AbstractContextManager[object]:
        """Return the progress bar of a whole call."""
        return progress.Task(label, None)

    def path_count(self, given: int | None) -> int:
        """Return the number of paths, for the number that was `given`, if any."""
        return USUAL_PATHS if given is None else given

    def cocycle(self, phi: Cocycle) -> Cocycle:
        """Return the cocycle of the paths, whose step causes the bias."""
        return phi

    def fitting_step(self, step: float) -> float:
        """Return a step that the driver may choose, of about `step` or less."""
        return step

    def on(self, paths: Paths) -> Self:
        """Return the estimator with all that it derives from the cocycle of some `paths`."""
        return self

    def piloted(self, paths: Paths) -> Paths:
        """Return the cocycle and the starts whose scales matter. It may stop at a condition."""
        return paths

    def wanted(self, count: int) -> Indices:
        """Return which of so many quantities were asked for. A tolerance applies to those."""
        return np.arange(count)

    def scales(self, found: Average) -> Array:
        """Return what `rtol` is a share of, for each quantity."""
        return np.abs(found.value)

    def natural_scales(self, found: Average, measurement: "Measurement[object]") -> Array | float:
        """Return the sizes against which values near 0 are judged, if no tolerance is given."""
        return 0.0

    @property
    def method_remedy(self) -> str:
        """The sentence that says how to lower the `method_error`."""
        return ""


class Measurement(abc.ABC, Generic[Conclusion]):
    """The samples that an estimator has given so far, which the driver can ask for more of.

    Their `size` is a time or a number of paths. The sampling error falls like its square root.
    """

    #: The argument of an analysis that sets the size.
    size_name: str
    #: The share of the samples that the first companion repeats.
    companion_share: float = 1 / 4

    def __init__(self, paths: Paths, options: Options) -> None:
        self.paths, self.options = paths, options
        #: The system's scales. They are measured only if a model is given, or no time.
        self.scales = Scales(step=0.0, unit=0.0)

    def adopt(self, scales: Scales) -> None:
        """Take all the times that are not given from the system's `scales`."""
        self.scales = scales

    @property
    @abc.abstractmethod
    def estimator(self) -> Estimator[Conclusion]:
        """The estimator, as pilot runs have left it."""

    @property
    def step(self) -> float | None:
        """The step that causes a bias, if there is one."""
        return self.paths.phi.step

    def check_has_step(self) -> None:
        """Refuse to extrapolate without one."""
        if self.options.extrapolate and self.step is None:
            raise TypeError(
                f"{self.paths.phi!r:.80} has no step, so it has no bias to extrapolate. Leave out "
                "`extrapolate`."
            )

    @property
    @abc.abstractmethod
    def order(self) -> float:
        """The power of the step with which that bias falls."""

    @property
    @abc.abstractmethod
    def size(self) -> float:
        """How much has been measured."""

    @property
    @abc.abstractmethod
    def rate(self) -> float:
        """The work for a unit of the size, as paths × steps × coordinates × (1 + vectors)."""

    @abc.abstractmethod
    def first_size(self) -> float:
        """Return the size that the options ask of a cocycle, or refuse it."""

    @property
    @abc.abstractmethod
    def given_size(self) -> float | None:
        """The size that the options name, if any."""

    @abc.abstractmethod
    def least_size(self, *, is_pilot: bool) -> float:
        """Return the size that a model's run needs to show anything, or to be trusted."""

    @abc.abstractmethod
    def rounded(self, size: float) -> float:
        """Return a round size that is not below this one."""

    @property
    def can_extend(self) -> bool:
        """Whether there can be more samples."""
        return True

    @abc.abstractmethod
    def extend(self, size: float, *, is_given: bool = False) -> None:
        """Go on to about that `size` in all. If it `is_given`, the first is kept to exactly."""

    def burn_in_longer(self, size: float) -> bool:
        """Stop counting the start of a run of that `size`, and return whether that is a change."""
        return False

    @abc.abstractmethod
    def sampled(self) -> Average:
        """Return the averages with their standard errors alone."""

    def partial(self) -> Average | None:
        """Return the same at an interruption, if what there is makes a result."""
        return None

    @abc.abstractmethod
    def amended(self, found: Average) -> Average:
        """Return `found` with all its errors but the step's."""

    @abc.abstractmethod
    def compare(self, factor: float, share: float) -> Comparison | None:
        """Repeat a `share` of the samples at `factor` times the step, unless that fails."""

    def needs_finer_step(self, found: Average) -> bool:
        """Return whether a coarser step would say too little of this step's bias."""
        return False

    def unresolved_bias(self) -> BiasEstimate | None:
        """Return the bias from fast modes that the scheme steps over, if there are any."""
        return None

    @abc.abstractmethod
    def checked(self, found: Average) -> Average:
        """Return `found` with the doubts that cost no further runs."""

    @abc.abstractmethod
    def scrutinized(self, found: Average) -> Average:
        """Return the final averages with the other doubts, or refuse them."""

    @abc.abstractmethod
    def conclude(self, found: Average) -> Conclusion:
        """Return the result, and warn of the doubts."""

    def estimate(self) -> Average:
        """Return the averages with their whole errors, and with the doubts that are cheap."""
        with np.errstate(all="ignore"):
            found = self.amended(self.sampled())
            if self.options.whole_error and self.step is not None:
                found = self._with_step_error(found)
        if self.options.extrapolate:
            found = attrs.evolve(found, record=found.record | {"extrapolated": True})
        return self.checked(found)

    def bias_of_step(self, found: Average) -> BiasEstimate:
        """Return the bias that companions at other steps show."""
        return self._climb(self.compare, found.error, finer=self.needs_finer_step(found))

    def _climb(self, compare: Compare, errors: Array, *, finer: bool = False) -> BiasEstimate:
        others = np.nan_to_num(errors)
        return step_bias(compare, self.order, others, finer=finer, share=self.companion_share)

    def _with_step_error(self, found: Average) -> Average:
        bias = self.bias_of_step(found)
        if (unresolved := self.unresolved_bias()) is not None:
            bias = BiasEstimate(*np.where(unresolved.size() > bias.size(), unresolved, bias))
        # An exponent of −∞ is exact.
        bias = BiasEstimate(*np.where(np.isfinite(found.value), bias, 0.0))
        size, clear = bias.size(), found.clear_bias + bias.clear()
        share = _SUBSTEP_ERRORS * self.paths.phi.step_traits.substep_error + _STEP_ROUNDING
        size = np.hypot(size, share * np.nan_to_num(found.value, neginf=0))
        found = attrs.evolve(found, step_error=size, step_bias=bias, clear_bias=clear)
        if not np.isnan(bias.value).any():
            return found
        message = (
            "The step's error could not be measured: runs at twice the step and at half of it "
            "both failed. The error leaves it out. Try a smaller step."
        )
        return found.with_doubts([Doubt("the step's error is unknown", message)])
