"""Runs a follower with its outputs, until a signal stops it."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Callable
from functools import partial

from anyk.collector.daemon.follow import Follower
from anyk.collector.daemon.influx.feeding import Feeder, firsts_in
from anyk.collector.daemon.influx.server import Server
from anyk.collector.daemon.jobs import Job, until_first_ends
from anyk.collector.daemon.output import FileOutput, Output
from anyk.collector.daemon.republish import republish
from anyk.collector.export.line_protocol import recent_firsts
from anyk.collector.query.filter import is_heading
from anyk.common.data.packets import Reading
from anyk.common.net.monitoring import Monitor, Snapshot
from anyk.common.net.mqtt import Connection

log = logging.getLogger(__name__)

_RETRY_S = 2.0
_COUNTERS = {
    "visits": "Visits to the mesh.",
    "visits_short": "Visits that failed or reached too few nodes.",
    "blocks_fetched": "Blocks of rows fetched, one for each node and generation.",
    "readings_published": "Readings republished to MQTT.",
    "readings_unpublishable": "Readings skipped, since the broker will never take them.",
    "influx_lines_written": "Lines that the --influx server has taken, repeats included.",
    "influx_lines_refused": "Lines skipped, since the --influx server refuses them.",
    "influx_retries": "Failures of the --influx server, after which it was tried again.",
}


async def serve(
    follower: Follower,
    output: Output | None,
    broker: Connection | None,
    prefix: str,
    metrics_address: str | None,
    dashboard: Callable[[Follower], Job] | None,
    influx: Server | None = None,
) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with contextlib.ExitStack() as stack:
        if isinstance(output, FileOutput):
            # logrotate sends it. The next batch would begin the new file anyway.
            loop = asyncio.get_running_loop()
            loop.add_signal_handler(signal.SIGHUP, _try_to_append, output, [])
            stack.callback(signal.signal, signal.SIGHUP, signal.SIG_IGN)
            stack.callback(loop.remove_signal_handler, signal.SIGHUP)
        if metrics_address:
            snapshot = partial(_snapshot, follower, output, broker, influx)
            stack.callback(Monitor(metrics_address, snapshot).close)
        jobs: list[Job] = [stop.wait(), follower.run()]
        jobs += [_write(follower, output)] if output else []
        jobs += [republish(follower, broker, prefix)] if broker else []
        jobs += [Feeder(follower, influx).run()] if influx else []
        jobs += [follower.watch_margin()] if metrics_address else []
        jobs += [dashboard(follower)] if dashboard else []
        await until_first_ends(*jobs)


async def _write(follower: Follower, output: Output) -> None:
    async for readings in follower.feed(output.name):
        if output.name.startswith("influx "):
            # The first of some readings with one time may have been written before a restart.
            for first in map(firsts_in(follower.archive), readings):
                if not is_heading(first):
                    recent_firsts(first)
        if not isinstance(output, FileOutput):
            output.append(readings)
            continue
        while not _try_to_append(output, readings):  # noqa: ASYNC110 (no event says so)
            await asyncio.sleep(_RETRY_S)


def _try_to_append(output: FileOutput, readings: list[Reading]) -> bool:
    """A full disk, or a file that logrotate has yet to hand over, only holds the readings up."""
    try:
        output.append(readings)
    except OSError as error:
        trouble = f"cannot write to {output.path}: {error.strerror}; it keeps trying"
        if trouble != output.trouble:
            log.error("%s", trouble, extra={"event": "output_failed"})
        output.trouble = trouble
        return False
    output.trouble = None
    return True


def _snapshot(
    follower: Follower, output: Output | None, broker: Connection | None, influx: Server | None
) -> Snapshot:
    archive, problems = follower.archive, follower.problems()
    if output and output.trouble:
        problems.append(output.trouble)
    if broker and broker.trouble:
        problems.append(f"MQTT broker {broker.address}: {broker.trouble}")
    if influx and influx.trouble:
        problems.append(f"{influx.name}: {influx.trouble}")
    counters = {
        f"collector_{name}": (follower.counters[name], text) for name, text in _COUNTERS.items()
    }
    gauges = {
        "collector_readings": (archive.last_reading, "Readings archived, updates included."),
        "collector_nodes_read": (follower.nodes_read, "Nodes read on the last visit."),
        "collector_undecoded_generations": (archive.undecoded_generations, "Kept as rows."),
    }
    infos = {}
    if (margin := follower.margin) and margin.can_lose is not None:
        gauges["collector_can_lose"] = margin.can_lose, "Nodes that the readings can still lose."
        labels = {"sources": ",".join(margin.names), "remedy": margin.remedy}
        infos["collector_least_margin"] = labels, "The readings that set can_lose; none if all do."
    return Snapshot({}, counters, gauges, problems, infos)
