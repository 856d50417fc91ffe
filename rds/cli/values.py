"""Numbers as people type them."""

import math
from collections.abc import Callable
from fractions import Fraction

import click

from rds._support import checks
from rds.work.sweeps.assemble import FLOATS_PER_CELL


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
