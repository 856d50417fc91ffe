import shutil
import tracemalloc

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence
from scipy import stats

import rds
from examples import agrees, sde
from rds import models

PAPER = models.Autoparametric().discretize(0.01)
ROOMY = rds.Box([-6, -9, -np.pi, -9], [6, 9, np.pi, 9])
OU = models.OrnsteinUhlenbeck().discretize(0.001)
OMEGA = OU.base.sample(0)


def test_the_distance_falls_with_the_pullback_time_as_a_linear_flow_contracts():
    attractor, times = rds.PullbackAttractor(OU, rds.Box(-1, 1), 2000, 20), np.array([1, 3, 20])
    found = rds.pullback_convergence(attractor, OMEGA, times)
    z = np.array([OU.pullback(40, OU.base.shift(-t, OMEGA), 0)[0] for t in times])
    assert_allclose(found.semidistance, (1 + abs(z)) * np.exp(-times), rtol=0.01)


@pytest.mark.slow
def test_a_strange_attractor_converges_to_its_floor_and_is_invariant_within_it(ax):
    attractor = rds.PullbackAttractor(PAPER, ROOMY, points=4000)
    assert attractor(OMEGA).provenance["converged"]
    found = rds.pullback_convergence(attractor, OMEGA)
    assert found.value[0] > 5 * found.floor[0]
    assert found.value[-1] < found.floor[-1] + 6 * found.stderr[-1]
    defect = rds.invariance_defect(attractor, OMEGA, [1, 5])
    assert (defect.value < defect.floor).all()
    assert len(defect.plot(ax).lines) == 4


def test_the_invariance_defect_of_a_false_attractor_is_exact():
    class Origin(rds.RandomAttractor):
        cocycle = OU

        def __call__(self, omega):
            return [[0]]

    found = rds.invariance_defect(Origin(), OMEGA, [1, 2])
    assert_allclose(found.semidistance, np.abs(OU.orbit([1, 2], OMEGA, 0)[:, 0]))


@pytest.mark.parametrize("box", [rds.Box(-5, 5), rds.Box(5, 6)], ids=["around it", "beside it"])
def test_with_no_time_a_collapsing_cloud_is_pulled_back_until_it_has(box):
    cloud = rds.PullbackAttractor(OU, box, 100)(OMEGA)
    assert_allclose(cloud.points, OU.pullback(50, OMEGA, 0)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("model", "box", "message"),
    [
        (sde(lambda x: [0], lambda x: [[1]]), rds.Box(-1, 1), "has not converged"),
        (models.MultiplicativePitchfork(), rds.Box(0.7, 1.5), "box is too small"),
    ],
)
def test_a_pullback_that_fails_says_so(model, box, message):
    with pytest.warns(rds.AccuracyWarning, match=message) as caught:
        rds.PullbackAttractor(model.discretize(0.05), box, 200)(OMEGA)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_boxes_find_the_whole_interval_of_the_pitchfork(seed, ax):
    model, omega = models.MultiplicativePitchfork(), OU.base.sample(seed)
    cover = rds.BoxAttractor(model.discretize(0.001), rds.Box(-3, 3), 1000, time=20)(omega)
    exact = model.attractor()(omega)
    assert cover.contains(0.998 * exact.points).all()
    assert rds.hausdorff_distance(cover, exact) < 2 * cover.sides[0]
    assert cover.volume == pytest.approx(np.ptp(exact.points), abs=4 * cover.sides[0])
    assert len(cover.plot(ax).collections[0].get_paths()) == len(cover)


@pytest.mark.slow
def test_boxes_find_the_unstable_curve_of_duffing_van_der_pol():
    phi = models.DuffingVanDerPol().discretize(0.01)
    cover = rds.BoxAttractor(phi, rds.Box(-4, 4), 1024, time=100)(OMEGA)
    # The curve is where points go that were close to the origin long ago, at every scale.
    scales = np.logspace(-30, 0, 40_000)[:, None] * [1, 0]
    curve = phi.pullback(200, OMEGA, np.vstack([scales, -scales]))
    assert cover.contains(curve).all()
    assert cover.contains([0, 0])
    assert rds.diameter(curve) > 0.5
    assert rds.semidistance(cover, curve) < 5 * cover.sides[0]


def test_a_cover_obeys_the_laws():
    phi = models.MultiplicativePitchfork().discretize(0.01)
    rds.testing.check_attractor(rds.BoxAttractor(phi, rds.Box(-3, 3), 500, time=20))


def test_boxes_cross_the_seam_and_work_in_three_dimensions():
    ring = sde(lambda x: [1, -x[1], -2 * x[2]], space=(rds.Angle("theta"), "y", "z"))
    cover = rds.BoxAttractor(ring.discretize(0.05), rds.Box(-1, 1), 21, time=20)
    assert len(cover(OMEGA)) == 21
    whole = rds.BoxAttractor(cover.cocycle, ring.box, 21, time=20)(OMEGA)
    assert len(whole) == 21
    assert whole.contains([[angle, 0, 0] for angle in np.linspace(-9, 9, 50)]).all()
    assert not whole.contains([0, 1, 0])


