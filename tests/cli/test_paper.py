import os

import attrs
import numpy as np
import pytest

import rds
from rds.models.autoparametric import figures

TINY = figures._Sizes(
    dt=0.02,
    cells=3,
    points=200,
    columns=4,
    column_points=50,
    column_dt=0.02,
    time=200,
    cusp_time=2000,
    chaos_time=300,
)


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 3, 4, 5])
def test_each_figure_says_its_sizes_and_marks_the_thresholds(monkeypatch, number):
    monkeypatch.setattr(figures, "_REDUCED", TINY)
    page = figures.figure(number)
    assert page.get_supxlabel().startswith("Reduced sizes")
    marks = {line.get_xdata()[0] for ax in page.axes for line in ax.lines if line.get_ls() == "--"}
    if number in (2, 5):
        assert sorted(marks - {0}) == [
            pytest.approx(0.398, abs=1e-3),
            pytest.approx(0.71, abs=0.04),
        ]


@pytest.mark.slow
def test_each_column_of_a_family_is_that_members_own_cloud():
    sizes = attrs.evolve(TINY, time=4, short_time=2)
    family = rds.Family(rds.models.Autoparametric(), sigma=[0, 0.4, 0.7, 2])
    for model, cloud, time in zip(
        family, figures._columns(family, sizes), [2, 4, 4, 2], strict=True
    ):
        phi = model.discretize(sizes.column_dt)
        alone = rds.PullbackAttractor(phi, model.box, sizes.column_points, time)(phi.base.sample(0))
        assert np.max(model.space.distance(cloud.points, alone.points)) < 1e-3


def test_one_figure_is_written(command):
    assert command("paper --figure 1 --output here/there --format pdf").exit_code == 0
    assert os.listdir("here/there") == ["figure1.pdf"]
    assert "1<=x<=5" in command("paper --figure 6").stderr
