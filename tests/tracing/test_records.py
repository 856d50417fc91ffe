"""Recorded data are read as NumPy and SciPy read them, inside their range and outside it."""

import itertools
import pickle

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate as si

import rds
from examples import sde
from rds.compiler.kernels.vector import native
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing.calculus import jacobian
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.whole.tracer import WholeTracer

TIMES, U = np.arange(9) / 2, np.array([0, 1, 3, 2, -1, 0, 2, 2, 1.0])
UNEVEN, LISTED = TIMES**2 / 4, U.tolist()
TABLE, LOOP = np.outer(U, [1, 2, 3]), np.append(U[:-1], 0)
SPLINE, TCK = si.CubicSpline(TIMES, U), si.splrep(UNEVEN, U)
INTERPOLATORS = {
    "cubic": SPLINE,
    "slope": SPLINE.derivative(),
    "periodic": si.CubicSpline(UNEVEN, LOOP, bc_type="periodic"),
    "pchip": si.PchipInterpolator(UNEVEN, U, extrapolate=False),
    "akima": si.Akima1DInterpolator(TIMES, U),
    "b-spline": si.make_interp_spline(UNEVEN, U, k=5),
    "bernstein": si.BPoly.from_power_basis(SPLINE),
    **{f"fitpack {ext}": si.UnivariateSpline(UNEVEN, U, s=1, ext=ext) for ext in (0, 1, 3)},
    "interp1d": si.interp1d(UNEVEN, U),
    **{
        f"{kind}, {fill}": si.interp1d(UNEVEN, U, kind, bounds_error=False, fill_value=fill)
        for kind in ("linear", "nearest", "nearest-up", "previous", "next", "zero", "cubic")
        for fill in ((-5, 5), "extrapolate")
    },
}
READERS = {
    **{name: lambda v, f=f: f(v) for name, f in INTERPOLATORS.items()},
    "interp": lambda v: np.interp(v, TIMES, U) + np.interp(v, UNEVEN, LISTED, left=7, right=v),
    "interp with a period": lambda v: np.interp(v, TIMES[:-1], U[:-1], period=4.2),
    "made inside": lambda v: si.CubicSpline(UNEVEN, U)(v, 2),
    "splev": lambda v: si.splev(v, TCK) + si.splev(v, TCK, der=1, ext=1),
    "vectors": lambda v: si.CubicSpline(TIMES, TABLE)(v)[2] + si.interp1d(TIMES, TABLE.T)(v)[1],
    "index": lambda v: U[int(2 * v)] + LISTED[round(v)] + U[np.floor(v).astype(int) % 9],
    "rows": lambda v: TABLE[int(v)][1] + TABLE[int(v), 2] + TABLE[:, int(v) % 3][int(v)],
    "two indices": lambda v: TABLE[int(v), int(v)],
    "searchsorted": lambda v: U[min(np.searchsorted(UNEVEN, v), 8)] + np.digitize(v, TIMES),
}


INF, NAN, KNOTS = np.inf, np.nan, [0.0, 1, 2, 3]
STEPS = si.make_interp_spline([0, 1, 2], [1, 2, 3], k=0)
CURVE = si.splprep([U, UNEVEN], s=0)[0]
KINDS = "linear", "previous", "next", "nearest"
ODD_DATA = {
    "gap": (KNOTS, [1, 2, NAN, 4]),
    "gaps at the ends": (KNOTS, [NAN, 2, 3, NAN]),
    "infinite values": (KNOTS, [-INF, 2, INF, INF]),
    "infinite ends": ([-INF, 1, 2, INF], [1, 2, 4, 8]),
    "repeated last": ([0.0, 1, 3, 3], [1, 2, 4, 8]),
    "repeated first": ([0.0, 0, 1, 3], [1, 2, 4, 8]),
    "repeated thrice": ([0.0, 1, 1, 1, 3], [1, 2, 4, 8, 16]),
}
ODD_READERS = {
    **{f"interp, {k}": lambda v, d=d: np.interp(v, *d) for k, d in ODD_DATA.items()},
    **{
        f"{kind}, {fill}, {k}": si.interp1d(*d, kind, bounds_error=False, fill_value=fill)
        for k, d in ODD_DATA.items()
        for kind, fill in [("linear", "extrapolate"), *itertools.product(KINDS, [-5])]
        if k != "infinite ends"
    },
    "columns": lambda v: si.interp1d([0, 1, 3, 3], TABLE[:4].T)(v)[1],
    "one point": lambda v: np.interp(v, [1.0], [7.0]),
    "at infinity": lambda v: np.interp(np.log(np.maximum(v, 0)), KNOTS, [1, 2, 4, 8]),
    "open bins": lambda v: np.digitize(v, [-INF, 0, 2, INF]) + np.searchsorted([-INF, 1, INF], v),
    "steps": STEPS,
    "steps of interp1d": si.interp1d(KNOTS, [1, 2, 4, 8], "zero", fill_value="extrapolate"),
    "steps of a derivative": si.make_interp_spline(KNOTS, [1, 2, 4, 8], k=1).derivative(),
    "empty pieces": si.PPoly([[1.0, 2, 3], [4, 5, 6]], [0, 0, 3, 3]),
    "empty end of a b-spline": si.BSpline([0, 0, 1, 3, 3, 3], [1.0, 2, 4, 8], 1),
    "basis": si.BSpline.basis_element([0, 1, 1, 3], extrapolate=False),
    "hermite": si.CubicHermiteSpline(KNOTS, [1, 2, 4, 8], [0, 1, 0, 1]),
    "splev of a b-spline": lambda v, f=INTERPOLATORS["b-spline"]: (
        si.splev(v, f, 1) + si.splev(1, f)
    ),
    "splev of steps": lambda v: si.splev(v, STEPS),
    "splev of a curve": lambda v: si.splev(v, CURVE)[1],
    "ext of a call": lambda v, f=INTERPOLATORS["fitpack 3"]: f(v, 0, 1) + f(v, ext=None),
    "extrapolate of a call": lambda v: SPLINE(v, 1, False) + SPLINE(v, extrapolate="periodic"),
}


