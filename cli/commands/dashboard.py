"""anyk dashboard"""

from pathlib import Path

import click

from anyk.cli.following import dashboard_flags, page_settings, run_follower
from anyk.cli.options import FILE, address_option, mesh_argument, via_option
from anyk.cli.terminal import say
from anyk.client.mesh_folder import ARCHIVE_FILE, MeshFolder
from anyk.collector.archive.database import ArchiveBusyError
from anyk.collector.dashboard.browser import open_page
from anyk.collector.dashboard.settings import USUAL_PORT, address_file
from anyk.common.errors import AnykError

_LONGEST_PAUSE_S = 2.0


@click.command(epilog="Example: anyk dashboard mesh")
@mesh_argument
@via_option
@address_option("--listen", help=f"[default: 127.0.0.1:{USUAL_PORT}, or a free port]")
@click.option("--archive", type=FILE, help=f"[default: DIR/{ARCHIVE_FILE}]")
@dashboard_flags
@click.option("--no-browser", is_flag=True, help="Only say where the page is.")
def dashboard(
    mesh: MeshFolder,
    via: tuple[str, ...],
    listen: str | None,
    archive: Path | None,
    token_file: Path | None,
    read_only: bool,
    no_browser: bool,
) -> None:
    """Watch the mesh in a browser. This runs a collector until you stop it.

    If the mesh was made with --allow-faults, the page can also kill and destroy nodes.
    """
    archive = archive or mesh.path / ARCHIVE_FILE
    page = page_settings(mesh, listen, token_file, read_only, opens_browser=not no_browser)
    every_s = min(mesh.config.mesh.epoch_s, _LONGEST_PAUSE_S)
    try:
        run_follower(mesh, via, archive, page, every=every_s)
    except ArchiveBusyError as error:
        if not address_file(archive).exists() or via or listen or token_file or read_only:
            raise AnykError(f"{error}, or name another file with --archive") from None
        url = address_file(archive).read_text().strip()
        say(f"A collector already serves the dashboard, at {url}")
        if not no_browser:
            open_page(url)
