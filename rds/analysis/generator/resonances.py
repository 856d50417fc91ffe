"""The resonances of a model: how fast it forgets its start, and in what shapes."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.parameters import Record
from rds.analysis.generator import answers, transfer
from rds.analysis.generator.bins import samples_of
from rds.analysis.generator.modes import Modes
from rds.analysis.generator.processes import shares_of_regimes
from rds.analysis.generator.refinement import converge
from rds.analysis.generator.resolvent import Vector
from rds.analysis.generator.statistics import Question
from rds.analysis.generator.survey import starts_of
from rds.analysis.grid import Cells
from rds.errors import NoGridError
from rds.estimation.accuracy import Goal
from rds.estimation.doubts import Doubt, announce
from rds.estimation.driver import Call
from rds.estimation.options import Options
from rds.results.resonances import Resonances
from rds.theory.coefficients import Coefficients, Transition
from rds.theory.models import Model
from rds.theory.runs.provenance import provenance
from rds.theory.sets import Box
from rds.theory.space import Space, clipped
from rds.work.families.analyses import for_each_member

#: The most eigenvalues.
_MOST = 60
#: The functions are shown on so many cells along a side, for a line and for a plane.
_SHOWN = {1: 200, 2: 64}
#: They reach from this quantile of the density to its opposite, and so much of that width further.
_TAIL, _MARGIN = 5e-4, 0.05
#: Eigenvalues that depend on the box by over this share belong to a continuous spectrum.
_OF_THE_BOX = 1e-5
#: So many states stand for the density.
_SAMPLES = 4000


@for_each_member
def resonances(
    model: Model,
    x0: ArrayLike | Box,
    count: int = 6,
    *,
    tolerance: float | None = None,
    rtol: float | None = None,
) -> Resonances:
    r"""Find the leading eigenvalues of a model's generator, and their eigenfunctions.

    An eigenfunction u of the generator L has a mean that decays at its eigenvalue λ:

    .. math:: E\,u(X_t) = e^{\lambda t}\, u(x_0).

    So the eigenvalues after 0 are the rates and the frequencies in every correlation. The first
    gives the spectral gap, which is the rate of mixing. Real ones near 0 mark metastable sets. For
    a `RandomMap` they are the eigenvalues of the transfer operator after 1, by which each step
    multiplies.

    Parameters
    ----------
    model
        An SDE that suits ``method="grid"``, or a `RandomMap`, of one or two coordinates.
    x0
        A start, which picks the stationary measure if there are several.
    count
        How many eigenvalues are wanted. The two of a complex pair both count.
    tolerance, rtol
        The error that is wanted of each, in its own units or as a share of its modulus. It is
        enough to meet either. By default the aim is 10⁻⁸ for one coordinate and 10⁻³ for two.

    Returns
    -------
    Resonances
        ``value`` holds the eigenvalues, slowest first, and ``error`` their errors. It also has the
        ``gap``, the ``functions`` and ``metastable_sets()``. ``plot()`` draws the complex plane.

    Raises
    ------
    TypeError
        If `model` is a cocycle.
    ValueError
        If the model does not fit a grid, or the eigenvalues do not converge, as in a continuous
        spectrum.

    Warns
    -----
    AccuracyWarning
        If a tolerance is out of reach.

    See Also
    --------
    rds.autocorrelation : The decay of one observable's memory, by simulation.
    rds.escape_rate : The leading eigenvalue within a region.

    Examples
    --------
    The double well has one slow mode, the hopping between its wells.

    >>> import rds
    >>> found = rds.resonances(rds.models.AdditivePitchfork(sigma=0.5), 0, count=2)
    >>> found.value.real.round(5)
    array([-0.05682, -1.01957])
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"resonances solves the equation itself. Pass the model, not {model!r:.80}."
        )
    call = Call("resonances", model, x0, Options(tolerance=tolerance, rtol=rtol))
    if (count := checks.whole("count", count)) > _MOST:
        raise ValueError(f"count={count:,} is more than a grid resolves. Ask for up to {_MOST}.")
    goal = Goal.of(tolerance, rtol)
    try:
        if (transition := model.map_transition()) is not None:
            return _of_a_map(model, transition, starts_of(model.space, x0), count, goal)
        return _of_an_equation(call, count, goal)
    except NoGridError as error:
        raise ValueError(
            f"The resonances cannot be found: {error.args[0]}. For the decay of one observable, "
            "use rds.autocorrelation."
        ) from None