def on_numbers(reader, v):
    try:
        return float(reader(v))
    except (IndexError, ValueError):
        return np.nan


@pytest.mark.parametrize("name", READERS)
def test_values_and_slopes_are_scipys(name):
    reader = READERS[name]
    tracer = Tracer(sde(lambda x: [reader(x[0])]), 1)
    (value,) = tracer.vector("drift")
    compiled = Elementwise([*tracer.x], [value, *jacobian([value], [*tracer.x])[0]])
    between = np.random.default_rng(0).uniform(-6, 6, 40)
    points = np.concatenate([between, TIMES, UNEVEN, (UNEVEN[1:] + UNEVEN[:-1]) / 2])
    found = compiled(points[:, None])
    expected = [on_numbers(reader, v) for v in points]
    assert_allclose(found[:, 0], expected, rtol=1e-10, atol=1e-11)
    ahead, behind = ([on_numbers(reader, v + h) for v in between] for h in (1e-6, -1e-6))
    slopes = np.subtract(ahead, behind) / 2e-6
    known = np.isfinite(slopes)
    assert_allclose(found[:40, 1][known], slopes[known], rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ODD_READERS)
def test_repeated_knots_gaps_and_ends_are_read_as_by_scipy(name):
    reader, points = ODD_READERS[name], np.array([-25, -1, 0, 0.4, 1, 1.5, 2, 2.2, 3, 3.5, 25])
    expected, model = [on_numbers(reader, v) for v in points], sde(lambda x: [reader(x[0])])
    tracer, whole = Tracer(model, 1), WholeTracer(model, 1)
    found = Elementwise([*tracer.x], [*tracer.vector("drift")])(points[:, None])
    assert_allclose(found[:, 0], expected, rtol=1e-9, atol=1e-11)
    drift = whole.vector("drift")
    found = [whole.evaluate(drift, v, 0).item() for v in points[:, None]]
    assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@attrs.frozen
class Forced(rds.ItoSDE):
    how: str
    times: np.ndarray = TIMES
    u: np.ndarray = U

    space = rds.Space("x")

    def drift(self, x, t):
        if self.how == "interp":
            return np.interp(t, self.times, self.u) - x
        if self.how == "index":
            return self.u[int(2 * t)] - x
        kind = si.CubicSpline if self.how == "spline" else si.interp1d
        return kind(self.times, self.u)(t) - x


@pytest.mark.parametrize(
    ("how", "backend", "exact"),
    [
        ("interp", "vector", 1.31433),
        ("interp1d", "vector", 1.31433),
        ("spline", "vector", 1.34413),
        ("index", "vector", 1.39943),
        ("interp", "numba", 1.31433),
    ],
)
def test_a_recorded_forcing(how, backend, exact):
    phi = pickle.loads(pickle.dumps(Forced(how).discretize(1e-5, backend=backend)))
    assert phi(4, phi.base.sample(), 0) == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize("how", ["interp", "index", "spline"])
