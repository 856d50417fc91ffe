"""What people type: options, numbers, and comparisons of coordinates, which are never evaluated."""

import contextlib
import math
import operator
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import click

import rds
from rds._support import checks
from rds.cli.output import DATA, PICTURES
from rds.systems.backends import BACKENDS
from rds.work.sweeps.grid import FLOATS_PER_CELL

if TYPE_CHECKING:
    from rds.work.dispatch import Executor


_RELATIONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_RELATION = re.compile(f"({'|'.join(_RELATIONS)})")
_ABSOLUTE = re.compile(r"abs\s*\((.*)\)|\|(.*)\|")
_FORMS = (
    'Compare a coordinate with a number or another coordinate, as in "x > 0", "abs(x) >= 1", '
    '"0 < x < 1" or "x > 0 and y < x". For anything else, call rds.first_passage in Python.'
)

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
_CONNECT_SECONDS = 10


def number(text: str) -> int | float:
    """Read 3, 0.5, 1e5, 100_000 or 1/1000."""
    cleaned = text.strip().replace("−", "-")
    try:
        return int(cleaned)
    except ValueError:
        pass
    try:
        top, slash, bottom = cleaned.partition("/")
        value = float(top)
        if slash and math.isfinite(value):
            value = float(Fraction(top.strip()) / Fraction(bottom.strip()))
    except (ValueError, ArithmeticError):
        hint = (
            " Write decimals with a point, and no separator for thousands." if "," in text else ""
        )
        raise ValueError(f"{text!r} is not a number.{hint}") from None
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number.")
    return value


def numbers(text: str) -> list[int | float]:
    """Read numbers that are separated by commas."""
    return [number(part) for part in text.split(",")]


def grid_values(text: str) -> list[int | float]:
    """Read a list such as 0.05,0.1, or FIRST:LAST:COUNT."""
    if ":" not in text:
        return numbers(text)
    if text.count(":") != 2:
        raise ValueError("A range is FIRST:LAST:COUNT, such as 0:2:21.")
    first, last, count = map(number, text.split(":"))
    count = checks.whole("The range's COUNT", count, least=2)
    checks.fits_in_memory(f"{count:,} values", FLOATS_PER_CELL * count, "Use fewer.")
    # Exact decimals make a value the same float in every range, so that a store finds it again.
    start, end = Fraction(repr(first)), Fraction(repr(last))
    values = [start + (end - start) * index / (count - 1) for index in range(count)]
    return [int(value) if value.denominator == 1 else float(value) for value in values]


