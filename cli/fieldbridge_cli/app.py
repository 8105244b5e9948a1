"""The list of commands, and the one place where errors become messages and exit statuses."""

import io
import logging
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from fieldbridge import __version__
from fieldbridge.faults import ConfigError, FieldbridgeError
from fieldbridge_cli.errors import BAD_INPUT, FAILED, exit_status
from fieldbridge_cli.output import show, tell

COMMANDS = (
    "demo",
    "serve",
    "read",
    "write",
    "watch",
    "check",
    "scan",
    "configure",
    "registers",
    "profiles",
    "schema",
    "simulate",
)
"""Each is a module in `commands`, with a function of its own name or a Typer group `app`."""


def _show_version(asked: bool) -> None:
    if asked:
        show(f"fieldbridge {__version__}")
        raise typer.Exit


def _fieldbridge(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """RS-485 Modbus devices on OPC UA. Try `fieldbridge demo`.

    Exit status: 0 done, 1 the device or line failed, 2 bad input.
    """


def _build_app(names: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        callback=_fieldbridge,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name in names:
        module = import_module(f"fieldbridge_cli.commands.{name}")
        if group := getattr(module, "app", None):
            app.add_typer(group, name=name)
        else:
            settings = getattr(module, "CONTEXT_SETTINGS", None)
            app.command(name, context_settings=settings)(getattr(module, name))
    return app


def _needed(arguments: Sequence[str]) -> Sequence[str]:
    """Importing only the command that runs keeps the start short."""
    if arguments and arguments[0] in COMMANDS:
        return arguments[:1]
    return () if list(arguments) == ["--version"] else COMMANDS


def run_command(arguments: Sequence[str]) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    logging.getLogger().addHandler(logging.NullHandler())
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _build_app(_needed(arguments))(arguments, prog_name="fieldbridge")
    except FieldbridgeError as error:
        for line in error.problems if isinstance(error, ConfigError) else [error]:
            tell(line)
        sys.exit(exit_status(error))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        tell(f"{place}{error.strerror or error}")
        sys.exit(BAD_INPUT if error.filename else FAILED)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        tell(f"internal error: {error!r}; please report it, with the output of PYTHONDEVMODE=1")
        sys.exit(FAILED)
