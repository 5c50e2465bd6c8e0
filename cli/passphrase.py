"""Gets a passphrase from the terminal or a file. Never from an argument, which others can see."""

import sys

import click

from anyk.cli.options import FILE_OR_DASH
from anyk.common.errors import InputError

_LONGEST_BYTES = 4096

passphrase_option = click.option(
    "--passphrase-file",
    type=FILE_OR_DASH,
    metavar="FILE",
    help="Its first line is the passphrase; - is standard input.  [default: ask]",
)


def passphrase_from(file: str | None, *, is_new: bool = False) -> str:
    """Without spaces at its ends, which editors and shells add unseen."""
    if file is None:
        return _ask(is_new)
    try:
        with click.open_file(file, "rb") as stream:
            line: bytes = stream.readline(_LONGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    try:
        passphrase = line.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        passphrase = ""
    if len(line) > _LONGEST_BYTES or not passphrase or "\0" in passphrase:
        raise InputError(
            f"the first line of {'standard input' if file == '-' else file} is no passphrase; "
            f"write one there, in UTF-8 and under {_LONGEST_BYTES:,} bytes"
        )
    return passphrase


def _ask(is_new: bool) -> str:
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError("there is no terminal to ask for the passphrase; pass --passphrase-file")
    answer: str = click.prompt("Passphrase", hide_input=True, confirmation_prompt=is_new, err=True)
    return answer.strip()
