import ast
import copy
import functools
import importlib
import io
import json
import os
import random
import subprocess
import sys
import tokenize

import numpy as np
import pytest
from scipy import interpolate, sparse, stats

import rds
from rds.models import ShearedCycle
from rds.work.fingerprint.describe import fingerprint

PROGRAM = """
import collections, dataclasses, enum, functools, math, attrs, numpy as np
SCALE, TABLE, SEEN = 2.0, {"a": [1, 2], "b": (3, {4, 5})}, [7]
WAVE = np.arange(100) * 3
Pair = collections.namedtuple("Pair", ["u", "v"])

class Mode(enum.Enum):
    FAST = 3

@dataclasses.dataclass
class Options:
    paths: int = 4

@attrs.define
class Spring:
    k: float = 2.0
    def __neg__(self):
        return self.k - 5
    @functools.cached_property
    def rate(self):
        return self.k * 3

class Box:
    __slots__ = ("_size",)
    def __init__(self, size):
        self._size = size + 1

def run(x, time=1, *, paths=2):
    return x * time - paths

@functools.cache
def slow(x):
    return x - 6

def shifted(by):
    return lambda x: x + by

SHIFT, BOX, PAIR, PART = shifted(3), Box(2), Pair(8, 3), functools.partial(run, paths=WAVE)

def analysis(x):
    total = run(x, time=10, paths=40) + TABLE["a"][0] + TABLE["b"][0] * max(TABLE["b"][1])
    if (x > 1 and x < 5) or x == 7:
        total = total + 1
        total = total * SCALE
    for _ in range(3):
        total = total - 1
        total = total * 2
    try:
        total = total + 3
        total = total + 1 / x
    except ZeroDivisionError:
        total = total - 4
        total = total * 3
    SEEN.append(x)
    total = total + SEEN[0] + sum(j * 2 for j in range(4)) + ((x and total) or 5)
    total = total + Options().paths + -Spring() + Spring().rate + Mode.FAST.value
    return total + slow(x) + SHIFT(x) + BOX._size + PAIR.u + PART(x).sum() + math.sin(x)
"""


def defined(code):
    scope = {"__name__": "notebook_of_test"}
    sys.modules[scope["__name__"]] = type(sys)(scope["__name__"])
    try:
        exec(code, scope)
    finally:
        del sys.modules[scope["__name__"]]
    return scope["analysis"]


def texts(thing):
    found = fingerprint({"it": thing})
    assert not found.unknown
    return found.texts


def edits(node):
    """Yield a field of `node` and another value for it, for every small edit that it allows."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        yield "value", node.value + 1
    if isinstance(node, ast.BinOp):
        yield "op", ast.Sub() if isinstance(node.op, ast.Add) else ast.Add()
    if isinstance(node, ast.BoolOp):
        yield "op", ast.Or() if isinstance(node.op, ast.And) else ast.And()
    if isinstance(node, ast.Compare):
        yield "ops", [ast.NotEq()]
    if isinstance(node, ast.Call) and len(node.keywords) == 2:
        first, second = node.keywords
        swapped = ast.keyword(second.arg, first.value), ast.keyword(first.arg, second.value)
        yield "keywords", list(swapped)
    if isinstance(node, ast.FunctionDef):
        for i, inner in enumerate(node.body):
            before, after = node.body[:i], node.body[i + 1 :]
            if isinstance(inner, ast.If | ast.For | ast.Try):
                shorter, longer = copy.copy(inner), copy.copy(inner)
                shorter.body, longer.body = inner.body[:-1], inner.body + after[:1]
                yield "body", [*before, shorter, inner.body[-1], *after]
                yield "body", [*before, longer, *after[1:]]
                shorter = copy.copy(inner)
                shorter.body = inner.body[1:]
                yield "body", [*before, inner.body[0], shorter, *after]


def test_every_generated_edit_that_changes_a_result_is_noticed():
    def results(analysis):
        try:
            return [analysis(x) for x in (0, 1, 3, 7)]
        except (ZeroDivisionError, TypeError, IndexError):
            return None

    tree = ast.parse(PROGRAM)
    original, expected = texts(defined(PROGRAM)), results(defined(PROGRAM))
    effective = 0
    for node in list(ast.walk(tree)):
        for field, value in list(edits(node)):
            usual = getattr(node, field)
            setattr(node, field, value)
            analysis = defined(compile(ast.fix_missing_locations(tree), "<string>", "exec"))
            described = texts(analysis)
            if results(analysis) != expected:
                effective += 1
                assert described != original, ast.unparse(node)
            setattr(node, field, usual)
    assert effective > 80


@pytest.mark.parametrize("seed", range(8))
def test_generated_comments_and_line_breaks_do_not_count(seed):
    chance, depth, tokens = random.Random(seed), 0, []
    for token in tokenize.generate_tokens(io.StringIO(PROGRAM).readline):
        depth += (token.string in ("(", "[", "{")) - (token.string in (")", "]", "}"))
        tokens.append(token[:2])
        if (depth or token.type == tokenize.NEWLINE) and chance.random() < 0.4:
            tokens += [(tokenize.COMMENT, "# A remark"), (tokenize.NL, "\n")]
    code = tokenize.untokenize(tokens).replace("def run (", "def unused(): 0\ndef run (")
    assert code.count("remark") > 50
    assert texts(defined(code)) == texts(defined(PROGRAM))


def test_docstrings_do_not_count():
    code = PROGRAM.replace("analysis(x):", 'analysis(x):\n    "Why."')
    code = code.replace("class Box:", 'class Box:\n    "What."')
    assert texts(defined(code)) == texts(defined(PROGRAM))


def cocycle(k):
    class Decay(rds.ItoSDE):
        space = rds.Space("x")

        def drift(self, x):
            return -k * x

    return Decay().discretize(0.1)


def ramp(k):
    return np.where(np.arange(5000) == 2500, k, 1.0)


def ring(k):
    cycle = [k]
    cycle.append({"back": cycle})
    return cycle


VALUES = {
    "sparse": lambda k: sparse.csr_array(np.eye(3) * k),
    "spline": lambda k: interpolate.CubicSpline([0, 1, 2], [0, k, 0]),
    "fitted spline": lambda k: interpolate.UnivariateSpline(range(9), np.arange(9) * k),
    "dispatching": lambda k: functools.singledispatch(lambda x: k),
    "partial": lambda k: functools.partial(np.dot, ramp(k)),
    "masked": lambda k: np.ma.masked_array([1, 1, 1], np.arange(3) == k),
    "type of array": lambda k: np.zeros(99, [float, int][k - 1]),
    "objects": lambda k: np.array([lambda: k, None]),
    "law": lambda k: stats.norm(k),
    "generator": lambda k: np.random.default_rng(k).normal,
    "vectorized": lambda k: np.vectorize(lambda x: k * x),
    "namesake": lambda k: [np.power, np.random.power][k - 1],
    "set": lambda k: {lambda: k, lambda: 0, "a"},
    "order": lambda k: dict.fromkeys(["ab", "ba"][k - 1]),
    "large": lambda k: dict(enumerate(ramp(k)[2400:2600])),
    "deep": lambda k: functools.reduce(lambda inner, _: {"next": inner}, range(1100), k),
    "cycle": ring,
    "cocycle": cocycle,
    "noise": lambda k: ShearedCycle().discretize(0.1).base.sample(k),
}


@pytest.mark.parametrize("kind", VALUES)
def test_values_are_described_in_full(kind):
    make = VALUES[kind]
    assert texts(make(1)) == texts(make(1)) != texts(make(2))


def test_use_does_not_change_a_description():
    phi, matrix = cocycle(1), VALUES["sparse"](1)
    before = texts([phi, matrix])
    phi(1, phi.base.sample(), 1), matrix.has_sorted_indices
    assert texts([phi, matrix]) == before


def test_another_process_gives_the_same_description():
    code = f"""{PROGRAM}
