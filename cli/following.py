"""Starts the collector daemon, for `anyk collect --follow` and `anyk dashboard`."""

import asyncio
import logging
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import click

from anyk.cli.options import FILE, options
from anyk.cli.output import is_plain_file
from anyk.client.mesh_folder import ARCHIVE_FILE, MeshFolder
from anyk.collector.archive.database import Archive
from anyk.collector.archive.salvage import using_archive
from anyk.collector.daemon.follow import Follower
from anyk.collector.daemon.output import FileOutput, Output, PipeOutput
from anyk.collector.daemon.tap import Tapper
from anyk.collector.dashboard.settings import Settings, address_file
from anyk.collector.query.filter import ALL_READINGS, Filter
from anyk.common.config.schema import Broker, topic_level, validate
from anyk.common.errors import InputError
from anyk.common.extras import require_extra
from anyk.common.net.logs import LogFormat, set_format, start_logging
from anyk.node.protocol.schemes import find_scheme

log = logging.getLogger(__name__)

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
    # Here, so that a single collection does not wait for what deploys a mesh.
    from anyk.deploy.targets.supervisor import supervisor_of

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
    wanted: Filter = ALL_READINGS,
    keep_for: float | None = None,
    every: float | None = None,
    broker: dict[str, Any] | None = None,
    mqtt_prefix: str = "recovered",
    influx: str | None = None,
    influx_token_file: Path | None = None,
    metrics: str | None = None,
    log_format: LogFormat = "text",
) -> None:
    # Here, so that a single collection does not wait for these libraries.
    from anyk.collector.daemon.influx.server import Server
    from anyk.collector.daemon.main import serve
    from anyk.common.net.mqtt import Connection

    if not mqtt_prefix or topic_level(mqtt_prefix, also="") != mqtt_prefix:
        raise InputError("--mqtt-prefix must be a topic without wildcards")
    connection = Connection(validate(Broker, broker), Path()) if broker else None
    server = None if influx is None else Server(influx, influx_token_file)
    dashboard = None
    if page:
        from anyk.collector.dashboard.server import serve_dashboard

        dashboard = partial(serve_dashboard, mesh, via, settings=page)
    start_logging()
    set_format(log_format)
    is_file = is_plain_file(output)
    if is_file:
        # logrotate may send it at any time, also before the event loop runs.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with ExitStack() as files:

        @cache
        def pipe(path: Path) -> Output:
            stream = sys.stdout.buffer if str(path) == "-" else files.enter_context(path.open("ab"))
            return PipeOutput(path, form, stream)

        def follow(kept: Archive) -> None:
            address_file(kept.path).unlink(missing_ok=True)
            written = None
            if output:
                written = FileOutput(output, form, kept) if is_file else pipe(output)
            follower = (
                Tapper(mesh, via, kept, every or _TAP_EVERY_S)
                if is_sink
                else Follower(mesh, via, kept, every or mesh.config.mesh.epoch_s)
            )
            follower.wanted, follower.keep_for_s = wanted, keep_for
            asyncio.run(
                serve(follower, written, connection, mqtt_prefix, metrics, dashboard, server)
            )

        tell = partial(log.error, "%s", extra={"event": "archive_damaged"})
        using_archive(archive or mesh.path / ARCHIVE_FILE, mesh, follow, tell)
