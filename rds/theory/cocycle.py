"""The model of the system: a cocycle φ over the shift θ."""

import abc
import functools
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.parameters import Record, parameters
from rds.theory.diverged import Diverged, has_diverged, orbit_or_nan, wants_nan, without_nan
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples, step_to_compare
from rds.theory.plain_run import PlainRun
from rds.theory.provenance import attributes, describe_noise, provenance
from rds.theory.rows import central_differences, check_jacobians_fit
from rds.theory.run import Run
from rds.theory.space import Space, as_states, in_order
from rds.theory.space_record import periods_record
from rds.theory.time import check_time, check_times, whole_steps

if TYPE_CHECKING:
    import xarray

#: For fewer point-steps than this, even a progress bar that is never shown is much of the cost.
_FEW_STEPS = 1000
#: The steps of one path cannot be shared out, and so many take even the fastest kernel a day.
_MOST_STEPS = 1e13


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
        return central_differences(functools.partial(self.evolve, t, omega), x, self.space)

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
        if wants_nan(diverged):
            return _states_or_nan(self, t, omega, x)
        t, (states, single) = check_time(t, self.dt), pair(self.space, omega, x)
        states = self._moved(t, omega, states, None).states if t else states.copy()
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
        earlier = self.base.shift(-check_time(t, self.dt), omega)
        # A subclass's own `__call__` need not know the keyword.
        return _states_or_nan(self, t, earlier, x) if wants_nan(diverged) else self(t, earlier, x)

    def orbit(
        self, times: ArrayLike, omega: Sample, x: ArrayLike, *, diverged: Diverged = "raise"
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
        import xarray

        x, were_nan = without_nan(in_order(self.space, x)) if wants_nan(diverged) else (x, None)
        states, single = pair(self.space, omega, x)
        size = len(times) if isinstance(times, range) else np.size(times)
        checks.fits_in_memory(
            f"An orbit of {size * len(states):,} saved states",
            size * (1.5 * states.size + 4),
            "Save fewer times (the step is unaffected), or call the cocycle for one at a time.",
        )
        times = check_times(times, self.dt)
        with progress.Task("Running", len(states) * times[-1]):
            if were_nan is None:
                values = self.start_run(omega, states).record(times)
            else:
                values = orbit_or_nan(self.start_run, times, omega, states, were_nan)
        dims = ["time", "path" if isinstance(omega, Samples) else "point", "coordinate"]
        labels = {"time": times, "coordinate": list(self.space.names)}
        angles = {"periods": periods} if (periods := periods_record(self.space)) else {}
        record = attributes(provenance(self, **angles, **describe_noise(omega)))
        if were_nan is not None:
            record["diverged"] = int(has_diverged(values[-1]).sum())
        if single:
            values, dims = values[:, 0], ["time", "coordinate"]
        return xarray.DataArray(values, labels, dims, "state", record)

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
        finer = in_float64(self).with_step(step)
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


class DerivedCocycle(Cocycle):
    """A cocycle that is defined by its own kind of `Run`."""

    #: For up to so many steps it has a `short_call`, which is quicker than making a run.
    most_short_steps = 0

    @abc.abstractmethod
    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        """Return the run, for arguments that have been checked."""

    def start_run(self, omega: Sample, x: ArrayLike, frames: ArrayLike | None = None) -> Run:
        states = pair(self.space, omega, x)[0]
        return self._make_run(omega, states, as_frames(self.space, frames, states))

    def __call__(
        self, t: float, omega: Sample, x: ArrayLike, *, diverged: Diverged = "raise"
    ) -> Array:
        steps = whole_steps(t, self.dt) if self.dt and type(t) in (float, int) else None
        if steps and 0 < steps <= self.most_short_steps and diverged == "raise":
            states, single = pair(self.space, omega, x)
            if single and (moved := self.short_call(steps, omega, states)) is not None:
                return moved[0]  # type: ignore[no-any-return]
        return super().__call__(t, omega, x, diverged=diverged)

    def short_call(self, steps: int, omega: Sample, x: Array) -> Array | None:
        """Return one state, of shape (1, d), after a few `steps`, or None to leave it to a run."""
        return None

    def evolve(self, t: float, omega: Sample, x: Array) -> Array:
        return self(t, omega, x)

    def linearize(self, t: float, omega: Sample, x: Array) -> Array:
        return self.jacobian(t, omega, x)


@functools.singledispatch
def in_float64(phi: Cocycle) -> Cocycle:
    """Return `phi` with its steps in float64. A kind of cocycle that has float32 too registers."""
    return phi


def _states_or_nan(phi: Cocycle, t: float, omega: Sample, x: ArrayLike) -> Array:
    """Return φ(t, ω, x), with NaN for the states that diverge."""
    t, (x, were_nan) = check_time(t, phi.dt), without_nan(in_order(phi.space, x))
    states, single = pair(phi.space, omega, x)
    if t:
        with progress.Task("Running", len(states) * t):
            states = orbit_or_nan(phi.start_run, np.array([t]), omega, states, were_nan)[0]
    else:
        states = np.where(were_nan[:, None], np.nan, states)
    return states[0] if single else states


def pair(space: Space, omega: Sample, x: ArrayLike, name: str = "x") -> tuple[Array, bool]:
    """Return `x` with a row for each sample in `omega`, and whether the result is one state."""
    states, single = as_states(space, x, name)
    if not isinstance(omega, Samples):
        return states, single
    if single:
        what = f"{len(omega):,} paths"
        checks.fits_in_memory(what, 3 * len(omega) * space.dim, "Run slices of the batch in turn.")
        return np.repeat(states, len(omega), axis=0), False
    if len(states) != len(omega):
        raise ValueError(
            f"There are {len(omega)} samples of the noise but {len(states)} rows in {name}. Give "
            "one state for all the samples, or one for each."
        )
    return states, False


def as_frames(space: Space, frames: ArrayLike | None, states: Array) -> Array | None:
    """Return tangent vectors at `states` with shape (n, k, d), if any are given."""
    if frames is None:
        return None
    vectors, (count, dim) = checks.reals("frames", in_order(space, frames, "frames")), states.shape
    shared = vectors.ndim == 2
    if not (shared or (vectors.ndim == 3 and len(vectors) == count)) or vectors.shape[-1] != dim:
        raise ValueError(
            f"frames has shape {vectors.shape}. For k tangent vectors at each of these states it "
            f"must be ({count}, k, {dim}), or (k, {dim}) if all have the same."
        )
    return np.repeat(vectors[None], count, axis=0) if shared else vectors


def check_can_finish(phi: Cocycle, time: float, name: str = "time") -> None:
    """Refuse a `time` of too many steps. A cocycle's own `evolve` may cross any time at once."""
    step = phi.dt or phi.step
    if isinstance(phi, DerivedCocycle) and step and time / step > _MOST_STEPS:
        raise ValueError(
            f"{name}={time:g} is too long to run: it is {time / step:.2g} steps of {step:g} for "
            "each path. Choose a shorter time, or a larger step if the system is slow."
        )


def check_cocycle_type(phi: object) -> None:
    """Refuse anything but a `Cocycle`, with a pointer for those who passed the model."""
    if not isinstance(phi, Cocycle):
        raise TypeError(
            f"Expected a cocycle, not {phi!r:.80}. Pass model.discretize(dt) or model.flow() for "
            "an SDE, and model.cocycle() for a random map."
        )