import rds.models
from rds.work.fingerprint.describe import fingerprint
THINGS = [analysis, {{*"abcdefgh", Mode.FAST}}, rds.models.ShearedCycle().discretize(0.1)]
analysis = fingerprint({{"it": THINGS}}).texts
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", f"{code}import json; print(json.dumps(analysis))"],
        env=os.environ | {"PYTHONHASHSEED": "1"},
    )
    assert json.loads(printed) == defined(code)


@pytest.mark.parametrize(
    ("line", "is_read"),
    [
        ("LOG.append(x)", False),
        ("NOTES[x, 1] = x + 1", False),
        ("global COUNT; COUNT += 1", False),
        ("print(x, file=OUT)", False),
        ("LOG.append(x); return LOG[0]", True),
        ("LOG.append(x); return first()", True),
        ("return NOTES.setdefault(x, 1)", True),
        ("NOTES[x] = 1; return NOTES[0]", True),
        ("x[0] = NOTES", True),
        ("x[COUNT] = 1", True),
        ("global COUNT; COUNT += 1; return COUNT", True),
        ("return ADDER.add(x)", True),
    ],
)
def test_only_what_is_written_and_never_read_is_exempt(line, is_read):
    code = """
import sys
LOG, NOTES, COUNT, OUT = [{0}], {{0: {0}}}, {0}, sys.stderr
class Adder:
    def add(self, x): return x + {0}
ADDER = Adder()
def first(): return LOG[0]
def analysis(x): {1}
"""
    first, second = (texts(defined(code.format(k, line))) for k in (1, 2))
    assert (first != second) == is_read


@pytest.mark.parametrize(
    "code",
    [
        "def analysis():\n from lab.tools import f\n return f()",
        "def analysis():\n import lab.tools\n return lab.tools.f()",
        "def analysis():\n from lab import tools\n return tools.f()",
        "import lab.tools\ndef analysis(): return lab.tools.f()",
        "from lab import tools\ndef analysis(): return getattr(tools, 'f')()",
    ],
)
def test_the_users_modules_are_followed(code, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/tools.py").write_text("def f():\n from .values import K\n return K")
    found = []
    for k in (1, 2):
        (tmp_path / "lab/values.py").write_text(f"K = {k}")
        importlib.invalidate_caches()
        analysis = defined(code)
        found.append(texts(analysis))
        assert analysis() == k
        assert texts(analysis) == found[-1]
        for name in ("lab", "lab.tools", "lab.values"):
            del sys.modules[name]
    assert found[0] != found[1]


@pytest.mark.parametrize(
    ("code", "named"),
    [
        ("G = (x for x in [1])\ndef analysis(): return next(G)", "G in it"),
        ("def analysis(): return eval('K')", "eval in it"),
        ("def analysis(): return globals()['K']", "globals in it"),
        ("import os\ndef analysis(): return os.environ['K']", "os.environ in it"),
        ("def analysis():\n import os\n return os.getenv('K')", "os.getenv in it"),
        ("def analysis():\n import not_there", "not_there in it"),
    ],
)
def test_what_cannot_be_described_is_named(code, named):
    assert list(fingerprint({"it": defined(code)}).unknown) == [named]