def test_boxes_refuse_what_cannot_fit():
    with pytest.raises(ValueError, match="up to 3"):
        rds.BoxAttractor(PAPER, ROOMY)
    with pytest.raises(ValueError, match="Lower the resolution"):
        rds.BoxAttractor(models.Lorenz63().discretize(0.01), rds.Box(-1, 1), resolution=10**6)


def test_the_sample_measure_of_a_linear_flow_is_uniform_on_the_image(ax):
    attractor = rds.PullbackAttractor(OU, rds.Box(0, 1), time=0.01)
    ends = OU.pullback(0.01, OMEGA, [[0], [0.5]])[:, 0]
    found = rds.sample_measure(attractor, OMEGA, points=200_000, bins=10, limits=ends)
    agrees(found, np.exp(0.01), within=0.025, by="stderr")
    assert found.outside == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(200_000))
    assert found.plot(ax).get_xlabel() == "$x$"


@pytest.mark.slow
def test_batches_count_the_same_points_as_one_cloud_in_constant_memory(ax):
    attractor = rds.PullbackAttractor(PAPER, ROOMY, points=600_000, time=0.05)
    found = rds.sample_measure(attractor, OMEGA, lambda x: [x[0] + x[1], np.cos(x[2])], bins=30)
    x = attractor(OMEGA).points.T
    expected = np.histogram2d(x[0] + x[1], np.cos(x[2]), found.edges, density=True)[0]
    assert_allclose(found.value, expected)
    assert found.plot(ax).images
    peaks = []
    for points in (600_000, 3_000_000):
        tracemalloc.start()
        rds.sample_measure(attractor, OMEGA, points=points)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0] < 1e8


def test_a_film_follows_one_forward_run(tmp_path, ax, monkeypatch):
    attractor = rds.PullbackAttractor(PAPER, ROOMY, points=500, time=20)
    film = rds.film(attractor, OMEGA, [0, 0.5, 1])
    longer = rds.PullbackAttractor(PAPER, ROOMY, points=500, time=21)(PAPER.base.shift(1, OMEGA))
    assert_allclose(film.points[-1], longer.points[:, 2:], atol=1e-6)
    assert film.plot(ax).get_title() == "t = 1.00"
    film.write(tmp_path / "film.gif")
    assert Image.open(tmp_path / "film.gif").n_frames == 3
    if shutil.which("ffmpeg"):
        film.write(tmp_path / "film.mp4")
        assert b"ftyp" in (tmp_path / "film.mp4").read_bytes()[:16]
    monkeypatch.setenv("PATH", "")
    with pytest.raises(ValueError, match="without ffmpeg"):
        film.write(tmp_path / "other.mp4")


def test_each_picture_of_a_film_is_the_plot_of_its_frame(tmp_path):
    film = rds.film(rds.PullbackAttractor(PAPER, ROOMY, points=500, time=1), OMEGA, [0, 5])
    film.write(tmp_path / "film.gif")
    with Image.open(tmp_path / "film.gif") as written:
        for frame, picture in enumerate(ImageSequence.Iterator(written)):
            figure = Figure(figsize=(6.4, 5.6), dpi=100)
            film.plot(figure.add_axes((0.12, 0.1, 0.84, 0.83)), frame=frame)
            figure.savefig(tmp_path / "frame.png")
            with Image.open(tmp_path / "frame.png") as plotted:
                pair = [np.asarray(each.convert("RGB"), int) for each in (picture, plotted)]
            # A GIF has 256 colours.
            assert np.abs(pair[0] - pair[1]).max() <= 32


def test_synchronisation_of_a_linear_flow(ax):
    times = np.array([0, 5, 20])
    found = rds.synchronization(OU, OMEGA, rds.Box(0, 1), times, points=4000)
    agrees(found, np.exp(-times) / 3, within=0.012, by="stderr")
    assert_allclose(found.diameter, found.diameter[0] * np.exp(-times), rtol=1e-4)
    assert_array_equal(found.together, [0, 0, 1])
    assert found.plot(ax).get_yscale() == "log"


@pytest.mark.parametrize(("sigma", "together"), [(0.1, 1), (0.5, 0.5), (2, 0)])
def test_the_three_regimes_of_the_block_and_pendulum(sigma, together):
    phi = models.Autoparametric(sigma=sigma).discretize(0.01)
    found = rds.synchronization(phi, OMEGA, ROOMY, [1500], points=400)
    assert found.together[0] == pytest.approx(
        together, abs=4 * np.sqrt(together * (1 - together) / 200)
    )


def test_diameter_equals_brute_force():
    space = rds.Space(rds.Angle("a"), "b", "c")
    for scale in (0, 0.1, 5):
        x = np.random.default_rng(0).normal(size=(700, 3)) * scale
        assert rds.diameter(x, space) == space.distance(x[:, None], x).max()


