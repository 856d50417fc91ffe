"""The two back ends agree with each other and with NumPy, and numba's bits depend on nothing."""

import functools
import pickle

import numpy as np
import pytest
from interpreted_loops import interpreted
from numpy.testing import assert_allclose, assert_array_equal
from whole_examples import DENSE, FIELDS, SPARSE, D, K

import rds
from examples import increments, sde
from rds import models
from rds.compiler.kernels.backend import TracedStep
from rds.compiler.kernels.numba import machine_code, plan
from rds.compiler.kernels.vector import native
from rds.compiler.tracing import graph
from rds.compiler.tracing.operations import OPERATIONS
from rds.compiler.tracing.whole import fourier
from rds.compiler.tracing.whole.operators import Transform
from rds.systems import backends

DT, BLOCK = 0.01, [rds.Block("x", D)]
NOISES = {
    "none": lambda x: np.zeros((D, 0)),
    "own": lambda x: rds.diagonal(0.3 * np.cos(x)),
    "common": lambda x: 0.2 * np.tanh(np.roll(x, 1))[:, None],
    "correlated": lambda x: DENSE[:, :5],
}
#: The fields that both back ends compile quickly.
CHEAP = ["rolls", "padding", "joining", "grid", "differences", "two fields", "cumsum", "bincount"]
#: All the fields, in random pairs.
SHUFFLED = np.array_split(np.random.default_rng(0).permutation([*FIELDS]), len(FIELDS) // 2)


def heun(drift, diffusion, x, kicks):
    for dW in kicks:
        first = drift(x.copy()) * DT + diffusion(x) @ dW
        x = x + (first + drift(x + first) * DT + diffusion(x + first) @ dW) / 2
    return x


def random_model(terms, noise):
    def drift(x):
        return sum(FIELDS[term](x.copy()) for term in terms)

    return sde(drift, NOISES[noise], BLOCK, rds.StratonovichSDE)


def on_whole_arrays(model):
    """Return the cocycle on numba, which must not have fallen back on single numbers."""
    phi = model.discretize(DT, "heun", backend="numba")
    assert "x0 is the state" in phi.source()
    return phi


def checked_run(phi, model, paths, seed):
    """Return a run after three steps, whose last state and vector agree with NumPy's."""
    random, omega = np.random.default_rng(seed), phi.base.samples(paths, seed)
    x, frames = random.normal(size=(paths, D)), random.normal(size=(paths, 2, D))
    run = phi.start_run(omega, x, frames)
    run.advance(3 * DT)
    kicks, nudge = increments(omega[paths - 1], DT, 3), 1e-6 * frames[-1, -1]
    exact, above, below = (
        heun(model.drift, model.diffusion, start, kicks)
        for start in (x[-1], x[-1] + nudge, x[-1] - nudge)
    )
    assert_allclose(run.states[-1], exact, atol=1e-12)
    assert_allclose(run.frames[-1, -1], (above - below) / 2e-6, atol=1e-7)
    return run


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_random_models_agree_with_numpy_on_both_back_ends(seed):
    terms = np.random.default_rng(seed).choice(CHEAP, 2, replace=False)
    model = random_model(terms, ["own", "common"][seed])
    vector, numba = (
        checked_run(phi, model, 1, seed)
        for phi in (model.discretize(DT, "heun", backend="vector"), on_whole_arrays(model))
    )
    assert_allclose(vector.frames, numba.frames, atol=1e-12)


@pytest.mark.parametrize("seed", range(len(SHUFFLED)))
def test_every_field_is_scheduled_and_placed_rightly(seed, monkeypatch):
    monkeypatch.setattr(machine_code, "generated", interpreted)
    # Short arrays are then read in pieces, as long ones are.
    monkeypatch.setattr(plan, "_SHORTEST_RUN", 3)
    model = random_model(SHUFFLED[seed], [*NOISES][seed % len(NOISES)])
    checked_run(on_whole_arrays(model), model, [1, 1, 3][seed % 3], seed)


@pytest.mark.slow
def test_every_operation_has_the_same_bits_on_both_back_ends():
    names = [
        name
        for name, entry in OPERATIONS.items()
        if isinstance(getattr(np, name, None), np.ufunc) and not entry.conditions
    ]

    class Everything(rds.RandomMap):
        space = rds.Space("a", "b", *names)
        noise = rds.Uniform()

        def step(self, x, draw):
            args = [x[0] + draw, x[1]]
            results = [getattr(np, name)(*args[: OPERATIONS[name].arity]) for name in names]
            return [x[0], x[1], *(np.where(each == each, each, -9) for each in results)]

    vector, numba = (Everything().cocycle(backend=name) for name in ("vector", "numba"))
    omega, x = vector.base.sample(), rds.Box(-2, 2).sample(vector.space, 40)
    assert_array_equal(numba(1, omega, x), vector(1, omega, x))


PAPER = models.Autoparametric()


@pytest.mark.parametrize(
    "make",
    [
        lambda backend: PAPER.discretize_tilde(DT, backend=backend),
        lambda backend: PAPER.flow(DT, backend=backend),
        lambda backend: models.AdditivePitchfork().discretize(DT, "implicit", backend=backend),
    ],
    ids=["tilde", "flow", "implicit"],
)
def test_small_models_run_on_numba_too(make):
    vector, numba = make("vector"), make("numba")
    assert "@numba.njit" in numba.source(tangent=True) and "numba" not in vector.source()
    omega, x = vector.base.samples(3), rds.Box(-1, 1).sample(vector.space, 3)
    runs = [phi.start_run(omega, x, np.eye(x.shape[1])) for phi in (vector, numba)]
    assert_allclose(*(run.stretch(1) for run in runs), atol=1e-10)
    assert_allclose(*(run.states for run in runs), atol=1e-12)


def mixture(dense=DENSE, sparse=SPARSE, gain=1.0):
    """Return a model that uses each routine, with angles, time, and a transform in Python."""

    class Mixture(rds.ItoSDE):
        space = rds.Space(rds.Block("x", D - 4), rds.Block("theta", 4, period=3))

        def drift(self, x, t):
            waves = np.fft.irfft(1j * K * np.fft.rfft(np.sin(x)), D)
            return gain * (dense @ np.tanh(x)) + sparse @ waves - x.mean() * np.cos(t) - x[::-1]

        def diffusion(self, x):
            return rds.diagonal(np.full_like(x, 0.3))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fourier, "_AS_MATRIX", 0)
        return Mixture().discretize(DT, rds.LinearlyImplicit(sparse), backend="numba")


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_the_bits_depend_on_neither_the_batch_nor_the_threads(shared, monkeypatch):
    monkeypatch.setattr(rds.engine.tiles, "_OPERATIONS_FOR_THREADS", 0)
    phi = mixture()
    x, frames = rds.Box(-2, 2).sample(phi.space, 301), np.eye(D)[:3]

    def moved(rows, threads):
        omega = phi.base.sample() if shared else phi.base.samples(len(x))[rows]
        with rds.use_threads(threads):
            run = phi.start_run(omega, x[rows], frames)
            return run.stretch(0.3), run.record(np.array([0.31, 0.4]))[0], run.states, run.frames

    together = moved(slice(None), 2)
    assert np.abs(together[2][:, -4:]).max() <= 1.5
    for rows in (slice(300, None), slice(2), slice(5, 10), slice(7, 31)):
        for found, expected in zip(moved(rows, 1), together, strict=True):
            assert_array_equal(found, expected[rows])


