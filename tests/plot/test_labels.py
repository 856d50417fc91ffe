import numpy as np
import pytest
import xarray
from matplotlib.text import Text

import rds
from rds.cli.output import page
from rds.plot.labels import drawable
from rds.results.curves import Convergence
from rds.results.estimates import Distribution
from rds.results.grids import Field

BAD = "$x_$"
TWO = np.array([1.0, 2.0])


@pytest.mark.parametrize(
    ("text", "shown"),
    [(BAD, r"\$x_\$"), (r"$\alpha_1$", r"$\alpha_1$"), ("US$", r"US\$"), (r"\$", r"\$")],
)
def test_only_what_is_mathematics_is_drawn_as_mathematics(text, shown):
    assert drawable(text) == shown


@pytest.mark.parametrize(
    "result",
    [
        rds.Estimate(1, 0.1, BAD, provenance={"model": BAD, "parameters": {BAD: 1, "sigma": 2}}),
        Distribution(1, 0.1, BAD, samples=TWO),
        Convergence(TWO, TWO, TWO, BAD, BAD, 1, 0.1),
        Field(np.eye(2), -TWO, TWO, rds.Space(BAD, "y"), BAD, 0),
        Field(TWO, -TWO[:1], TWO[:1], rds.Space(BAD), BAD, 0),
    ],
    ids=lambda result: type(result).__name__,
)
def test_a_name_that_is_not_mathematics_is_drawn_as_it_is(result):
    texts = [text.get_text() for text in page(result).findobj(Text)]
    assert any(r"\$x_\$" in text for text in texts)
    assert not any(BAD in text for text in texts)


def test_a_legend_shows_every_name():
    labels = {"time": TWO, "path": [0, 1], "coordinate": [BAD, "_y"]}
    figure = page(xarray.DataArray(np.ones((2, 2, 2)), labels))
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == [r"\$x_\$", "_y"]
