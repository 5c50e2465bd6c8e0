"""anyk backup"""

from pathlib import Path

import click

from anyk.cli.options import FILE, mesh_argument
from anyk.cli.passphrase import passphrase_from, passphrase_option
from anyk.cli.terminal import say
from anyk.client.mesh_folder import MeshFolder
from anyk.common.words import count, some
from anyk.deploy.backup import back_up


@click.command(epilog="Example: anyk backup mesh /media/stick/mesh.backup")
@mesh_argument
@click.argument("file", type=FILE)
@passphrase_option
def backup(mesh: MeshFolder, file: Path, passphrase_file: str | None) -> None:
    """Write a mesh's keys and configs to a new FILE, encrypted under a passphrase.

    `anyk recover` makes the mesh folder again from it. It holds no readings.
    """
    contents = back_up(mesh, file, lambda: passphrase_from(passphrase_file, is_new=True))
    if contents.left_out:
        say(f"Left out, as they are not in DIR: {some(list(map(str, contents.left_out)), 4)}.")
    say(
        f"Backed up {count(len(contents.files), 'file')} to {file}. "
        "Keep it, and its passphrase, away from this machine."
    )
