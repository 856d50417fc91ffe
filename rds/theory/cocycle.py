"""The model of the system: a cocycle φ over the shift θ."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds._support.differences import central_differences, check_jacobians_fit
from rds._support.parameters import Record, parameters
from rds.theory.calendar import at_date, check_date, times_since
from rds.theory.conditions import WatchRequest
from rds.theory.noise import MetricDynamicalSystem, Sample, step_to_compare
from rds.theory.run import Run, as_frames, pair
from rds.theory.runs.diverged import Diverged, has_diverged, orbit_or_nan, wants_nan, without_nan
from rds.theory.runs.plain import PlainRun
from rds.theory.runs.provenance import labelled_orbit
from rds.theory.space import Space, as_states, clipped, in_order
from rds.theory.state import NamedParts, RunState
from rds.theory.time import check_time
from rds.theory.traits import StepTraits, SwitchCounts

if TYPE_CHECKING:
    import xarray

#: For fewer point-steps than this, even a progress bar that is never shown is much of the cost.
_FEW_STEPS = 1000


class Cocycle(abc.ABC):
    r"""The abstract class of random dynamical systems, on which every analysis works.

    A cocycle is the solution map of a system under noise: φ(t, ω, x) is the state at time t of the
    orbit that starts from x, under the sample ω of the noise. Running for a time s, and then for a
    time t under the rest of the same noise, θₛω, is the same as running for t + s:

    .. math::

        \varphi(0, \omega) = \mathrm{id}, \qquad
        \varphi(t + s, \omega) = \varphi(t, \theta_s\omega) \circ \varphi(s, \omega).

    As a rule you get a cocycle from a model: by ``discretize(dt)`` or ``flow()`` of an SDE, or by
    ``cocycle()`` of a random map. Subclass this class for a system that is none of those, such as
    an exact solution or another program's simulator.

    A subclass must define `base`, `space` and `evolve`. Class attributes will do for the first two.
    It may also define:

    - `dt`, if its time is discrete;
    - `linearize`, to give exact derivatives in place of finite differences;
    - `step` and `with_step`, if it approximates a continuous system, so that analyses can measure
      the error of the step;
    - `start_run`, if it can continue an orbit more cheaply than it can start again;
    - `describe`, to choose what results record about it.

    See Also
    --------
    rds.ItoSDE, rds.RandomMap : Models, from which compiled cocycles are made.
    rds.MetricDynamicalSystem : The noise ω and its shift θ.
    rds.Run : An orbit that can be continued.
    rds.testing.check_cocycle : Tests the cocycle law.

    Notes
    -----
    In every method that users call, `x` is one state of shape (d,) or n of them, of shape (n, d).
    `omega` is one sample, under which all the states move, or a batch from ``base.samples``, with
    one for each row. One state and a batch give a row for each sample. States and vectors that have
    labels, such as a dict, a pandas DataFrame or a part of an `orbit`, are read by those.

    A state that becomes infinite or NaN raises a `DivergenceError`. With ``diverged="nan"`` a call,
    a `pullback` and an `orbit` instead return all its coordinates as NaN from then on, and accept
    such states in an array `x`. The other states are not affected.

    References
    ----------
    L. Arnold, *Random Dynamical Systems*.

    Examples
    --------
    A model's cocycle obeys the law:

    >>> import numpy as np, rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> omega = phi.base.sample(seed=1)
    >>> halfway = phi(2, omega, [0.5])
    >>> np.allclose(phi(3, phi.base.shift(2, omega), halfway), phi(5, omega, [0.5]))
    True

    A cocycle of your own. This is the exact solution of dX = −X dt + X ∘ dW, which on the path W
    multiplies every state by exp(−t + W(t)):

    >>> class Exact(rds.Cocycle):
    ...     base = rds.WienerShift()
    ...     space = rds.Space("x")
    ...
    ...     def evolve(self, t, omega, x):
    ...         return x * np.exp(-t + omega(t))
    >>> np.allclose(Exact().jacobian(2, omega, [1]), np.exp(-2 + omega(2)))
    True
    """

    @property
    @abc.abstractmethod
    def base(self) -> MetricDynamicalSystem:
        """The noise that drives the system."""

    @property
    @abc.abstractmethod
    def space(self) -> Space:
        """The state space."""

    #: Times are whole multiples of this, or any t ≥ 0 if it is None.
    dt: float | None = None

    @abc.abstractmethod
    def evolve(self, t: float, omega: Sample, x: Array) -> ArrayLike:
        """Compute φ(t, ω, x). A subclass defines this, and users call the cocycle itself.

        Parameters
        ----------
        t
            A positive time, which is a whole multiple of `dt` if the time is discrete.
        omega
            A single sample of the noise, never a batch.
        x
            The states, always of shape (n, d).

        Returns
        -------
        array_like
            The states after the time `t`, of shape (n, d).
        """

    def linearize(self, t: float, omega: Sample, x: Array) -> ArrayLike:
        """Compute the derivative of `evolve` in x. By default it is by central differences.

        A subclass may define this, and users call `jacobian` or `tangent`. Unless a subclass
        defines it, k tangent vectors in many dimensions move without it, by 2k evaluations of
        `evolve` along themselves.

        Parameters
        ----------
        t, omega, x
            As for `evolve`.

        Returns
        -------
        array_like
            The Jacobian matrix at each state, of shape (n, d, d).
        """
        return central_differences(
            functools.partial(self.evolve, t, omega), x, self.space.difference, self.space.bounds
        )

    def start_run(self, omega: Sample, x: ArrayLike, frames: ArrayLike | None = None) -> Run:
        """Return a `Run` that starts from `x` under `omega`.

        Every method and every analysis reaches the cocycle through this. Call it to write an
        analysis of your own. Override it if your cocycle can go on from where it stopped more
        cheaply than `evolve` can start again.

        The run never changes `x` or `frames`, but may keep them without a copy until it moves.

        Parameters
        ----------
        omega
            One sample, or a batch with one for each state.
        x
            One state, or n of them. The run's arrays have a row for each, even for one.
        frames
            Tangent vectors to carry along: shape (n, k, d), or (k, d) for the same at each state.

        Returns
        -------
        Run
            The run at time 0.

        Examples
        --------
        >>> import rds
        >>> phi = rds.models.OrnsteinUhlenbeck(a=2).discretize(0.001)
        >>> run = phi.start_run(phi.base.samples(3), [0], frames=[[1]])
        >>> run.stretch(10).round(3).tolist()
        [[-20.0], [-20.0], [-20.0]]
        """
        states = pair(self.space, omega, x)[0]
        is_default = getattr(self.linearize, "__func__", None) is Cocycle.linearize
        vectors = as_frames(self.space, frames, states)
        return PlainRun(self, omega, states, vectors, by_differences=is_default)

    def __call__(
        self, t: float, omega: Sample, x: ArrayLike, *, diverged: Diverged = "raise"
    ) -> Array:
        """Return φ(t, ω, x): where `x` is after a time `t`.

        Parameters
        ----------
        t
            How long to run: at least 0, and a whole multiple of `dt` if the time is discrete.
        omega
            One sample of the noise, under which all the states move, or a batch from
            ``base.samples``, with a sample for each row of `x`.
        x
            One state, of shape (d,), or n states, of shape (n, d).
        diverged
            What to do if a state becomes infinite or NaN: ``"raise"`` a `DivergenceError`, or
            return ``"nan"`` for that state and go on with the others.

        Returns
        -------
        ndarray
            The states at time `t`: of shape (d,) for one state under one sample, else (n, d).

        Raises
        ------
        ValueError
            If `t` is negative or not a whole number of steps, or `x` has the wrong shape.
        DivergenceError
            If a state becomes infinite or NaN, unless ``diverged="nan"``.
        """
        x, were_nan = without_nan(in_order(self.space, x)) if wants_nan(diverged) else (x, None)
        t, (states, single) = check_time(t, self.dt), pair(self.space, omega, x)
        if were_nan is None:
            states = self._moved(t, omega, states, None).states if t else states.copy()
        elif t:
            with progress.Task("Running", len(states) * t):
                states = orbit_or_nan(self.for_rows, np.array([t]), omega, states, were_nan)[0]
        else:
            states = np.where(were_nan[:, None], np.nan, states)
        return states[0] if single else states

    def pullback(
        self, t: float, omega: Sample, x: ArrayLike, *, diverged: Diverged = "raise"
    ) -> Array:
        """Return φ(t, θ₋ₜω, x): where `x`, released `t` ago, is now.

        The orbit runs from time −t to time 0 of the noise ω. A longer `t` starts earlier and still
        ends at time 0, so the result can converge as `t` grows, to the random attractor.

        Parameters
        ----------
        t
            How long ago the states were released: at least 0, and a whole multiple of `dt` if the
            time is discrete.
        omega
            One sample of the noise, under which all the states move, or a batch from
            ``base.samples``, with a sample for each row of `x`.
        x
            One state, of shape (d,), or n states, of shape (n, d).
        diverged
            What to do if a state becomes infinite or NaN: ``"raise"`` a `DivergenceError`, or
            return ``"nan"`` for that state and go on with the others.

        Returns
        -------
        ndarray
            The states at time 0: of shape (d,) for one state under one sample, else (n, d).
        """
        return self(t, self.base.shift(-check_time(t, self.dt), omega), x, diverged=diverged)

    def orbit(
        self,
        times: ArrayLike,
        omega: Sample,
        x: ArrayLike,
        *,
        start: float | None = None,
        diverged: Diverged = "raise",
    ) -> "xarray.DataArray":
        """Return φ(t, ω, x) for each of `times`, as a labelled array.

        Parameters
        ----------
        times
            The times at which the states are saved, in rising order from 0 or later. If the time is
            discrete, each is a whole multiple of `dt`.
        omega
            One sample of the noise, under which all the states move, or a batch from
            ``base.samples``, with a sample for each row of `x`.
        x
            One state, of shape (d,), or n states, of shape (n, d).
        start
            The date of `x`. The `times` are then dates, a whole number of steps later, and so is
            the time `t` that the model reads: ω is shifted until its clock shows `start`.
        diverged
            What to do if a state becomes infinite or NaN: ``"raise"`` a `DivergenceError`, or
            return ``"nan"`` for that state and go on with the others.

        Returns
        -------
        xarray.DataArray
            For one state under one sample, its dimensions are "time" and "coordinate". Between them
            comes "point" for several states under one sample, or "path" for a batch of samples.

        Notes
        -----
        With ``diverged="nan"``, ``attrs["diverged"]`` counts the states that are NaN by the last
        time. xarray's means skip those unless they are given ``skipna=False``.

        Examples
        --------
        >>> import rds
        >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
        >>> dict(phi.orbit([0, 1, 2], phi.base.samples(5), [0]).sizes)
        {'time': 3, 'path': 5, 'coordinate': 1}
        """
        x, were_nan = without_nan(in_order(self.space, x)) if wants_nan(diverged) else (x, None)
        states, single = pair(self.space, omega, x)
        size = len(times) if isinstance(times, range) else np.size(times)
        checks.fits_in_memory(
            f"An orbit of {size * len(states):,} saved states",
            size * (1.5 * states.size + 4),
            "Save fewer times (the step is unaffected), or call the cocycle for one at a time.",
        )
        start = check_date(start)
        dates, times = times, times_since(start, times, self.dt)
        omega = at_date(self.base, omega, start)
        with progress.Task("Running", len(states) * times[-1]):
            if were_nan is None:
                values = self.start_run(omega, states).record(times)
            else:
                values = orbit_or_nan(self.for_rows, times, omega, states, were_nan)
        labels = times if start is None else checks.reals("times", dates).copy()
        orbit = labelled_orbit(self, labels, omega, values[:, 0] if single else values)
        if were_nan is not None:
            orbit.attrs["diverged"] = int(has_diverged(values[-1]).sum())
        return orbit

    def tangent(self, t: float, omega: Sample, x: ArrayLike, v: ArrayLike) -> Array:
        """Return Dφ(t, ω, x) v: where the tangent vector `v` at `x` is after a time `t`.

        This is what becomes of an infinitesimal displacement of the start. The whole Jacobian
        matrix is not needed for it, so it suits large systems too.

        Parameters
        ----------
        t
            How long to run: at least 0, and a whole multiple of `dt` if the time is discrete.
        omega
            One sample of the noise, under which all the states move, or a batch from
            ``base.samples``, with a sample for each row of `x`.
        x
            One state, of shape (d,), or n states, of shape (n, d).
        v
            One vector for all the states, of shape (d,), or one for each, of shape (n, d).

        Returns
        -------
        ndarray
            The vectors at time `t`: of shape (d,) for one state, vector and sample, else (n, d).

        Raises
        ------
        ValueError
            If the result overflows. For long times use `lyapunov_spectrum`, which rescales.
        """
        (states, single), (vectors, one) = pair(self.space, omega, x), as_states(self.space, v, "v")
        if len(vectors) not in (1, len(states)):
            raise ValueError(f"There are {len(states)} states but {len(vectors)} rows in v.")
        moved = self._derivative(t, omega, states, vectors[:, None])[:, 0]
        return moved[0] if single and one else moved

    def jacobian(self, t: float, omega: Sample, x: ArrayLike) -> Array:
        """Return the matrix Dφ(t, ω, x), the derivative of the end state by the start.

        Parameters
        ----------
        t
            How long to run: at least 0, and a whole multiple of `dt` if the time is discrete.
        omega
            One sample of the noise, under which all the states move, or a batch from
            ``base.samples``, with a sample for each row of `x`.
        x
            One state, of shape (d,), or n states, of shape (n, d).

        Returns
        -------
        ndarray
            Of shape (d, d) for one state under one sample, else (n, d, d). The entry (i, j) is the
            derivative of the end's i-th coordinate by the start's j-th.

        Raises
        ------
        ValueError
            If the result overflows. For long times use `lyapunov_spectrum`, which rescales.
        """
        states, single = pair(self.space, omega, x)
        check_jacobians_fit(len(states), self.space.dim)
        matrices = self._derivative(t, omega, states, np.eye(self.space.dim)[None]).swapaxes(1, 2)
        return matrices[0] if single else matrices

    @property
    def step(self) -> float | None:
        """The step of the scheme that approximates a continuous system, if there is one."""
        return None

    def with_step(self, step: float) -> "Cocycle":
        """Return the same system, on the same noise paths, at another `step`.

        Parameters
        ----------
        step
            The new step of the scheme.

        Returns
        -------
        Cocycle
            A new cocycle. This one does not change.

        Raises
        ------
        TypeError
            If the cocycle has no step to change.
        """
        raise TypeError(
            f"{self!r} has no step to change. Use a cocycle from an SDE's discretize() or flow(), "
            "or define `step` and `with_step` in your subclass."
        )

    def error(self, t: float, omega: Sample, x: ArrayLike) -> Array:
        """Estimate the distance of φ(t, ω, x) from the exact solution, for each state.

        It is the distance from a run at a tenth of the `step`, so it costs eleven runs. Stable
        noise may allow only a coarser run, which is at twice the step if that is its resolution.

        Parameters
        ----------
        t
            How long to run: at least 0, and a whole multiple of `dt` if the time is discrete.
        omega
            One sample of the noise, under which all the states move, or a batch from
            ``base.samples``, with a sample for each row of `x`.
        x
            One state, of shape (d,), or n states, of shape (n, d).

        Returns
        -------
        float or ndarray
            One distance, or an array of shape (n,). It is an estimate, and not a bound.

        Raises
        ------
        TypeError
            If the cocycle has no step to change.
        """
        step = step_to_compare(self.base, self.step, 10) if self.step else 0
        finer = self.in_float64().with_step(step)
        return self.space.distance(self(t, omega, x), finer(t, omega, x))[()]

    def describe(self) -> Record:
        """Return what results record about this cocycle, in their ``provenance``.

        Returns
        -------
        dict
            The model's name, its parameters and `dt`, in types that JSON can hold. The cocycle of
            an SDE adds more, such as its scheme, its step and the kind of its noise.
        """
        return {"model": type(self).__name__, "parameters": parameters(self), "dt": self.dt}

    def source(self, *, tangent: bool = False) -> str:
        """Return the code of one compiled step, for reading.

        Parameters
        ----------
        tangent
            Whether to include the step's derivative, which moves tangent vectors.

        Returns
        -------
        str
            The generated code.

        Raises
        ------
        TypeError
            If the cocycle is not compiled.
        """
        raise TypeError(f"{self!r} is not compiled, so it has no generated code.")

    # The members from here on are what analyses ask of the library's own cocycles. Their names are
    # ones that a user's subclass is unlikely to give to a parameter.

    @property
    def step_traits(self) -> StepTraits:
        """What is known of a step without running it.

        :meta private:
        """
        return StepTraits()

    def admissible_starts(self, omega: Sample, x: Array) -> Array:
        """Return states like `x` from which a run can start. Rows that will do keep their bits.

        :meta private:
        """
        return clipped(self.space, x)

    def resume_run(self, omega: Sample, state: RunState) -> Run:
        """Return a run that stands at `state`. Any parts that this lacks begin there.

        :meta private:
        """
        run = self.start_run(omega, state.states)
        run.state = attrs.evolve(state, parts={**run.state.parts, **state.parts})
        return run

    def common_step(self) -> object | None:
        """Return what the members of a family must have in common to move in one run of this.

        They then differ only in the part `PARAMETERS`. It is None if the step cannot read that.

        :meta private:
        """
        return None

    def with_parameters(self, table: Array) -> "Cocycle":
        """Return a cocycle with a `common_step` for members with these rows of `PARAMETERS`.

        The rows of its runs belong to the members in turn, again and again.

        :meta private:
        """
        return self

    def for_rows(self, rows: Indices) -> "Cocycle":
        """Return the cocycle for some of the `rows` of a call. Only that of a family differs.

        :meta private:
        """
        return self

    def map_members(self, change: Callable[["Cocycle"], "Cocycle"]) -> "Cocycle":
        """Return ``change(self)``. A family is changed member by member, and so stays a family.

        :meta private:
        """
        return change(self)

    def in_float64(self) -> "Cocycle":
        """Return this cocycle with its steps in float64.

        :meta private:
        """
        return self

    def in_float32(self) -> "Cocycle":
        """Return this cocycle with its steps in float32.

        :meta private:
        """
        raise TypeError(f"{self!r} is not compiled, so it has no steps in float32.")

    def without_saltation(self) -> "Cocycle":
        """Return this cocycle with a tangent map that differences can bear out.

        A step that crosses a jump of the drift does not say where in it that happened, so no
        difference sees the saltation matrix.

        :meta private:
        """
        return self

    def count_switches(self, omega: Sample, x: Array, steps: int) -> SwitchCounts:
        """Return the means over so many `steps` from states `x`, if there are saltation matrices.

        :meta private:
        """
        return SwitchCounts()

    def rate_stepped_over(self, omega: Sample, x: Array) -> float:
        """Return the rate of the fastest mode at states `x`, if the scheme can step over that.

        :meta private:
        """
        return 0.0

    def with_event_counts(self, guards: Indices) -> "Cocycle":
        """Return this cocycle with the parts `EVENT_COUNTS`, which count for these `guards`.

        :meta private:
        """
        raise TypeError(f"{self!r} has no events.")

    def with_event_log(self, guards: Indices, *, places: bool) -> "EventLog":
        """Return the log of some `guards` of one event. Without `places`, a state has no entries.

        :meta private:
        """
        raise TypeError(f"{self!r} has no events.")

    def with_watch(self, request: WatchRequest) -> "Cocycle | None":
        """Return this cocycle with a watch inside its step, or None if it has to be outside.

        :meta private:
        """
        return None

    def candidate_lifts(self, weights: Array) -> Iterator["Cocycle"]:
        """Yield cocycles with the part `TURNS`, of which a unit of each angle gives `weights`.

        Each is for another way in which a map may take whole turns off an angle.

        :meta private:
        """
        return iter(())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.space!r:.80}, dt={self.dt}>"

    def _moved(self, t: float, omega: Sample, x: Array, frames: Array | None) -> Run:
        run = self.start_run(omega, x, frames)
        if self.dt and len(x) * t < _FEW_STEPS * self.dt:
            run.advance(t)
        else:
            with progress.Task("Running", len(x) * t):
                run.advance(t)
        return run

    def _derivative(self, t: float, omega: Sample, x: Array, frames: Array) -> Array:
        frames = np.broadcast_to(frames, (len(x), *frames.shape[1:])).copy()
        moved = self._moved(check_time(t, self.dt), omega, x, frames).frames
        if not np.isfinite(moved).all():
            raise ValueError(
                f"The derivative over t={t} is not finite. Use a shorter time, or "
                "rds.lyapunov_spectrum, which renormalises as it goes."
            )
        return moved


class EventLog(NamedTuple):
    """A cocycle with `parts` that tell of its latest step with a firing.

    Among them are `FIRING_SHARES`, `FIRING_STEPS` and `QUIET_STEPS`. Given a row of each and the
    position of a guard for each of some firings, `places` returns the states just before those.
    """

    cocycle: Cocycle
    parts: Sequence[str]
    places: Callable[[NamedParts, Indices], Array]


def check_cocycle_type(phi: object) -> None:
    """Refuse anything but a `Cocycle`, with a pointer for those who passed the model."""
    if isinstance(phi, type):
        raise TypeError(f"{phi.__name__} is a class. Make an instance of it: {phi.__name__}().")
    if not isinstance(phi, Cocycle):
        raise TypeError(
            f"Expected a cocycle, not {phi!r:.80}. Pass model.discretize(dt) or model.flow() for "
            "an SDE, and model.cocycle() for a random map."
        )


def for_measuring(phi: object) -> Cocycle:
    """Return the cocycle on which to compute means, exponents and errors: always in float64."""
    check_cocycle_type(phi)
    return cast("Cocycle", phi).in_float64()
