"""The options that every average takes: their meanings, their defaults and their description."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal, ParamSpec, TypeAlias, TypedDict, TypeVar, get_args

import attrs

from rds._support import checks
from rds._support.files import PathLike
from rds.theory.conditions import as_condition
from rds.theory.noise import Sample
from rds.work.families.analyses import for_each_member

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
Way: TypeAlias = Literal["simulation", "grid"]


class Keywords(TypedDict, total=False):
    """The `Options`, as a type checker sees them in a call."""

    time: float | None
    paths: int | None
    seed: int
    omega: Sample | None
    transient: float | None
    tolerance: float | None
    rtol: float | None
    whole_error: bool
    extrapolate: bool
    inside: Callable[..., object] | None
    store: PathLike | None
    trust_store: bool
    executor: "Executor | None"
    method: Way | None


@attrs.frozen(kw_only=True, eq=False)
class Options:
    """What every average is asked with. `_DESCRIPTIONS` says what each means."""

    time: float | None = None
    paths: int | None = None
    seed: int = 0
    omega: Sample | None = None
    transient: float | None = None
    tolerance: float | None = None
    rtol: float | None = None
    whole_error: bool = True
    extrapolate: bool = False
    inside: Callable[..., object] | None = None
    store: PathLike | None = None
    trust_store: bool = False
    executor: "Executor | None" = None
    method: Way | None = None

    def __attrs_post_init__(self) -> None:
        if self.method is not None and self.method not in get_args(Way):
            raise checks.unknown("method", self.method, get_args(Way))
        for name in "time", "tolerance", "rtol":
            if (value := getattr(self, name)) is not None:
                checks.positive(name, value)
        if self.transient is not None and checks.real("transient", self.transient) < 0:
            raise ValueError(f"transient={self.transient} is negative. Give 0 or more.")
        for name in "whole_error", "extrapolate", "trust_store":
            if (value := getattr(self, name)) not in (True, False):
                raise TypeError(f"{name} must be True or False, not {value!r:.80}.")
        if self.inside is not None:
            as_condition(self.inside, "inside")
        if self.omega is not None and self.paths is not None:
            raise ValueError("omega is the noise of the paths already. Leave out `paths`.")


_DESCRIPTIONS = """\
phi : Cocycle or model
    The model itself, whose scheme, step and times are then chosen: for a whole error of about 1%,
    unless `tolerance`, `rtol` or `time` says otherwise. Or a cocycle such as
    ``model.discretize(dt)``, which keeps its step.
x0 : array_like or Box
    Where the paths start: one state for all of them, an array of shape (paths, d) with a state
    for each, or a box from which the states are drawn uniformly.
time : float, optional
    How long each path is measured after the transient, in the model's unit of time. With a
    cocycle it must be a whole number of steps. With a tolerance it is the least that is run. For a
    cocycle it is by default about 1,000 of the system's own times, and with `inside` about 100.
paths : int, optional
    The number of independent noise paths, whose spread gives the standard error. By default 64,
    or 16 if a model needs long ones; with `inside` 4,096; and for several starts one each.
seed : int, optional
    The seed of the noise paths, of starts in a box, and of the method's own random choices.
omega : sample or Samples, optional
    The noise itself, in place of `paths`. For a frozen input, pass
    ``phi.base.samples(n, shared=[0])``, or one sample to freeze all of the noise. The standard
    error then comes from batch means in time, since the paths are not independent.
transient : float, optional
    The burn-in: how long each path runs before the measurement begins. By default a tenth of
    `time`.
tolerance : float, optional
    The whole error that is wanted, in the units of the value. The run goes on until that is met.
    If it cannot be, as when a cocycle's step is too large, a warning says what it would take.
rtol : float, optional
    The same as a share of the value, or for a density or a curve of its largest value. If
    `tolerance` is given too, it is enough to meet either.
whole_error : bool, optional
    Whether to measure the errors from the finite time and from the step too, which takes
    further runs. If false, ``error`` is the sampling error alone, and the printout says so.
extrapolate : bool, optional
    Whether to run the same paths at half the step too, and extrapolate to step zero. It costs
    three times as much.
inside : callable, optional
    A region, such as ``lambda x: abs(x[0]) < 1``. The average is then conditioned on never leaving
    it, by the method of `escape_rate`.
store : str or path, optional
    A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
    same result, which `load` reads from there too. A call with a longer `time` or a tighter
    tolerance extends the run. By default nothing is written.
trust_store : bool, optional
    Whether to resume although the store was made by other code or arguments, which you know not
    to affect the result.
executor : concurrent.futures.Executor or dask.distributed.Client, optional
    Workers to share the paths among. The result is the same to the last bit. By default the
    work is done by threads of this process.
method : {"simulation", "grid"}, optional
    Whether to sample paths, or to solve for the answer with the generator on a grid, which is far
    sharper where it applies. By default a model with no `time` or `paths` gets the grid if that
    converges and a short simulation agrees. ``provenance["method"]`` then says which it was.
"""


def with_options(analysis: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Spell out the ``**options`` of an `analysis` in its signature and in its docstring.

    The docstring's section "Parameters" gets the usual entry for each argument that it lacks. For
    a family, the analysis is called for each member.
    """
    return for_each_member(_spelled_out(analysis))


def with_options_for_cohorts(
    analysis: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Do the same for an estimator with `conclude_all`, which gets a family whole if it can."""
    return for_each_member(_spelled_out(analysis), _suit_a_cohort)


def _suit_a_cohort(options: Mapping[str, object]) -> bool:
    """Return whether all members run for the same time, with no choices and no checkpoints."""
    own_ways = "tolerance", "rtol", "inside", "store", "executor"
    if options.get("method") == "grid":
        return False
    return options.get("time") is not None and all(options.get(name) is None for name in own_ways)


def _spelled_out(analysis: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    written = inspect.signature(analysis)
    *own, _ = written.parameters.values()
    shared = inspect.signature(Options).parameters.values()
    signature = written.replace(parameters=[*own, *shared])

    @functools.wraps(analysis)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if unknown := kwargs.keys() - signature.parameters.keys():
            problem = checks.unknown("argument", min(unknown), signature.parameters)
            raise TypeError(f"{analysis.__name__}: {problem}")
        return analysis(*args, **kwargs)

    vars(checked)["__signature__"] = signature
    checked.__doc__ = re.sub(
        r"(?<=\nParameters\n----------\n).*?\n(?=\n\S)",
        lambda section: _completed(section[0], signature),
        inspect.getdoc(analysis) or "",
        count=1,
        flags=re.DOTALL,
    )
    return checked


def _completed(section: str, signature: inspect.Signature) -> str:
    entries = re.findall(r"^((\w+) : .*\n(?: .*\n)+)", _DESCRIPTIONS + section, re.MULTILINE)
    by_name = {name: entry for entry, name in entries}
    return "".join(by_name[name] for name in signature.parameters)
