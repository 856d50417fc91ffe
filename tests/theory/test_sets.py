import numpy as np
import pytest

import rds

CYLINDER = rds.Space(rds.Angle("theta"), "y")


def test_the_seam_of_an_angle():
    circle = rds.Space(rds.Angle("theta"))
    a, b = rds.Cloud([[np.pi - 0.01]], circle), rds.Cloud([[-np.pi + 0.01]], circle)
    assert rds.semidistance(a, b) == pytest.approx(0.02)
    assert rds.semidistance(a.points, b) == pytest.approx(0.02)
    assert rds.semidistance(a.points, b.points) == pytest.approx(2 * np.pi - 0.02)


def test_wrapping_keeps_tiny_angles():
    assert CYLINDER.wrap([-1e-300, 7]).tolist() == [-1e-300, 7]
    assert CYLINDER.wrap([7, 7]) == pytest.approx([7 - 2 * np.pi, 7])


@pytest.mark.parametrize("shape", ["scattered", "curve", "point"])
def test_distances_equal_brute_force(shape):
    generator = np.random.default_rng(0)
    a, b = generator.normal(size=(300, 2)) * [9, 1], generator.normal(size=(5000, 2)) * [9, 1]
    if shape != "scattered":
        b = np.stack([b[:, 0], np.sin(b[:, 0])], axis=1) * (shape == "curve")
    gaps = a[:, None] - b
    table = np.hypot(np.angle(np.exp(1j * gaps[..., 0])), gaps[..., 1])
    one_way, other_way = table.min(axis=1).max(), table.min(axis=0).max()
    assert rds.semidistance(a, b, CYLINDER) == pytest.approx(one_way, abs=1e-13)
    assert rds.semidistance(b, a, CYLINDER) == pytest.approx(other_way, abs=1e-13)
    assert rds.hausdorff_distance(a, b, CYLINDER) == pytest.approx(max(one_way, other_way))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rds.semidistance(np.empty((0, 2)), [[0, 0]]), "empty"),
        (lambda: rds.semidistance([[0, 0]], [[0, 0, 0]]), "shape"),
        (lambda: rds.semidistance([[np.nan]], [[0]]), "finite"),
        (lambda: rds.semidistance([0, 1], [2, 3]), "ambiguous"),
        (
            lambda: rds.semidistance(rds.Cloud([0, 0], CYLINDER), [[0, 0]], rds.Space("a", "b")),
            "differ",
        ),
        (lambda: rds.Box([0, 1], [1, 0]), "empty"),
        (lambda: rds.Box([0, 0], [1, 1, 1]), "length"),
        (lambda: rds.Box([0, 0, 0], 1).sample(CYLINDER, 5), "3 coordinates"),
        (lambda: rds.Space("x", "x"), "distinct"),
        (lambda: rds.Space(["x", "y"]), r"\*names"),
        (lambda: rds.Angle("x", period=0), "positive"),
        (lambda: CYLINDER.index("Theta"), "Did you mean 'theta'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def sphere(count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    return 7 + points / np.linalg.norm(points, axis=1, keepdims=True)


def test_the_work_for_the_diameter_of_a_sphere_grows_like_its_points(monkeypatch):
    measured, distance = [], rds.Space.distance

    def counted(space, x, y):
        measured[-1] += len(x)
        return distance(space, x, y)

    monkeypatch.setattr(rds.Space, "distance", counted)
    for count in 6000, 24_000:
        measured.append(0)
        assert 2 * (1 - 1e-4) <= rds.diameter(sphere(count)) <= 2
    assert measured[1] < 6 * measured[0]


@pytest.mark.parametrize("scale", [1e-100, 1, [1, 0.99, 1.01], [1, 1, 0], [1, 0, 0], 0])
def test_the_bound_for_spheres_loses_no_pair(scale, monkeypatch):
    monkeypatch.setattr("rds.theory.numerics.neighbours._EXACT_DIAMETER_POINTS", 0)
    monkeypatch.setattr("rds.theory.numerics.neighbours._DIAMETER_TOLERANCE", 1e-15)
    monkeypatch.setattr("rds.theory.numerics.neighbours._FEW_POINTS", 0)
    x, space = sphere(300) * scale, rds.Space("x", "y", "z")
    exact = space.distance(x[:, None], x).max()
    assert rds.diameter(x) == pytest.approx(exact, rel=1e-14, abs=0)


@pytest.mark.parametrize("scale", [1e-170, 1e-3, 0.5, 1, 30])
@pytest.mark.parametrize("count", [2, 60, 700])
@pytest.mark.parametrize("angles", [0, 1, 2])
def test_the_outermost_points_hold_the_diameter(scale, count, angles):
    space = rds.Space(*map(rds.Angle, "ab"[:angles]), *"xyz"[angles:])
    generator = np.random.default_rng(count)
    # Where rounding allows, the angles lie across their seam.
    x = scale * generator.normal(size=(count, 3)) + (np.pi if scale > 1e-9 else 0)
    exact = space.distance(x[:, None], x).max()
    assert rds.diameter(x, space) == pytest.approx(exact, rel=1e-12, abs=0)


def test_a_collapsed_set_against_a_curve():
    generator = np.random.default_rng(1)
    speck, along = 1e-12 * generator.normal(size=(20_000, 2)), generator.uniform(-3, 3, 50_000)
    curve = np.stack([along, 2 + np.sin(along)], axis=1)
    assert rds.semidistance(speck, curve) == pytest.approx(np.hypot(*curve.T).min(), abs=1e-11)
    ring = np.stack([np.cos(2 * along), np.sin(2 * along)], axis=1)
    assert 2 * (1 - 1e-4) <= rds.diameter(ring) <= 2
