"""Long runs resume from a store and spread over workers, with the same bits as a plain call."""

import concurrent.futures

import attrs
import numpy as np
import pytest

import rds
from examples import Duffing, ExactGrowth, agrees, sde
from rds import errors, models
from rds.analysis.attractors import measure
from rds.estimation.series import TimeAverage
from rds.work import checkpoints
from rds.work.moves import move, pieces

PHI, PAPER = Duffing().discretize(0.01), models.Autoparametric()
OMEGA, BOX = PHI.base.sample(3), rds.Box(-2, 2)
CLOUD = rds.PullbackAttractor(PHI, BOX, 700, 4)
SHORT = {"time": 20, "paths": 40}


def square(x):
    return x[0] ** 2


SHARED = {
    "spectrum": lambda **where: rds.lyapunov_spectrum(PHI, BOX, **SHORT, **where),
    "extrapolated": lambda **where: rds.lyapunov_spectrum(
        PAPER.discretize(0.01), PAPER.box, count=1, extrapolate=True, **SHORT, **where
    ),
    "carried noise": lambda **where: rds.lyapunov_spectrum(
        PAPER.flow(0.01), PAPER.box, count=1, whole_error=False, **SHORT, **where
    ),
    "across a plane": lambda **where: rds.lyapunov_spectrum(
        PAPER.discretize(0.05), [0] * 4, across=["u1", "u2"], time=5, paths=300, **where
    ),
    "not compiled": lambda **where: rds.lyapunov_spectrum(
        ExactGrowth(), [0, 0], time=4, paths=2, whole_error=False, **where
    ),
    "finite time": lambda **where: rds.finite_time_exponents(
        PAPER.discretize(0.01), PAPER.box, transient=10, **SHORT, **where
    ),
    "finite time, one vector": lambda **where: rds.finite_time_exponents(
        PHI, BOX, transient=10, count=1, **SHORT, **where
    ),
    "to a tolerance": lambda **where: rds.stationary_mean(
        models.OrnsteinUhlenbeck(), 0, square, tolerance=0.02, method="simulation", **where
    ),
    "mean": lambda **where: rds.stationary_mean(PHI, BOX, square, **SHORT, **where),
    "density": lambda **where: rds.stationary_density(
        PHI, BOX, ["q", "p"], bins=9, **SHORT, **where
    ),
    "cloud": lambda **where: CLOUD(OMEGA, **where),
    "measure": lambda **where: rds.sample_measure(CLOUD, OMEGA, points=22_000, bins=9, **where),
    "film": lambda **where: rds.film(CLOUD, OMEGA, [0, 0.1, 0.2, 5, 5.1], **where),
    "moment": lambda **where: rds.moment_exponent(PHI, BOX, [1, 2], **SHORT, **where),
    "rotation": lambda **where: rds.rotation_number(PHI, BOX, ["q", "p"], **SHORT, **where),
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Cut these short runs as finely as long ones are cut, and save after every piece."""
    monkeypatch.setattr(pieces, "_TASK_OF_PATHS", (128, 1e5))
    monkeypatch.setattr(pieces, "_TASK_OF_POINTS", (4096, 8e5))
    monkeypatch.setattr(pieces, "_INTERPRETED", 1000)
    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    monkeypatch.setattr(TimeAverage, "batches", lambda *_: 3)
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    monkeypatch.setattr(checkpoints, "_FREE_SECONDS", np.inf)
    with errors.collected():
        yield


class Steps:
    """Counts the pieces that each path goes through, and presses Ctrl-C after the `last`."""

    def __init__(self, monkeypatch):
        self.count, self.last = 0, None

        def one_round(mover, *arguments, original=move._Mover._round):
            if self.last is not None and self.count >= self.last:
                raise KeyboardInterrupt
            for paths, done in original(mover, *arguments):
                self.count += len(paths) * (mover._name != move._INTERVAL)
                yield paths, done

        monkeypatch.setattr(move._Mover, "_round", one_round)

    def of(self, call, last=None):
        self.count, self.last = 0, last
        return call(), self.count


def assert_same(found, expected):
    for field in attrs.fields(type(expected)):
        np.testing.assert_equal(getattr(found, field.name), getattr(expected, field.name))


@pytest.mark.parametrize("name", SHARED)
def test_an_interrupted_run_resumes_where_it_was(name, tmp_path, monkeypatch):
    steps, analysis = Steps(monkeypatch), SHARED[name]
    unbroken, total = steps.of(lambda: analysis(store=tmp_path / "unbroken"))
    assert_same(unbroken, analysis())
    with pytest.raises(KeyboardInterrupt):
        steps.of(lambda: analysis(store=tmp_path / "broken"), last=total // 2)
    before = steps.count
    resumed, rest = steps.of(lambda: analysis(store=tmp_path / "broken"))
    assert_same(resumed, unbroken)
    assert 0 < before < before + rest == total


@pytest.mark.parametrize("name", SHARED)
def test_workers_give_the_same_bits(name):
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert_same(SHARED[name](executor=pool), SHARED[name]())


@pytest.mark.parametrize("name", ["spectrum", "extrapolated", "mean", "density"])
def test_short_moves_share_a_round_trip(name, monkeypatch):
    monkeypatch.setattr(pieces, "_TASK_OF_PATHS", (128, 1e7))
    monkeypatch.setattr(TimeAverage, "batches", lambda *_: 16)
    entered, submitted, after = [], [], move.Progress.after
    monkeypatch.setattr(move.Progress, "after", lambda *given: entered.append(1) or after(*given))

    class Counting(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *arguments):
            submitted.append(arguments)
            return super().submit(*arguments)

    with Counting(2) as pool:
        found = SHARED[name](executor=pool)
    assert_same(found, SHARED[name]())
    assert len(submitted) < 0.7 * len(entered)


def test_the_counts_of_a_measure_resume(tmp_path, monkeypatch):
    expected, batches, count = SHARED["measure"](), [], measure._Batches.count

    def interrupted_once(self, batch):
        batches.append(batch)
        if batches == [0, 1]:
            raise KeyboardInterrupt
        return count(self, batch)

    monkeypatch.setattr(measure._Batches, "count", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        SHARED["measure"](store=tmp_path)
    assert_same(SHARED["measure"](store=tmp_path), expected)
    assert batches == [0, 1, *range(1, measure._EQUAL_BATCHES)]


@pytest.mark.slow
def test_more_time_or_a_tighter_tolerance_extends_a_run(tmp_path, monkeypatch):
    def spectrum(**options):
        return rds.lyapunov_spectrum(PHI, BOX, whole_error=False, store=tmp_path, **options)

    steps = Steps(monkeypatch)
    short, first_cost = steps.of(lambda: spectrum(time=40))
    longer, second_cost = steps.of(lambda: spectrum(time=60))
    assert second_cost < first_cost
    assert (longer.provenance["transient"], longer.provenance["time"]) == (4, 60)
    direct = rds.lyapunov_spectrum(PHI, BOX, time=60, transient=4, whole_error=False)
    assert longer.value == pytest.approx(direct.value, abs=1e-9)
    tighter = spectrum(time=60, tolerance=0.8 * longer.stderr.max())
    assert tighter.stderr.max() <= 0.8 * longer.stderr.max()
    assert tighter.provenance["transient"] == 4
    again, cost = steps.of(lambda: spectrum(time=40))
    assert_same(again, short)
    assert cost == 0
    between = spectrum(time=50)
    assert (between.provenance["transient"], between.provenance["time"]) == (4, 50)
    assert spectrum(time=1000).provenance["transient"] == 4


def test_a_slip_does_not_block_a_store(tmp_path, monkeypatch):
    def spectrum(**options):
        return rds.lyapunov_spectrum(PHI, BOX, whole_error=False, store=tmp_path, **options)

    with pytest.raises(ValueError, match="count=3"):
        spectrum(time=40, count=3)
    spectrum(time=40)
    steps = Steps(monkeypatch)
    for slip in ({"time": 3e5}, {"time": 40, "tolerance": 1e-4}):
        with pytest.raises(KeyboardInterrupt):
            steps.of(lambda slip=slip: spectrum(**slip), last=128)
    found, _ = steps.of(lambda: spectrum(time=60), last=3200)
    assert (found.provenance["transient"], found.provenance["time"]) == (4, 60)


class Euler(rds.Cocycle):
    """Euler's scheme for x' = -x, whose description does not tell its step."""

    base, space = rds.WienerShift(), rds.Space("x")

    def __init__(self, step):
        self._step = step

    step = property(lambda self: self._step)

    def with_step(self, step):
        return Euler(step)

    def evolve(self, t, omega, x):
        return x * (1 - self._step) ** (t / self._step)


def test_runs_at_two_steps_do_not_share_checkpoints(tmp_path):
    options = {"time": 2, "paths": 1, "extrapolate": True, "whole_error": False}
    stored = rds.lyapunov_spectrum(Euler(0.1), 0, store=tmp_path, **options)
    assert_same(stored, rds.lyapunov_spectrum(Euler(0.1), 0, **options))


def test_analyses_in_a_users_attractor_do_not_share_checkpoints(tmp_path):
    class Means(rds.RandomAttractor):
        cocycle = PHI

        def __call__(self, omega):
            return [[rds.stationary_mean(PHI, BOX, name, **SHORT).value for name in "qp"]]

    assert_same(rds.film(Means(), OMEGA, [0], store=tmp_path), rds.film(Means(), OMEGA, [0]))


@pytest.mark.parametrize("time", [3, 3.0047])
def test_checkpoints_add_no_partial_steps_to_a_flow(tmp_path, time):
    attractor = rds.PullbackAttractor(Duffing().flow(0.01), BOX, 100, time)
    assert_same(attractor(OMEGA, store=tmp_path), attractor(OMEGA))


def test_a_model_that_holds_a_function_resumes(tmp_path):
    @attrs.frozen
    class Forced(rds.ItoSDE):
        force: object
        space = rds.Space("x")

        def drift(self, x):
            return self.force(x)

    # The two functions differ in their addresses alone.
    for force in [lambda x: -x for _ in range(2)]:
        rds.stationary_mean(Forced(force).discretize(0.01), 1, "x", store=tmp_path, **SHORT)


def test_workers_do_not_leave_the_domain_of_a_conjugacy():
    class Lift(rds.Conjugacy):
        def forward(self, omega, x):
            return np.exp(x) + 3 * omega(-1.0)[0]

        def inverse(self, omega, y):
            return np.log(y - 3 * omega(-1.0)[0])

    phi = Lift().conjugate(models.OrnsteinUhlenbeck().discretize(0.01))
    options = {"time": 20, "paths": 32, "whole_error": False}
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        found = rds.lyapunov_spectrum(phi, 20, executor=pool, **options)
    assert_same(found, rds.lyapunov_spectrum(phi, 20, **options))


def test_a_tighter_tolerance_extends_a_chosen_run(tmp_path):
    def mean(tolerance):
        model = models.OrnsteinUhlenbeck()
        return rds.stationary_mean(
            model, 0, square, tolerance=tolerance, method="simulation", store=tmp_path
        )

    rough, fine = mean(0.02), mean(0.003)
    assert fine.error <= 0.003 < rough.error
    agrees(fine, 0.5, within=0.003)
    assert fine.provenance["time"] > rough.provenance["time"]
    assert all(fine.provenance[key] == rough.provenance[key] for key in ("step", "transient"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed: 0 then, 1 now"),
        ({"paths": 41}, "paths: 40 then"),
        ({"x0": [1, 0]}, "x0"),
        ({"transient": 1}, "transient"),
        ({"observable": lambda x: x[0] ** 3}, "observable"),
        ({"phi": Duffing(sigma=0.6).discretize(0.01)}, "parameters: .*0.5.*then.*0.6"),
        ({"phi": Duffing().discretize(0.02)}, "0.01 then, 0.02 now"),
        ({"phi": Duffing().discretize(0.01, "euler")}, "scheme: .rk4"),
    ],
)
def test_a_store_of_another_run_is_refused(tmp_path, change, message):
    call = {"phi": PHI, "x0": BOX, "observable": square, "time": 9, "paths": 40, "store": tmp_path}
    rds.stationary_mean(**call)
    rds.stationary_mean(**call | {"phi": Duffing().discretize(0.01)})
    with pytest.raises(ValueError, match=f"other settings or equations: .*{message}"):
        rds.stationary_mean(**call | change)


def test_a_divergence_on_a_worker_names_the_right_point():
    phi, starts = sde(lambda x: x**2).discretize(0.01), np.full((64, 1), -1.0)
    starts[50] = 9
    with concurrent.futures.ThreadPoolExecutor(2) as pool, pytest.raises(rds.DivergenceError) as e:
        rds.stationary_mean(phi, starts, "x", time=20, executor=pool)
    assert e.value.point == 50
