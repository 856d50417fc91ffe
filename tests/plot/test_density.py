import numpy as np
import pytest
from matplotlib.colors import LogNorm

import rds

SPACE = rds.Space("v1", rds.Angle("theta"), "speed")


@pytest.mark.parametrize("spread", [5, 0])
def test_every_point_is_drawn_on_a_log_scale_with_labelled_axes(ax, spread):
    points = np.random.default_rng(0).normal(size=(5000, 3)) * spread
    rds.Cloud(points, SPACE).plot(ax)
    (image,) = ax.images
    assert image.get_array().sum() == 5000
    assert isinstance(image.norm, LogNorm)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\theta$", "speed")
    assert bool(ax.collections) == (spread == 0)


@pytest.mark.parametrize("coordinates", [["v1"], ["v1", "speed"], [0, 1, 2]])
def test_the_view_follows_the_mass_and_a_note_counts_the_outliers(ax, coordinates):
    points = np.random.default_rng(0).normal(size=(5000, 3))
    points[:3, 0] = 1e6
    if len(coordinates) == 3:
        ax = ax.figure.add_subplot(projection="3d")
    rds.Cloud(points, SPACE).plot(ax, coordinates=coordinates)
    assert points[3:, 0].max() < ax.get_xlim()[1] < 10
    assert [text.get_text() for text in ax.texts] == ["3 of 5,000 points out of view"]
    ax.figure.draw_without_rendering()


def test_one_and_three_coordinates(ax):
    cloud = rds.Cloud(np.random.default_rng(0).normal(size=(500, 3)), SPACE)
    assert cloud.plot(ax, coordinates="v1").patches[0].get_data().values.sum() == 500
    assert ax.get_xlabel() == "$v_{1}$"
    solid = cloud.plot(ax.figure.add_subplot(projection="3d"), coordinates=(0, 1, 2))
    assert len(solid.collections[0].get_array()) == 500
