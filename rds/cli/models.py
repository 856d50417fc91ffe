"""From the command line to a model and its cocycle."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import click

import rds
from rds import checks
from rds.cli.values import NUMBER, number


def gallery() -> dict[str, type]:
    """Return the models that ship, by their names on the command line."""
    from rds import models

    return {name.lower(): getattr(models, name) for name in models.__all__}


def find(name: str) -> type:
    """Return the class of a model."""
    if name.lower() not in gallery():
        raise checks.unknown("model", name, gallery())
    return gallery()[name.lower()]


def build(name: str, settings: Sequence[str]) -> Any:
    """Return the model `name`, with parameters from texts such as ``sigma=1.5``."""
    kind, values = find(name), {}
    for setting in settings:
        key, text = split_setting(kind, setting)
        if key in values:
            raise ValueError(f"{key} is set twice. Keep one.")
        try:
            values[key] = number(text)
        except ValueError as error:
            raise ValueError(f"--set {setting}: {error}") from None
    return kind(**values)


def split_setting(kind: type, setting: str) -> tuple[str, str]:
    """Return the parameter and the text of ``name=text``."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise ValueError(f"{setting!r} has no value. Write it like sigma=1.5.")
    if key not in inspect.signature(kind).parameters:
        raise checks.unknown(
            f"parameter of {kind.__name__}:", key, inspect.signature(kind).parameters
        )
    return key, text


def cocycle(model: Any, dt: float, scheme: str | None) -> rds.Cocycle:
    """Return the discrete cocycle of a model."""
    phi: rds.Cocycle = model.discretize(dt, scheme)
    return phi


def model_options(dt: float) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the argument and the options that choose a model, its step and its noise."""
    options = [
        click.argument("name", metavar="MODEL"),
        click.option(
            "--set", "settings", multiple=True, metavar="NAME=VALUE", help="Set a parameter."
        ),
        click.option("--dt", type=NUMBER, default=dt, show_default=True, help="The step."),
        click.option("--scheme", help="The scheme, if not the model's default."),
        click.option("--seed", type=NUMBER, default=0, show_default=True, help="The noise's seed."),
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate
