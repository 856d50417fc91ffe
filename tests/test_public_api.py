"""The public names, signatures and defaults are a promise. ``public_api.txt`` pins them."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import attrs

import rds
from rds import storage
from rds.cli import main
from rds.models.autoparametric import figures, geometry
from rds.results.base import Result

ROOT = Path(__file__).parents[1]
MODULES = rds, rds.models, rds.plot, rds.testing, figures
MADE_BY_THE_LIBRARY = "Equation", "Increment", "Spectrum"


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(name, kind):
    """Yield what a class offers, apart from what it has unchanged from a class that is listed."""
    listed = {getattr(module, each) for module in MODULES for each in module.__all__}
    listed |= {*storage._KINDS.values(), Result}
    bases = [base for base in kind.__mro__[1:] if base in listed or base.__module__[:4] != "rds."]
    inherited = {line for base in bases for line in offers(base)}
    yield from (f"{name}.{line}" for line in sorted(set(offers(kind)) - inherited))


def doc(kind, member):
    """Return the docstrings of a member in all the bases. The manual leaves out a private one."""
    return "".join(str(vars(base)[member].__doc__) for base in kind.__mro__ if member in vars(base))


def offers(kind):
    for member in dir(kind):
        value = inspect.getattr_static(kind, member, None)
        is_private = member.startswith("_") or ":meta private:" in doc(kind, member)
        if not is_private or member in ("__call__", "__matmul__"):
            yield member + (signature(value) if inspect.isfunction(value) else "")


def surface():
    for module in MODULES:
        for short in module.__all__:
            name, thing = f"{module.__name__}.{short}", getattr(module, short)
            made = inspect.isclass(thing) and (attrs.has(thing) or "__init__" in vars(thing))
            called = inspect.isfunction(thing) or (made and short not in MADE_BY_THE_LIBRARY)
            yield name + (signature(thing) if called else "")
            yield from members(name, thing) if inspect.isclass(thing) else ()
    for name, kind in sorted(
        (storage._KINDS | {"Result": Result, "InvariantPlane": geometry.InvariantPlane}).items()
    ):
        yield from members(name, kind) if not hasattr(rds, name) else ()
    for name, command in sorted({"": main, **main.commands}.items()):
        for option in command.params:
            default = f" = {option.default}" if type(option.default) in (int, str, list) else ""
            yield " ".join(["$ rds", *name.split(), option.opts[0]]) + default


def test_the_public_surface_is_as_pinned():
    assert list(surface()) == (ROOT / "tests" / "public_api.txt").read_text("utf-8").splitlines()


def test_every_public_name_has_a_page():
    paged = set(re.findall(r"(?:~|data:: )(\S+)", (ROOT / "docs" / "api.md").read_text("utf-8")))
    names = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    results = [kind for name, kind in storage._KINDS.items() if not hasattr(rds, name)]
    names |= {f"{kind.__module__}.{kind.__name__}" for kind in results}
    assert names - paged == {"rds.plot", "rds.__version__"}


def test_importing_is_light():
    code = "import rds, rds.cli, rds.models, sys; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numba", "llvmlite", "scipy", "sympy", "xarray", "matplotlib"}


def test_notebooks_are_stored_without_outputs():
    notebooks = [json.loads(path.read_bytes()) for path in (ROOT / "tutorials").glob("*.ipynb")]
    assert notebooks
    assert not [cell for book in notebooks for cell in book["cells"] if cell.get("outputs")]
