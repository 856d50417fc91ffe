"""The names of coordinates and parameters stay text in a notebook's equations."""

import re

import pytest

import rds


def equations(name):
    members = {"space": rds.Space(name), "drift": lambda self, x: -(x**2)}
    return type("Model", (rds.ItoSDE,), members)()._repr_latex_()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("share %", r"{\text{share }\%}"),
        ("cost in $", r"{\text{cost in }\$}"),
        ("R&D #1", r"{\text{R}\&\text{D }\#\text{1}}"),
        ("a-b", r"{\text{a-b}}"),
        ("_x", r"{\_\text{x}}"),
        ("theta_dot", r"\theta_{dot}"),
        (r"$\alpha_{12}$", r"\alpha_{12}"),
        ("u[3]", "u[3]"),
    ],
)
def test_names(name, shown):
    assert rf"d{shown} &= \left(- {shown}^{{2}}\right)" in equations(name)


@pytest.mark.parametrize(
    "name", ["<img src=x>", "$$", r"\end{aligned}", "}{{", "a\n\nb", r"a\\", "x_{1", "&lt;", "$%$"]
)
def test_no_name_ends_the_equation_or_begins_a_tag(name):
    inner = equations(name).removeprefix(r"$$\begin{aligned}").removesuffix(r"\end{aligned}$$")
    bare = re.sub(r"\\[#$%&_{}]", "", inner).replace(" &= ", "", 1)
    assert not re.search(r"[<>$%&#\n]|\\\\|\\end", bare)
    assert bare.count("{") == bare.count("}")


def test_the_name_of_a_parameter():
    members = {"space": rds.Space("x"), "drift": lambda self, x: -x}
    setattr(model := type("Model", (rds.ItoSDE,), members)(), "share %", 0.5)
    assert r"{\text{share }\%} = 0.5" in model._repr_latex_()
