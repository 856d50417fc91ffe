import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("system", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("linux", "x86_64")]
)
def test_only_an_intel_mac_is_held_to_the_last_numba_with_wheels(system, machine):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    where = {"sys_platform": system, "platform_machine": machine}
    needs = [Requirement(line) for line in project["dependencies"]]
    needs = [need for need in needs if not need.marker or need.marker.evaluate(where)]
    for name, last, later in [("numba", "0.62.1", "0.63.0"), ("llvmlite", "0.45.1", "0.46.0")]:
        allowed = [need.specifier for need in needs if need.name == name]
        assert all(last in each for each in allowed)
        assert all(later in each for each in allowed) != ((system, machine) == ("darwin", "x86_64"))


def test_the_models_are_found_in_a_checkout_without_symbolic_links(tmp_path):
    shutil.copytree(ROOT / "rds", tmp_path / "rds", ignore=shutil.ignore_patterns("models"))
    shutil.copytree(ROOT / "models", tmp_path / "models")
    (tmp_path / "rds" / "models").write_text("../models")
    code = "import rds.models; print(rds.models.__file__)"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert Path(found.strip()).samefile(tmp_path / "models" / "__init__.py")