def test_stationary_density_and_mean_of_the_pitchfork(ax):
    phi = models.AdditivePitchfork().discretize(0.005)
    found = rds.stationary_density(phi, 0, "x", bins=16, limits=(-2, 2))
    x = np.linspace(-4, 4, 32_000, endpoint=False) + 4 / 32_000
    density = np.exp(x**2 - x**4 / 2)
    density /= density.sum() * 8 / 32_000
    agrees(found, density[8000:24_000].reshape(16, -1).mean(axis=1), within=0.01, by="stderr")
    agrees(
        rds.stationary_mean(phi, 0, lambda x: 1 - 3 * x[0] ** 2),
        -1.6803949087,
        within=0.02,
        by="stderr",
    )
    assert found.plot(ax).get_ylabel() == "density"


def test_a_two_dimensional_density_on_the_plane_is_gaussian():
    phi = models.Autoparametric().discretize(0.01, "heun")
    found = rds.stationary_density(phi, [0] * 4, ["v1", "v2"], bins=4, limits=[(-2, 2), (-2, 2)])
    shares = [np.diff(stats.norm.cdf(found.edges[0], scale=v**0.25)) for v in (2, 8)]
    agrees(found, np.outer(*shares), within=0.002, by="stderr")


# Stationary means at σ = 2 by an independent Monte Carlo program, and an exact balance of power.
@pytest.mark.parametrize(
    ("observable", "value", "error"),
    [
        (lambda x: x[0] ** 2, 1.272, 0.001),
        (lambda x: x[3] ** 2, 4.253, 0.005),
        (lambda x: np.cos(x[2]), 0.1474, 0.0008),
        (
            lambda x: 0.5**0.5 * x[1] ** 2 + 0.16 * x[3] ** 2 - 2 / (1 - 0.8 * np.sin(x[2]) ** 2),
            0,
            0,
        ),
    ],
)
def test_stationary_means_of_the_block_and_pendulum(observable, value, error):
    phi = models.Autoparametric().discretize(0.005, "heun")
    agrees(
        rds.stationary_mean(phi, [0, 0, 1, 0], observable, time=2000),
        value,
        within=0.06,
        by="stderr",
        truth_error=error,
    )


def test_a_mean_does_not_keep_time_with_a_forcing():
    clock = sde(lambda x: [2 * np.pi], space=[rds.Angle("phase")]).discretize(0.01)
    agrees(
        rds.stationary_mean(clock, 0, lambda x: np.cos(x[0]), time=20_000, paths=1),
        0,
        within=0.0004,
        by="stderr",
        truth_error=1e-3,
    )


class Cantor(rds.RandomMap):
    """A baker's map. Its sample measure is a Cantor set times a circle."""

    space, noise = rds.Space(rds.Angle("x", 1), "y"), rds.Uniform()

    def step(self, x, offset):
        return [2 * x[0] + offset, x[1] / 3 + np.where(x[0] > 0, 2 / 3, 0)]


def test_both_dimensions_of_a_bakers_map(ax):
    phi, exact = Cantor().cocycle(), 1 + np.log(2) / np.log(3)
    by_exponents = rds.kaplan_yorke_dimension(rds.lyapunov_spectrum(phi, [0.1, 0]))
    assert by_exponents.value == pytest.approx(exact, abs=1e-9)
    found = rds.correlation_dimension(
        rds.PullbackAttractor(phi, rds.Box(0, 1), 30_000, 25)(phi.base.sample())
    )
    agrees(found, exact, within=0.05, errors=2, by="stderr")
    assert "scaling range" in str(found.plot(ax).get_legend_handles_labels())


@pytest.mark.parametrize("dimension", [0, 1, 2])
def test_correlation_dimension_of_plain_sets(dimension):
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (10_000, 2)) * (np.arange(2) < dimension)
    torus = rds.Space(rds.Angle("a"), rds.Angle("b"))
    for radii in (None, (0.05, 0.5)):
        found = rds.correlation_dimension(x, torus, radii=radii)
        agrees(found, dimension, within=0.05, by="stderr")


@pytest.mark.slow
def test_kaplan_yorke_dimension_of_the_block_and_pendulum_bounds_the_correlation_dimension():
    runs = [rds.lyapunov_spectrum(PAPER, [0, 0, 1, 0], time=300, seed=seed) for seed in range(20)]
    found = [rds.kaplan_yorke_dimension(run) for run in runs]
    values = np.array([each.value for each in found])
    agrees((values.mean(), found[0].stderr / np.sqrt(20)), 1.930, within=0.01, truth_error=0.002)
    assert values.std(ddof=1) == pytest.approx(found[0].stderr, rel=4 / np.sqrt(2 * 19))
    cloud = rds.PullbackAttractor(PAPER, ROOMY, 10_000, 60)(OMEGA)
    assert 0.9 < rds.correlation_dimension(cloud).value < values.mean()
    with pytest.raises(ValueError, match="Raise `count`"):
        rds.kaplan_yorke_dimension(rds.lyapunov_spectrum(PAPER, [0, 0, 1, 0], time=100, count=1))
    assert rds.kaplan_yorke_dimension(rds.lyapunov_spectrum(OU, 0, time=1)).value == 0
