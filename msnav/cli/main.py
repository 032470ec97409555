"""The entry point. Subcommands import the heavy libraries when they run, so that --help is instant."""

import atexit
import gc
import logging
import os
import sys
from importlib import import_module

import typer

from msnav import __version__
from msnav.errors import InputError

COMMANDS = (
    "demo",
    "run",
    "live",
    "map",
    "convert",
    "inspect",
    "calibrate",
    "simulate",
    "evaluate",
    "georeference",
    "align",
    "mileage",
    "fasteners",
    "adjust",
    "allan",
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"msnav {__version__}")
        raise typer.Exit


def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Print the version."),
) -> None:
    """Navigation without GNSS, with honest error bounds."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in COMMANDS:
        app.command(name)(getattr(import_module(f"msnav.cli.{name}"), name))
    return app


class _Console(logging.Handler):
    """Looks up stderr for each record, so that a progress bar can keep the lines above itself."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()  # a command may open one input several times

    def emit(self, record: logging.LogRecord) -> None:
        line = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if line not in self._said:
            self._said.add(line)
            print(line, file=sys.stderr)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small; BLAS threads only spin
    atexit.register(gc.freeze)  # else Python spends half a second on collecting what it is about to drop
    logger = logging.getLogger("msnav")
    logger.setLevel(logging.INFO)
    logger.addHandler(_Console())
    try:
        build_app()(prog_name="msnav")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}", file=sys.stderr)
        sys.exit(2)
