"""anyk recover"""

import shlex
from pathlib import Path

import click

from anyk.cli.options import FILE
from anyk.cli.passphrase import passphrase_from, passphrase_option
from anyk.cli.terminal import say
from anyk.common.words import count
from anyk.deploy import backup as backups


@click.command(epilog="Example: anyk recover mesh --backup /media/stick/mesh.backup")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--backup", type=FILE, required=True, help="A file that `anyk backup` wrote.")
@passphrase_option
def recover(folder: Path, backup: Path, passphrase_file: str | None) -> None:
    """Make a mesh folder again from a backup of its keys and configs.

    If DIR exists, it gets the files that it lacks. No file is ever replaced.
    """
    mesh, written = backups.recover(folder, backup, lambda: passphrase_from(passphrase_file))
    say(
        f"Wrote {count(written, 'file')} to {folder}, for {count(len(mesh.members), 'node')}. "
        f"Next: anyk status {shlex.quote(str(folder))}"
        if written
        else f"{folder} has all that the backup has."
    )