def test_new_data_of_any_length_compile_nothing(how):
    phi = Forced(how).discretize(0.01)
    phi(1, phi.base.sample(), 0)
    compiled = len(native.compiled)
    longer = Forced(how, np.arange(10**5) / 2, np.full(10**5, 3.0)).discretize(0.01)
    assert longer(50, longer.base.sample(), 0) == pytest.approx(3)
    assert len(native.compiled) == compiled


@pytest.mark.parametrize("how", ["interp", "index", "spline"])
def test_a_pullback_beyond_the_start_warns(how):
    phi = Forced(how).discretize(0.01)
    omega = phi.base.shift(3, phi.base.sample())
    phi.pullback(3, omega, 0)
    with pytest.warns(rds.AccuracyWarning, match="before the recorded data"):
        phi.pullback(4, omega, 0)


@pytest.mark.parametrize("how", ["index", "interp1d"])
def test_reading_beyond_the_end_is_an_error_if_it_is_in_numpy(how):
    phi = Forced(how).discretize(0.01)
    with pytest.raises(rds.DivergenceError, match="outside its recorded data"):
        phi(5, phi.base.sample(), 0)


YEARS = np.arange(100) / 10
LONG_READERS = {
    "interp": lambda t: np.interp(t, YEARS, np.cos(YEARS)),
    "cubic": si.CubicSpline(YEARS, np.cos(YEARS)),
    "fitpack": si.UnivariateSpline(YEARS, np.cos(YEARS), s=0),
}


def forced_by(reader, backend=None):
    class Box(rds.ItoSDE):
        space = rds.Space("x")

        def drift(self, x, t):
            return reader(t) - x

        def diffusion(self, x):
            return [[1e-9]]

    return Box().discretize(0.01, backend=backend)


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "vector") for name in LONG_READERS), ("interp", "numba")]
)
def test_a_run_beyond_the_end_of_a_long_record_warns(name, backend):
    phi = forced_by(LONG_READERS[name], backend)
    omega = phi.base.sample()
    assert phi(10, omega, 0.5) == pytest.approx((np.cos(10) + np.sin(10)) / 2, abs=0.005)
    with pytest.warns(rds.AccuracyWarning, match="beyond the end of the recorded") as caught:
        phi.orbit(np.arange(13), omega, 0)
    assert len(caught) == 1


def test_analyses_warn_only_if_they_need_more_than_the_record():
    phi = forced_by(LONG_READERS["interp"])
    rds.first_passage(phi, 0.5, lambda x: x[0] < -0.6, paths=4)
    rds.PullbackAttractor(phi, rds.Box(-1, 1), time=9)(phi.base.shift(9.9, phi.base.sample()))
    rds.lyapunov_spectrum(phi, 0, time=9, paths=4)
    with pytest.warns(rds.AccuracyWarning, match="beyond the end of the recorded"):
        rds.lyapunov_spectrum(phi, 0, time=20, paths=4)


def test_a_record_in_calendar_years_warns_at_the_time_0():
    phi = forced_by(lambda t: np.interp(t, 1850 + YEARS, np.cos(YEARS)))
    with pytest.warns(rds.AccuracyWarning, match="starts outside the recorded"):
        phi(5, phi.base.sample(), 0.5)
    found = phi(5, phi.base.shift(1850, phi.base.sample()), 0.5)
    assert found == pytest.approx((np.cos(5) + np.sin(5)) / 2, abs=0.002)


@pytest.mark.parametrize(
    "reader",
    [
        lambda t: np.interp(t, [2, 3], [0, 1]),
        lambda t: np.interp(t, 2 + YEARS, YEARS, left=0, right=1),
        lambda t: np.interp(np.clip(t, 2, 11), 2 + YEARS, YEARS / 9),
        lambda t: np.interp(t, YEARS, np.ones(100), period=10),
        lambda t: np.searchsorted(2 + YEARS, t) / 100,
        si.interp1d(2 + YEARS, YEARS, "cubic", bounds_error=False, fill_value=(0, 1)),
    ],
)
def test_a_schedule_or_a_stated_value_beyond_the_record_does_not_warn(reader):
    phi = forced_by(reader)
    assert phi(40, phi.base.sample(), 0) == pytest.approx(1)


def test_a_gap_in_a_record_is_named():
    phi = forced_by(lambda t: np.interp(t, TIMES, np.where(TIMES == 2, np.nan, U)))
    with pytest.raises(rds.DivergenceError, match=r"t=1\.5.*recorded data contain NaN"):
        phi(4, phi.base.sample(), 0)
