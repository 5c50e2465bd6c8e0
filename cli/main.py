"""The entry point: finds the subcommand, and turns failures into one line and an exit status."""

import gc
import importlib
import io
import os
import signal
import sys
from enum import IntEnum
from typing import NoReturn

import click

import anyk
from anyk.common.errors import AnykError, InputError

# Each is imported only when used, so that `anyk node` does not carry numpy and Rich around.
_COMMANDS = (
    "demo",
    "init",
    "up",
    "down",
    "status",
    "send",
    "collect",
    "dashboard",
    "update",
    "average",
    "discus",
    "put",
    "get",
    "ls",
    "rm",
    "repair",
    "compact",
    "reconfigure",
    "restore",
    "write-off",
    "plan",
    "add",
    "remove",
    "revoke",
    "backup",
    "recover",
    "fault",
    "sim",
    "reproduce",
    "deploy",
    "node",
    "completion",
)


class Exit(IntEnum):
    """The exit statuses of all commands."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    INCOMPLETE = 3
    INTERRUPTED = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        name = cmd_name.replace("-", "_")
        command: click.Command = getattr(_imported(f"anyk.cli.commands.{name}"), name)
        return command


def _imported(module: str) -> object:
    """A fifth of an import is otherwise spent looking for garbage among objects that all stay."""
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _show_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        from anyk.common.gf import tier

        click.echo(f"anyk {anyk.__version__} (GF kernel: {tier()})")
        context.exit()


@click.group(
    cls=_Commands,
    epilog="Example: anyk init mesh --grid 5x4 && anyk up mesh",
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and exit.",
)
def commands() -> None:
    """Keeps sensor data alive when most of the network dies. Start with `anyk demo`."""


def main() -> NoReturn:
    # Lets clean-up run on SIGTERM, as it does on Ctrl-C.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = commands.main(prog_name="anyk", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = Exit.BAD_INPUT
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "anyk"
        _fail(f"{error.format_message()} See `{command} --help`.", Exit.BAD_INPUT)
    except click.Abort:
        _fail("interrupted", Exit.INTERRUPTED)
    except InputError as error:
        _fail(str(error), Exit.BAD_INPUT)
    except AnykError as error:
        _fail(str(error), Exit.FAILED)
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}", Exit.FAILED)
    sys.exit(status or Exit.DONE)


def printable(text: str) -> str:
    """One line, with no control codes for a terminal to act on."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def _fail(message: str, status: Exit) -> NoReturn:
    click.echo(f"anyk: {printable(message)}", err=True)
    sys.exit(status)
