"""The `leakkit` command. A command parses, calls one function and prints; it imports the numerical stack late."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer

from leakkit import __version__
from leakkit.cli import _output
from leakkit.cli._options import expanded
from leakkit.cli._process import start_quickly
from leakkit.errors import LeakkitError, LeakkitWarning

# In the order of `--help`. Each is a function of that name in a module of that name, with "_" for "-".
COMMANDS = ["demo", "zones", "locate", "plan", "detect", "monitor", "calibrate", "place", "check", "simulate"]
COMMANDS += ["sensitivity", "montecarlo", "score", "battledim", "experiment", "compare-pressures", "threshold-ratios"]
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141  # exit statuses; shells give 128 plus the signal's number


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit: with 0 on success, and with 2 and a message for bad input."""
    if arguments is None:
        start_quickly()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # an ID that the terminal's code page lacks
    try:
        with warnings.catch_warnings():
            _show_warnings_plainly()
            try:
                _application()(arguments, prog_name="leakkit", windows_expand_args=False)  # see _paths.py
            finally:
                sys.stdout.flush()
    except LeakkitError as error:
        _output.print_message(f"Error: {error}")
        sys.exit(_BAD_INPUT)
    except MemoryError:
        _output.print_message("Error: there is not enough memory for this. Ask for fewer rows, sensors or scenarios.")
        sys.exit(_BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_BROKEN_PIPE)
    sys.exit(0)


def _application() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_top)
    for name in COMMANDS:
        module = name.replace("-", "_")
        function = getattr(import_module(f"leakkit.cli.{module}"), module)
        summary = (function.__doc__ or "").partition("\n")[0]  # which typer would cut short
        app.command(name, short_help=summary)(expanded(function))
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"leakkit {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Find leaks in a water network from its EPANET model and SCADA exports."""


def _show_warnings_plainly() -> None:
    """Print each distinct LeakkitWarning once, with no file name or line of code."""
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, LeakkitWarning):
            usual(message, category, *place, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            _output.print_message(f"Warning: {message}")

    warnings.showwarning = show
    warnings.simplefilter("always", LeakkitWarning)
