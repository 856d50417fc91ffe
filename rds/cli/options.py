"""Options that several commands share."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rds.cli.requests import AUTO_TOLERANCE
from rds.cli.values import NUMBER, NUMBERS
from rds.systems.backends import BACKENDS

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
_CONNECT_SECONDS = 10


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
            help=f"The step of an SDE.  [default: {dt}; more for the gallery's network and fields]",
        ),
        click.option("--scheme", help="The scheme, if not the model's default."),
        click.option(
            "--backend",
            type=click.Choice(BACKENDS),
            help="What runs the model. python runs any model, but slowly.  [default: by its size]",
        ),
        click.option("--seed", type=NUMBER, default=0, show_default=True, help="The noise's seed."),
    )


def exponents(count: str) -> Decorator:
    """Add the options of the Lyapunov exponents."""
    return _all(
        click.option(
            "--paths", type=NUMBER, default=64, show_default=True, help="How many noise paths."
        ),
        click.option("--count", type=NUMBER, help=f"How many exponents.  [default: {count}]"),
        click.option(
            "--start",
            type=NUMBERS,
            help="The first state, by coordinates or by blocks.  [default: from a box]",
        ),
        click.option(
            "--tolerance", type=NUMBER, help="Run on until the whole errors are this small."
        ),
        click.option("--rtol", type=NUMBER, help="The same, as a share of each exponent."),
        click.option(
            "--extrapolate", is_flag=True, help="Halve the step too, and remove its bias."
        ),
        click.option(
            "--auto",
            is_flag=True,
            help="Choose the scheme, the step and the time to bring the whole error under "
            f"--tolerance or --rtol. With neither, the tolerance is {AUTO_TOLERANCE:g}.",
        ),
        click.option(
            "--sampling-only", is_flag=True, help="Skip the errors of the step and the finite time."
        ),
    )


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
