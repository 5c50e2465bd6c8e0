"""Runs a follower with its outputs, until a signal stops it."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from typing import Any

from anyk.collector.daemon.follow import Follower
from anyk.collector.daemon.republish import republish
from anyk.common.data.packets import OnReadings
from anyk.common.net.monitoring import Monitor, Snapshot
from anyk.common.net.mqtt import Connection

_COUNTERS = {
    "visits": "Visits to the mesh.",
    "visits_short": "Visits that failed or reached too few nodes.",
    "blocks_fetched": "Blocks of rows fetched, one for each node and generation.",
    "readings_published": "Readings republished to MQTT.",
}


@dataclass(frozen=True)
class Stream:
    """An output for readings. The archive tracks its delivery position under `name`."""

    name: str
    write: OnReadings
    flush: Callable[[], None]


async def serve(
    follower: Follower,
    stream: Stream | None,
    broker: Connection | None,
    prefix: str,
    metrics_address: str | None,
    dashboard: Callable[[Follower], Coroutine[Any, Any, object]] | None,
) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with contextlib.ExitStack() as stack:
        if metrics_address:
            stack.callback(Monitor(metrics_address, partial(_snapshot, follower, broker)).close)
        jobs: list[Coroutine[Any, Any, object]] = [stop.wait(), follower.run()]
        jobs += [_write(follower, stream)] if stream else []
        jobs += [republish(follower, broker, prefix)] if broker else []
        jobs += [follower.watch_margin()] if metrics_address else []
        jobs += [dashboard(follower)] if dashboard else []
        tasks = list(map(asyncio.create_task, jobs))
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        for task in ended:
            task.result()


async def _write(follower: Follower, stream: Stream) -> None:
    async for readings in follower.feed(stream.name):
        stream.write(readings)
        stream.flush()


def _snapshot(follower: Follower, broker: Connection | None) -> Snapshot:
    archive, problems = follower.archive, follower.problems()
    if broker and broker.trouble:
        problems.append(f"MQTT broker {broker.address}: {broker.trouble}")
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
