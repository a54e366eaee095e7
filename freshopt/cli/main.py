"""The ``freshopt`` command: its table of commands, and errors turned into exit statuses."""

import gc
import io
import os
import sys
import threading
from importlib import import_module
from typing import Annotated

import typer

from freshopt import __version__
from freshopt.cli.common import Exit
from freshopt.core.display import printable
from freshopt.core.errors import FreshoptError, InputError

#: Each is a module here with a function ``command`` and an ``EXAMPLE``.
COMMANDS = (
    "solve",
    "evaluate",
    "verify",
    "export",
    "check",
    "simulate",
    "compare",
    "audit",
    "fit",
    "sweep",
    "least",
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name in COMMANDS:
    _module = import_module(f"freshopt.cli.{_name}")
    _summary, _example = _module.command.__doc__.splitlines()[0], _module.EXAMPLE
    app.command(_name, short_help=_summary, epilog=f"\b\nExample:\n  {_example}")(_module.command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"freshopt {__version__}")
        raise typer.Exit


@app.callback(epilog="\b\nExample:\n  freshopt solve --set caches.count=6")
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Optimisation models, with proven bounds, for caching content that goes stale."""


def run(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        app(arguments, prog_name="freshopt")
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except FreshoptError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        return Exit.BAD_INPUT if isinstance(error, InputError) else Exit.FAILED
    except MemoryError:
        print("Error: out of memory. Use fewer items or caches.", file=sys.stderr)
        return Exit.BAD_INPUT
    return 0


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    status = run()
    if any(thread.name.startswith(("solver", "reader")) for thread in threading.enumerate()):
        # A solver has not noticed that it was told to stop, or a pipe is idle. Neither is needed.
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()  # or Python spends half a second on tidying what the solvers' libraries made
    sys.exit(status)
