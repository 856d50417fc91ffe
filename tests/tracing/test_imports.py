import ast
import graphlib
from pathlib import Path

import rds

ROOT = Path(rds.__file__).parent


def imports(path):
    """Yield all that a file may import, even inside a function or for type checking only."""
    for statement in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            yield statement.module
            yield from (f"{statement.module}.{alias.name}" for alias in statement.names)


def modules(package):
    return {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): set(imports(path))
        for path in (ROOT / package).rglob("*.py")
    }


def test_the_compiler_has_no_import_cycle():
    graphlib.TopologicalSorter(modules("tracing") | modules("kernels")).prepare()


def test_tracing_knows_nothing_of_code_generation():
    imported = set().union(*modules("tracing").values())
    assert not [name for name in imported if name.startswith("rds.kernels")]