def _of_an_equation(call: Call, count: int, goal: Goal) -> Resonances:
    question, space = Question.of(call), call.system.space
    (rough, first), (process, domain, _, _, _) = question.rough_density(), question.setting
    states = samples_of(rough.grid, first.density, _SAMPLES)
    is_reversible = (
        space.dim == 1 == len(process.switching) and not space.periods[0] and not domain.guards
    )
    problem = Modes(
        first.anchors, count, _frequency(question.coefficients, states), is_reversible=is_reversible
    )
    found = converge(problem, process, domain, rough.mesh, goal)
    if (found.of_the_box > np.maximum(found.allowed, _OF_THE_BOX * abs(found.values))).any():
        raise NoGridError(problem.unbounded)
    grid, cells = found.grid, _cells(space, np.quantile(states, [_TAIL, 1 - _TAIL], axis=0))
    each = [grid.at_points(cells.centres(), regime) for regime in np.eye(grid.shape[1])]
    functions, density = (
        np.array([own @ part for own in each]) for part in (problem.functions, problem.density)
    )
    record = (
        answers.record_of(question.coefficients, [found])
        | goal.record()
        | announce(answers.doubts_of([found], goal))
    )
    return _result(found.values, found.errors, cells, functions, density, process.switching, record)


def _frequency(coefficients: Coefficients, states: Array) -> float:
    """Return about how fast the process turns or contracts, where it spends its time."""
    (f, g), slopes = coefficients.at(states), coefficients.slopes(states)[0]
    local = np.sqrt(np.mean(abs(np.linalg.eigvals(np.nan_to_num(slopes))).max(axis=-1) ** 2))
    periods, variances = (
        np.array(coefficients.space.periods),
        np.mean(np.sum(g**2, axis=-1), axis=(0, 1)),
    )
    widths = np.where(periods > 0, periods / math.tau, states.std(axis=0))
    across = np.sqrt(np.mean(f**2, axis=(0, 1))) / widths + variances / widths**2 / 2
    return float(max(local, across.max(), abs(coefficients.switching).max()))


def _of_a_map(
    model: Model, transition: Transition, starts: Array, count: int, goal: Goal
) -> Resonances:
    space, phi = model.space, model.cocycle_methods()[0].cocycle(1.0)
    found, hull = transfer.multipliers(transition, phi, starts, count, goal)
    cells = _cells(space, hull)
    places, weights = transfer.interpolation(space, found.axes, cells.centres())
    functions = np.einsum("ns,rnsk->rnk", weights, found.functions[:, places])
    density = np.sum(weights * found.masses[:, places], axis=-1) / np.prod(
        [own[1] - own[0] for own in found.axes]
    )
    record, doubts = (
        provenance(transition, method="grid", unknowns=found.masses.size, **goal.record()),
        [],
    )
    if goal and (found.errors > np.maximum(goal.tolerance, goal.rtol * abs(found.values))).any():
        doubts = [
            Doubt(
                "the tolerance was not reached",
                f"The error is {found.errors.max():.2g}, and {goal} is out of reach of a grid.",
            )
        ]
    record |= announce(doubts)
    return _result(
        found.values,
        found.errors,
        cells,
        functions,
        density,
        transition.switching,
        record,
        is_of_a_map=True,
    )


def _cells(space: Space, bulk: Array) -> Cells:
    low, high = clipped(space, bulk + _MARGIN * np.outer([-1, 1], np.ptp(bulk, axis=0)))
    half = np.array(space.periods) / 2
    return Cells(
        Box(np.where(half, -half, low), np.where(half, half, high)), space, _SHOWN[space.dim]
    )


def _result(
    values: Vector,
    errors: Array,
    cells: Cells,
    functions: Vector,
    density: Array,
    switching: Array,
    record: Record,
    *,
    is_of_a_map: bool = False,
) -> Resonances:
    """Return the result for `functions` of shape (regimes, cells, k), and their `density`."""
    density = np.maximum(density, 0)
    squares = np.einsum("rn,rnk->k", density, abs(functions) ** 2) / density.sum()
    functions = (
        np.einsum("r,rnk->kn", shares_of_regimes(switching), functions) / np.sqrt(squares)[:, None]
    )
    # Each is real and positive where it matters most, and of two such places at the later one.
    sizes = density.sum(axis=0) * abs(functions) ** 2 * np.linspace(1, 1.001, functions.shape[1])
    phases = np.exp(-1j * np.angle(functions[range(len(values)), sizes.argmax(axis=1)]))
    functions = (functions * phases[:, None]).reshape(-1, *cells.shape)
    imag = np.where(abs(values.imag) > errors, values.imag, 0.0)
    return Resonances(
        values.real.copy(),
        imag,
        errors,
        functions.real.copy(),
        functions.imag.copy(),
        density.sum(axis=0).reshape(cells.shape),
        cells.low,
        cells.high,
        cells.space,
        is_of_a_map,
        provenance=record,
    )
