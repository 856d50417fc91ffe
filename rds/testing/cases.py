"""Random cases: strategies for Hypothesis, and the seeded ones on which laws are tried."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds._support.sizes import fewer
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.sets import Box, box_about_zero, corners
from rds.theory.space import Space
from rds.work.families.analyses import members_in

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

#: How many states a law is tried on.
POINTS = 3
#: Beyond so many coordinates, they are not drawn or varied one by one.
MOST_AXES = 64
#: The unit of time where there is no step, and the half-width of the default box.
UNIT, _RADIUS = 0.001, 2


def samples(base: MetricDynamicalSystem) -> "SearchStrategy[Sample]":
    """Return a Hypothesis strategy that draws noise paths, for property tests of your own.

    It needs the package ``hypothesis``.

    Parameters
    ----------
    base : MetricDynamicalSystem
        The noise, such as ``phi.base``.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        It draws single samples ``base.sample(seed)``, for any seed of 64 bits.

    See Also
    --------
    rds.testing.times : A strategy for times.
    rds.testing.states : A strategy for states.
    rds.testing.check_shift : The laws of a noise, ready made.

    Examples
    --------
    Every Wiener path is 0 at time 0.

    >>> from hypothesis import given, settings
    >>> import rds
    >>> @settings(max_examples=5, derandomize=True, deadline=None)
    ... @given(omega=rds.testing.samples(rds.WienerShift()))
    ... def test_it_starts_at_zero(omega):
    ...     assert omega(0) == 0
    >>> test_it_starts_at_zero()
    """
    checks.instance(base, MetricDynamicalSystem, "phi.base")
    from hypothesis import strategies

    return strategies.integers(0, 2**64 - 1).map(base.sample)


def times(phi: Cocycle, longest: float = 1) -> "SearchStrategy[float]":
    """Return a Hypothesis strategy that draws times, for property tests of your own.

    The times are whole numbers of steps, at which the laws of a cocycle hold to rounding. It needs
    the package ``hypothesis``.

    Parameters
    ----------
    phi : Cocycle
        The system, whose step is the unit of the times. If it has none, the unit is 0.001.
    longest : float, optional
        The largest time to draw.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        It draws multiples of the unit, from 0 to `longest`.

    See Also
    --------
    rds.testing.samples : A strategy for noise paths.
    rds.testing.states : A strategy for states.
    rds.testing.check_cocycle : The laws of a cocycle, ready made.

    Examples
    --------
    The cocycle property, for one noise path and one start:

    >>> from hypothesis import given, settings
    >>> import numpy as np
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> omega = phi.base.sample(0)
    >>> @settings(max_examples=5, derandomize=True, deadline=None)
    ... @given(s=rds.testing.times(phi), t=rds.testing.times(phi))
    ... def test_cocycle_property(s, t):
    ...     in_two_moves = phi(t, phi.base.shift(s, omega), phi(s, omega, 1))
    ...     assert np.allclose(phi(t + s, omega, 1), in_two_moves)
    >>> test_cocycle_property()
    """
    check_cocycle_type(phi)
    from hypothesis import strategies

    unit = _unit(phi)
    return strategies.integers(0, int(longest / unit + 1e-9)).map(lambda steps: steps * unit)


def states(space: Space, box: Box | None = None) -> "SearchStrategy[Array]":
    """Return a Hypothesis strategy that draws states, for property tests of your own.

    It needs the package ``hypothesis``.

    Parameters
    ----------
    space : Space
        The state space, such as ``phi.space``.
    box : Box, optional
        Where the states lie. By default from −2 to 2 in each coordinate, all the way round each
        angle, and within any walls.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        It draws single states, as arrays of shape (d,). Beyond 64 coordinates it draws a seed and
        samples the box with that, so a failing state does not shrink to a simple one.

    See Also
    --------
    rds.testing.samples : A strategy for noise paths.
    rds.testing.times : A strategy for times.

    Examples
    --------
    The pitchfork with multiplicative noise is symmetric under x ↦ −x.

    >>> from hypothesis import given, settings
    >>> import numpy as np
    >>> import rds
    >>> phi = rds.models.MultiplicativePitchfork().discretize(0.01)
    >>> omega = phi.base.sample(0)
    >>> @settings(max_examples=5, derandomize=True, deadline=None)
    ... @given(x=rds.testing.states(phi.space))
    ... def test_symmetry(x):
    ...     assert np.allclose(phi(1, omega, -x), -phi(1, omega, x))
    >>> test_symmetry()
    """
    checks.instance(space, Space, "phi.space")
    from hypothesis import strategies

    chosen = box or box_about_zero(space, _RADIUS)
    sides = zip(*corners(chosen, space), strict=True)
    if space.dim > MOST_AXES:
        # Hypothesis cannot draw thousands of numbers for one example.
        return strategies.integers(0, 2**64 - 1).map(lambda seed: chosen.sample(space, 1, seed)[0])
    return strategies.tuples(*(strategies.floats(*side) for side in sides)).map(np.array)


def _unit(phi: Cocycle) -> float:
    return phi.dt or phi.step or UNIT


def seeded_cases(
    phi: Cocycle, box: Box | None, time: float, examples: int, seed: int, points: int
) -> Iterator[tuple[float, float, Sample, Array, str]]:
    check_cocycle_type(phi)
    if members_in(phi) is not None:
        raise TypeError("The laws are those of one system. Check a member, such as family[0].")
    unit, generator = _unit(phi), np.random.default_rng(seed)
    most = max(round(checks.positive("time", time) / unit), 5)
    points = fewer(points, phi.space.dim, POINTS)
    for omega in phi.base.samples(checks.whole("examples", examples), seed):
        s, t = (generator.integers(1, most + 1, 2) * unit).tolist()
        chosen = box or box_about_zero(phi.space, _RADIUS)
        x = chosen.sample(phi.space, points, int(generator.integers(2**32)))
        yield s, t, omega, phi.admissible_starts(omega, x), f"ω={omega!r}, s={s:.15g}, t={t:.15g}"