def test_new_values_and_new_wiring_compile_nothing():
    phi = mixture()
    omega, x = phi.base.sample(), np.ones(D)
    before, compiled = phi.tangent(0.1, omega, x, x), len(native.compiled)
    for other in (mixture(dense=DENSE * (DENSE > 0.3)), mixture(sparse=SPARSE.T), mixture(gain=0)):
        assert not np.allclose(other.tangent(0.1, omega, x, x), before)
    assert_array_equal(pickle.loads(pickle.dumps(phi)).tangent(0.1, omega, x, x), before)
    assert len(native.compiled) == compiled


def test_ctrl_c_in_a_transform_is_not_lost(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    phi, x = mixture(), np.ones(D)
    expected = phi.tangent(0.1, phi.base.sample(), x, x)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Transform, "of_columns", interrupt)
        phi.tangent(0.1, phi.base.sample(), x, x)
    assert_array_equal(phi.tangent(0.1, phi.base.sample(), x, x), expected)


@pytest.mark.parametrize(
    ("model", "backend"),
    [
        (PAPER, "vector"),
        (models.Lorenz96(40), "vector"),
        (models.RateNetwork(12, inputs=3), "vector"),
        (models.RateNetwork(60), "numba"),
        (models.RateNetwork(200, inputs=20), "numba"),
        (models.Lorenz96(513), "numba"),
    ],
    ids=repr,
)
def test_the_library_picks_the_back_end(model, backend):
    assert ("numba" in model.discretize(DT).source()) == (backend == "numba")


def test_a_back_end_that_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="numba"):
        PAPER.discretize(DT, "heun", backend="nubma")
    with pytest.raises(ValueError, match=r"at most 512\. Leave out `backend`"):
        models.Lorenz96(513).discretize(DT, "heun", backend="vector")
    with pytest.raises(rds.TraceError, match="LinearlyImplicit"):
        models.Lorenz96(513).discretize(DT, "implicit")


def test_a_divergence_names_its_point_and_time():
    phi = models.Lorenz96(600).discretize(DT)
    x = np.outer([0, 0, 0, 1e4], np.cos(np.arange(600)))
    with pytest.raises(rds.DivergenceError, match="Point 3") as caught:
        phi(1, phi.base.samples(4), x)
    assert caught.value.time < 0.1


def test_a_step_that_an_analysis_lengthens_stays_with_numba():
    def kernels(tracer, backend):
        x, (dt,) = graph.Expr("input", value="x", length=5000), graph.inputs("dt", 1)
        longer = functools.reduce(lambda y, _: y * x, range(1600), x)
        return [backend(TracedStep([x], [y], [0] * 5000, {}, dt)).name for y in (-x, longer)]

    model = sde(lambda x: -x, space=[rds.Block("v", 20)])
    assert backends.build(model, model.space, None, kernels) == ["numba", "numba"]