class _Parsed(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


NUMBER = _Parsed("number", number)
NUMBERS = _Parsed("x1,x2,...", numbers)


@attrs.frozen
class _Compared:
    """The coordinate at `axis`, or its size; or without an axis, a number."""

    axis: int | None
    value: float = 0.0
    is_absolute: bool = False

    def at(self, x: rds.Array) -> float:
        """Return its value at the state `x`."""
        if self.axis is None:
            return self.value
        coordinate: float = x[self.axis]
        return abs(coordinate) if self.is_absolute else coordinate


@attrs.frozen
class Comparisons:
    """The condition that each of the `parts`, a relation between two terms, holds."""

    parts: tuple[tuple[_Compared, str, _Compared], ...]

    def __call__(self, x: rds.Array) -> object:
        first, *others = (_RELATIONS[sign](a.at(x), b.at(x)) for a, sign, b in self.parts)
        for other in others:
            first = first & other
        return first


def comparisons(text: str, space: rds.Space) -> Comparisons:
    """Read comparisons of the coordinates of `space`, which may be chained, or joined by "and"."""
    parts = []
    for chain in re.split(r"\s+and\s+", text.replace("≤", "<=").replace("≥", ">=")):
        pieces = _RELATION.split(chain)
        if len(pieces) == 1:
            raise ValueError(f"--until {text!r} needs one of <, <=, > and >=. {_FORMS}")
        terms = [_term(piece.strip(), text, space) for piece in pieces[::2]]
        for left, sign, right in zip(terms, pieces[1::2], terms[1:], strict=False):
            if left.axis is None and right.axis is None:
                raise ValueError(f"--until {text!r} compares two numbers. {_FORMS}")
            parts.append((left, sign, right))
    return Comparisons(tuple(parts))


def _term(piece: str, text: str, space: rds.Space) -> _Compared:
    absolute = None if piece in space.names else _ABSOLUTE.fullmatch(piece)
    name = (absolute[1] or absolute[2] or "").strip() if absolute else piece
    if name in space.names:
        return _Compared(space.index(name), is_absolute=absolute is not None)
    try:
        return _Compared(None, float(number(piece)))
    except (ValueError, OverflowError):
        pass
    try:
        return _Compared(space.index(name.replace(" ", "")), is_absolute=absolute is not None)
    except ValueError as error:
        raise ValueError(f"--until {text!r} cannot be read. {error} {_FORMS}") from None


def _all(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def model(dt: str) -> Decorator:
    """Add the argument and the options that choose a model, its step and its noise."""
    return _all(
        click.argument("name", metavar="MODEL"),
        click.option(
            "--set", "settings", multiple=True, metavar="NAME=VALUE", help="Set a parameter."
        ),
        click.option(
            "--dt",
            type=NUMBER,
            help=f"The step of an SDE.  [default: {dt}]",
        ),
        click.option("--scheme", help="The scheme, if not the model's default."),
        click.option(
            "--backend",
            type=click.Choice(BACKENDS),
            help="What runs the model. python runs any model, but slowly.  [default: by its size]",
        ),
        click.option("--seed", type=NUMBER, default=0, show_default=True, help="The noise's seed."),
    )


def output(default: Sequence[str] = ()) -> Decorator:
    """Add --output, --force and --json."""
    files = click.option(
        "--output",
        "files",
        type=Path,
        multiple=True,
        default=default or None,
        show_default=bool(default),
        help=f"A file to write, of the kind that its name says: {' '.join(PICTURES + DATA)}.",
    )
    return _all(files, force, as_json)


def exponents(count: str) -> Decorator:
    """Add the options of the Lyapunov exponents."""
    return _all(
        click.option("--paths", type=NUMBER, help="How many noise paths.  [default: 64, or 16]"),
        click.option("--count", type=NUMBER, help=f"How many exponents.  [default: {count}]"),
        start,
        accuracy,
        click.option(
            "--method",
            type=click.Choice(["simulation", "grid"]),
            help="Sample paths, or solve with the generator.  [default: the grid where it fits]",
        ),
        click.option(
            "--extrapolate", is_flag=True, help="Halve the step too, and remove its bias."
        ),
        click.option(
            "--auto",
            is_flag=True,
            help="Refuse the options that would keep the scheme and the step from being chosen.",
        ),
        click.option(
            "--sampling-only", is_flag=True, help="Skip the errors of the step and the finite time."
        ),
    )


accuracy = _all(
    click.option("--tolerance", type=NUMBER, help="Run on until the whole error is this small."),
    click.option(
        "--rtol",
        type=NUMBER,
        help="The same, as a share of the value.  [default: 0.01 without --dt and a size]",
    ),
)
start = click.option(
    "--start",
    type=NUMBERS,
    help="The first state, by coordinates or by blocks.  [default: from a box]",
)
force = click.option("--force", is_flag=True, help="Replace an existing data file.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else.")
dtype = click.option(
    "--dtype",
    type=click.Choice(["float64", "float32"]),
    help="The precision of a cloud's steps. float32 is about twice as fast.  [default: float64]",
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."
)
trust_store = click.option(
    "--trust-store", is_flag=True, help="Keep the stored work although the code has changed."
)
store = _all(
    click.option(
        "--store",
        type=Path,
        help="Keep checkpoints and the result here, so that the command can resume.",
    ),
    trust_store,
)


def connected(address: str | None) -> "contextlib.AbstractContextManager[Executor | None]":
    """Return a context that gives the client of the scheduler at `address`, if there is one."""
    if not address:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    client: contextlib.AbstractContextManager[Executor] = Client(address, timeout=_CONNECT_SECONDS)
    return client
