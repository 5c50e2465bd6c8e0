"""A peer: three nats-server processes that keep three replicas on disk."""

import asyncio
import subprocess
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import nats
from nats.js import JetStreamContext

from anyk.client.status import folder_bytes
from anyk.deploy.provision.ports import free_addresses

_UNACKNOWLEDGED = 1000


@dataclass(frozen=True)
class Figures:
    seconds: float
    disk_bytes: int


def store(lines: list[bytes], batch: int, folder: Path) -> Figures:
    """With that many lines in each message."""
    messages = [b"\n".join(lines[at : at + batch]) for at in range(0, len(lines), batch)]
    with cluster(folder) as (address, _):
        return Figures(asyncio.run(_publish(address, messages)), folder_bytes(folder))


@contextmanager
def cluster(folder: Path) -> Iterator[tuple[str, list[subprocess.Popen[bytes]]]]:
    addresses = free_addresses(6)
    routes = ",".join(f"nats://{address}" for address in addresses[3:])
    with ExitStack() as stack:
        servers = []
        for index in range(3):
            host, port = addresses[index].split(":")
            command = [
                *("nats-server", "-js", "-sd", str(folder / str(index)), "-n", f"server{index}"),
                *("-a", host, "-p", port, "--cluster_name", "peer", "--routes", routes),
                *("--cluster", f"nats://{addresses[3 + index]}"),
            ]
            servers.append(
                stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            )
            stack.callback(servers[-1].kill)
        yield addresses[0], servers


@asynccontextmanager
async def connected(address: str) -> AsyncIterator[JetStreamContext]:
    async def ignore(_: Exception) -> None:
        """Dials fail until the server is up."""

    connection = await nats.connect(address, error_cb=ignore, reconnect_time_wait=1)
    stream = connection.jetstream(publish_async_max_pending=_UNACKNOWLEDGED)
    await _create(stream)
    yield stream
    await connection.close()


async def _publish(address: str, lines: list[bytes]) -> float:
    async with connected(address) as stream:
        started = time.perf_counter()
        for line in lines:
            await stream.publish_async("readings", line)
        await stream.publish_async_completed()
        seconds = time.perf_counter() - started
        stored = (await stream.stream_info("readings")).state.messages
    if stored != len(lines):
        raise SystemExit(f"JetStream kept {stored:,} of {len(lines):,} messages")
    return seconds


async def _create(stream: JetStreamContext) -> None:
    async with asyncio.timeout(60):
        while True:
            try:
                await stream.add_stream(name="readings", subjects=["readings"], num_replicas=3)
                return
            except nats.errors.Error:
                await asyncio.sleep(0.5)  # The servers are still electing a leader.
