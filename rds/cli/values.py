"""Numbers as people type them."""

import math
from fractions import Fraction
from typing import Any

import click


def number(text: str) -> int | float:
    """Read 3, 0.5, 1e5, 100_000 or 1/1000."""
    cleaned = text.strip().replace("−", "-")
    try:
        return int(cleaned)
    except ValueError:
        pass
    try:
        top, slash, bottom = cleaned.partition("/")
        if math.isfinite(value := float(top)) and slash:
            value = float(Fraction(top.strip()) / Fraction(bottom.strip()))
    except (ValueError, ArithmeticError):
        hint = " Write decimals with a point, and no separator for thousands." * ("," in text)
        raise ValueError(f"{text!r} is not a number.{hint}") from None
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number.")
    return value


def numbers(text: str) -> list[int | float]:
    """Read numbers that are separated by commas."""
    return [number(part) for part in text.split(",")]


class _Number(click.ParamType):  # type: ignore[type-arg]
    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return number(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


NUMBER = _Number()
