"""Starts the collector daemon, for `anyk collect --follow` and `anyk dashboard`."""

import asyncio
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from anyk.cli.options import FILE, options
from anyk.cli.output import is_plain_file
from anyk.client.mesh_folder import ARCHIVE_FILE, MeshFolder
from anyk.collector.archive.database import Archive
from anyk.collector.daemon.follow import Follower
from anyk.collector.daemon.tap import Tapper
from anyk.collector.dashboard.settings import Settings, address_file
from anyk.collector.export.writers import writing
from anyk.common.atomic_write import cut_torn_line
from anyk.common.config.schema import Broker, topic_level, validate
from anyk.common.errors import InputError
from anyk.common.extras import require_extra
from anyk.common.net.logs import LogFormat, set_format, start_logging
from anyk.deploy.targets.supervisor import supervisor_of
from anyk.node.protocol.schemes import find_scheme

if TYPE_CHECKING:
    from anyk.collector.daemon.main import Stream

_TAP_EVERY_S = 0.1

dashboard_flags = options(
    click.option(
        "--token-file",
        type=FILE,
        help="The page asks for this file's token. It is made if it does not exist. "
        "[default: none on loopback, else dashboard.token beside the archive]",
    ),
    click.option("--read-only", is_flag=True, help="Offer no faults on the page."),
)


def page_settings(
    mesh: MeshFolder,
    address: str | None,
    token_file: Path | None,
    read_only: bool,
    opens_browser: bool = False,
) -> Settings:
    require_extra("aiohttp", "dashboard", "the dashboard")
    guarantee = find_scheme(mesh.config.mesh.scheme).guarantee
    # It reads a node's config, and the page asks about every node each second.
    allows_faults = cache(mesh.allows_faults)

    def may_break(node: str) -> bool:
        return not (read_only or mesh.is_revoked(node)) and allows_faults(node)

    return Settings(address, token_file, guarantee, supervisor_of(mesh), may_break, opens_browser)


def run_follower(
    mesh: MeshFolder,
    via: Sequence[str],
    archive: Path | None,
    page: Settings | None,
    output: Path | None = None,
    form: str = "lines",
    *,
    is_sink: bool = False,
    every: float | None = None,
    broker: dict[str, Any] | None = None,
    mqtt_prefix: str = "recovered",
    metrics: str | None = None,
    log_format: LogFormat = "text",
) -> None:
    # Here, so that a single collection does not wait for these libraries.
    from anyk.collector.daemon.main import serve
    from anyk.common.net.mqtt import Connection

    if not mqtt_prefix or topic_level(mqtt_prefix, also="") != mqtt_prefix:
        raise InputError("--mqtt-prefix must be a topic without wildcards")
    connection = Connection(validate(Broker, broker), Path()) if broker else None
    dashboard = None
    if page:
        from anyk.collector.dashboard.server import serve_dashboard

        dashboard = partial(serve_dashboard, mesh, via, settings=page)
    start_logging()
    set_format(log_format)
    with ExitStack() as files:
        kept = files.enter_context(closing(Archive(archive or mesh.path / ARCHIVE_FILE, mesh)))
        address_file(kept.path).unlink(missing_ok=True)
        stream = _open_stream(output, form, kept, files) if output else None
        follower = (
            Tapper(mesh, via, kept, every or _TAP_EVERY_S)
            if is_sink
            else Follower(mesh, via, kept, every or mesh.config.mesh.epoch_s)
        )
        asyncio.run(serve(follower, stream, connection, mqtt_prefix, metrics, dashboard))


def _open_stream(output: Path, form: str, archive: Archive, files: ExitStack) -> "Stream":
    from anyk.collector.daemon.main import Stream

    is_file = is_plain_file(output)
    name = f"{form} {output.resolve() if is_file else output}"
    file = sys.stdout.buffer if str(output) == "-" else files.enter_context(output.open("ab"))
    if is_file and archive.delivered_to(name):
        cut_torn_line(output)
        file.seek(0, os.SEEK_END)
    continues = is_file and file.tell() > 0
    if is_file and not continues:
        archive.note_delivery(name, 0)

    def flush() -> None:
        file.flush()
        if is_file:
            os.fsync(file.fileno())

    return Stream(name, files.enter_context(writing(form, file, continues=continues)), flush)
