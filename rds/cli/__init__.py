"""The ``rds`` command: parsing and printing only."""

import os
import threading
import warnings

import click

import rds
from rds.cli import commands, output

#: The shell's exit status for Ctrl-C.
_INTERRUPTED = 130


class _Commands(click.Group):
    """Shows a user's mistake as a message, not a traceback."""

    def invoke(self, ctx: click.Context) -> object:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            if any(thread.name.startswith("rds-kernel") for thread in threading.enumerate()):
                # Python would wait for a thread that is compiling. No file is open by now.
                os._exit(_INTERRUPTED)
            ctx.exit(_INTERRUPTED)
        except BrokenPipeError:
            raise
        except (ValueError, TypeError, ArithmeticError, OSError, MemoryError) as error:
            if ctx.params["traceback"]:
                raise
            raise click.ClickException(output.message(error)) from None


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    output.say(f"Warning: {message}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(rds.__version__, prog_name="rds")
@click.option("--traceback", is_flag=True, help="Show where in the code an error arose.")
def main(traceback: bool) -> None:
    """Random attractors and Lyapunov exponents of random dynamical systems.

    A MODEL is a name from `rds models`, or path/to/file.py:ClassName.
    """


main.add_command(commands.attractor)
main.add_command(commands.lyapunov)
main.add_command(commands.exit_command)
main.add_command(commands.sweep)
main.add_command(commands.plot)
main.add_command(commands.paper)
main.add_command(commands.check)
main.add_command(commands.gallery)
