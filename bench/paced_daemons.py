"""54 daemons, JetStream and VictoriaMetrics take the Intel readings in real time, at their pace.

Each runs in a network namespace of its own, so the kernel's counters for loopback are its alone.
They include the sender's traffic. Writes are the pages that the servers dirtied.
`bench.compare` prints the results.
"""

import argparse
import asyncio
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from pathlib import Path

import aiohttp
import psutil

from anyk.client.status import describe_all
from anyk.common.data.samples import Samples
from anyk.common.wire.requests import Append, Describe, Description, Stored
from anyk.deploy.layout.design import blueprint_of
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from bench import jetstream
from bench.replay import intel_design, intel_readings

_WARM_UP_S = 120
_FIELDS = "temperature", "humidity", "light", "voltage"

Send = Callable[[str, bytes], Awaitable[object]]
# How to send a reading, the servers, and the system's own counters.
Running = tuple[Send, list[int], Callable[[], Awaitable[dict[str, int]]]]


async def _no_counters() -> dict[str, int]:
    return {}


@asynccontextmanager
async def anyk(data: Path, folder: Path) -> AsyncIterator[Running]:
    mesh, sent = provision(folder / "mesh", blueprint_of(intel_design(data))), Counter[str]()
    async with AsyncExitStack() as stack:
        stack.callback(local.down, mesh, mesh.members)
        await local.up(mesh, mesh.members)
        clients = {node: stack.enter_context(closing(mesh.client(node))) for node in mesh.members}

        async def send(source: str, line: bytes) -> None:
            sent[source] += 1
            await clients[source].call(Append(1, sent[source] - 1, Samples([line])), Stored)

        async def counters() -> dict[str, int]:
            # A brief description wakes no link.
            asked = (each.call(Describe(is_brief=True), Description) for each in clients.values())
            found: Counter[str] = Counter()
            for each in await asyncio.gather(*asked):
                found.update({name: each.counters[name] for name in ("bytes_sent", "frames_sent")})
                for other, size in zip(each.linked, each.bytes_sent_to, strict=True):
                    found[f"link {sorted((each.node, other))}"] += size
            return found

        yield send, [mesh.pid(node) for node in mesh.members], counters
        await asyncio.sleep(15)
        states = [each.source for each in (await describe_all(mesh)).values()]
        if (
            sum(each.readings_acknowledged - each.readings_pending for each in states)
            < sent.total()
        ):
            raise SystemExit("some readings were not spread within 15 s")


@asynccontextmanager
async def nats(_: Path, folder: Path) -> AsyncIterator[Running]:
    with jetstream.cluster(folder) as (address, servers):
        async with jetstream.connected(address) as stream:
            pids = [each.pid for each in servers]
            yield lambda _, line: stream.publish("readings", line), pids, _no_counters


@asynccontextmanager
async def victoria(_: Path, folder: Path) -> AsyncIterator[Running]:
    address = "127.0.0.1:8428"
    flags = f"-storageDataPath={folder}", f"-httpListenAddr={address}"
    server = await asyncio.create_subprocess_exec(
        "victoria-metrics", *flags, stderr=subprocess.DEVNULL
    )
    try:
        async with aiohttp.ClientSession(f"http://{address}", raise_for_status=True) as session:

            async def send(source: str, line: bytes) -> None:
                pairs = zip(_FIELDS, line.decode().split()[4:], strict=False)
                if fields := ",".join(f"{name}={value}" for name, value in pairs):
                    await session.post("/write", data=f"lab,mote={source} {fields}")

            await asyncio.sleep(5)
            yield send, [server.pid], _no_counters
    finally:
        server.terminate()
        await server.wait()


_SYSTEMS = {"anyk": anyk, "nats": nats, "victoria": victoria}


async def measure(system: str, data: Path, seconds: float, folder: Path) -> dict[str, float]:
    async with _SYSTEMS[system](data, folder) as (send, pids, counters):
        servers = list(map(psutil.Process, pids))

        def kernel() -> Counter[str]:
            loopback = psutil.net_io_counters(pernic=True)["lo"]
            written = sum(each.io_counters().write_bytes for each in servers) // len(servers)
            return Counter(ip=loopback.bytes_sent, packets=loopback.packets_sent, written=written)

        start, count, before = time.monotonic(), 0, Counter[str]()
        for offset_s, source, line in intel_readings(data, _WARM_UP_S + seconds):
            if offset_s >= _WARM_UP_S and not count:
                before = Counter(await counters()) + kernel()
            await asyncio.sleep(start + offset_s - time.monotonic())
            await send(source, line)
            count += offset_s >= _WARM_UP_S
        spent = kernel() + Counter(await counters()) - before
        resident = max(each.memory_info().rss for each in servers)
    days = seconds / 86_400
    busiest = max((size for name, size in spent.items() if name.startswith("link")), default=0)
    return {
        "ip": spent["ip"] / count,
        "packets": spent["packets"] / count,
        "bytes": spent["bytes_sent"] / count,
        "frames": spent["frames_sent"] / count,
        "link": busiest / days / 1e6,
        "written": spent["written"] / days / 1e6,
        "resident": resident / 1e6,
    }


def side_by_side(data: Path, minutes: float) -> dict[str, dict[str, float]]:
    """By system: counts for a reading, MB a day, and MB resident."""
    command = ["unshare", "--net", sys.executable, "-m", "bench.paced_daemons", data, str(minutes)]
    runs = {name: subprocess.Popen([*command, name], stdout=subprocess.PIPE) for name in _SYSTEMS}
    outputs = {name: run.communicate()[0] for name, run in runs.items()}
    if any(run.returncode for run in runs.values()):
        sys.exit("a system failed; see above")
    return {name: json.loads(output) for name, output in outputs.items()}


def main() -> None:
    """One system, inside its namespace."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("minutes", type=float)
    parser.add_argument("system", choices=_SYSTEMS)
    args = parser.parse_args()
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with tempfile.TemporaryDirectory(prefix="anyk-bench-") as scratch:
        work = measure(args.system, args.data, args.minutes * 60, Path(scratch))
        print(json.dumps(asyncio.run(work)))


if __name__ == "__main__":
    main()
