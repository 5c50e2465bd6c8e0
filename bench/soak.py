"""Twelve daemons take readings from Mosquitto under faults, and compact them every minute.

It fails unless their memory, descriptors and write-ahead logs stay flat, and the disks of M nodes
hold every reading. Daemons gain memory in their first ten minutes, so shorter runs say little.
"""

import argparse
import asyncio
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import count, pairwise
from pathlib import Path
from random import Random
from statistics import fmean, median
from typing import NamedTuple

import aiomqtt
import psutil

from anyk.client.mesh_folder import MeshFolder
from anyk.client.status import describe_all
from anyk.collector.collect import Origin, collect_once
from anyk.common.config.schema import Subscription
from anyk.common.data.packets import Reading
from anyk.common.storage.database import FILE_NAME
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import SENSOR_TOPIC, provision
from anyk.deploy.targets import local
from bench.harness import hardware, print_table
from bench.mosquitto import Mosquitto

# The rest stay up, so that what they leak can add up.
_CHURNING = ["2", "7", "9", "12"]
_READING_EVERY_S, _LOOK_EVERY_S, _PARTITION_EVERY_S, _SETTLING_S = 10, 5, 420, 300
_ROWS = 8
_MEAN_GAIN_MB, _LARGEST_GAIN_MB = 1.0, 2.0
# A log is checkpointed at 2 MiB of pages. Frame headers and the last commit come on top.
_LARGEST_LOG_MB = 2.5
_HEADER = "Minute", "Mean MB", "Largest MB", "With numpy", "Descriptors", "Largest log, MB", "CPU"

# A source, and a reading's payload.
Published = set[tuple[str, bytes]]


class Usage(NamedTuple):
    """One look at a daemon."""

    resident_mb: float
    descriptors: int
    log_mb: float
    cpu_s: float
    # A daemon imports it once, when it first has rows to rebuild.
    has_numpy: bool

    @classmethod
    def of(cls, daemon: psutil.Process, data_dir: Path) -> "Usage":
        return cls(
            daemon.memory_info().rss / 1e6,
            daemon.num_fds(),
            (data_dir / f"{FILE_NAME}-wal").stat().st_size / 1e6,
            sum(daemon.cpu_times()[:2]),
            "/numpy/" in Path(f"/proc/{daemon.pid}/maps").read_text(),
        )


def memory_gains_mb(looks: Sequence[Sequence[Usage]]) -> list[float]:
    """What each daemon gained in the second half, apart from the step of importing numpy."""
    return [
        sum(b.resident_mb - a.resident_mb for a, b in pairwise(own) if a.has_numpy == b.has_numpy)
        for own in zip(*looks[len(looks) // 2 :], strict=True)
    ]


def growths(looks: Sequence[Sequence[Usage]]) -> Iterator[str]:
    """What is not flat. Each look has one usage for each daemon."""
    gains, quarter = memory_gains_mb(looks), len(looks) // 4
    if fmean(gains) > _MEAN_GAIN_MB or max(gains) > _LARGEST_GAIN_MB:
        yield "memory grows"
    # Medians, since a connection comes and goes with each neighbour and client.
    counts = ([each.descriptors for each in own] for own in zip(*looks, strict=True))
    if any(median(own[-quarter:]) > median(own[:quarter]) + 1 for own in counts):
        yield "descriptors grow"
    if any(each.log_mb > _LARGEST_LOG_MB for look in looks for each in look):
        yield "a write-ahead log grows"


def discrepancies(published: Published, readings: Sequence[Reading]) -> Iterator[str]:
    found = Counter((each.source, each.data) for each in readings)
    if missing := published - found.keys():
        yield f"{len(missing)} readings are missing"
    if wrong := found.keys() - published:
        yield f"{len(wrong)} readings are wrong"
    # A node that is killed between its sync and its acknowledgement is sent the message again.
    if twice := [key for key, times in found.items() if times > 1 and key[0] not in _CHURNING]:
        yield f"{len(twice)} readings came twice"


def _scenario(seconds: float) -> str:
    faults = [
        f'do = "loss", rate = "10%", for = {seconds}',
        f'do = "churn", nodes = {_CHURNING}, up = "10m", down = "30s", for = {seconds}',
        *(
            f'do = "partition", count = {1 + number % 6}, at = {at_s}, for = "60s"'
            for number, at_s in enumerate(range(60, int(seconds) - 60, _PARTITION_EVERY_S))
        ),
    ]
    return (
        f"duration = {seconds}\nreport_every = {seconds}\nworkload = {{ readings = 0 }}\n"
        f"fault = [{', '.join(f'{{ {fault} }}' for fault in faults)}]\n"
    )


async def _publish(broker: Mosquitto, sources: Sequence[str], seconds: float) -> Published:
    """Returns what the broker acknowledged."""
    rng, published, began_at = Random(1), Published(), time.monotonic()
    step_s = _READING_EVERY_S / len(sources)
    async with aiomqtt.Client(broker.host, broker.port) as client:
        for number in range(int(seconds / step_s)):
            await asyncio.sleep(began_at + number * step_s - time.monotonic())
            source = sources[number % len(sources)]
            payload = b'{"n": %d, "celsius": %.2f}' % (number, rng.gauss(21, 0.5))
            await client.publish(f"sensors/{source}/air", payload, qos=1, timeout=60)
            published.add((source, payload))
    return published


async def _watch(mesh: MeshFolder, seconds: float) -> tuple[list[list[Usage]], list[list[str]]]:
    """Returns the looks at the daemons that stay up, and the rows of the table."""
    steady = [node for node in mesh.members if node not in _CHURNING]
    daemons = [(psutil.Process(mesh.pid(node)), mesh.data_dir(node)) for node in steady]
    looks, rows, began_at = [[Usage.of(*each) for each in daemons]], [], time.monotonic()
    print(*_HEADER, sep=" | ")
    for part in range(1, _ROWS + 1):
        first = len(looks) - 1
        while time.monotonic() < began_at + seconds * part / _ROWS:
            await asyncio.sleep(_LOOK_EVERY_S)
            looks.append([Usage.of(*each) for each in daemons])
        rows.append([f"{seconds * part / _ROWS / 60:g}", *_cells(looks[first:], seconds / _ROWS)])
        print(*rows[-1], sep=" | ", flush=True)
    return looks, rows


def _cells(looks: list[list[Usage]], seconds: float) -> list[str]:
    first, last = looks[0], looks[-1]
    cpu_s = fmean(b.cpu_s - a.cpu_s for a, b in zip(first, last, strict=True))
    return [
        f"{fmean(each.resident_mb for each in last):.1f}",
        f"{max(each.resident_mb for each in last):.1f}",
        str(sum(each.has_numpy for each in last)),
        f"{median(sum(each.descriptors for each in look) for look in looks):.0f}",
        f"{max(each.log_mb for look in looks for each in look):.2f}",
        f"{cpu_s / seconds:.2%}",
    ]


async def _settle(mesh: MeshFolder, published: Published) -> int:
    """Waits until all is spread. Returns how many segments the daemons that stayed up made."""
    expected = Counter(source for source, _ in published)
    for waited_s in count(0, _LOOK_EVERY_S):
        states = await describe_all(mesh)
        spread = Counter({n: s.source.first_pending_reading for n, s in states.items() if s.source})
        is_busy = any(s.packets_lacking or s.source.readings_pending for s in states.values())
        if (spread >= expected and not is_busy) or waited_s >= _SETTLING_S:
            break
        await asyncio.sleep(_LOOK_EVERY_S)
    return sum(s.counters.get("segments_made", 0) for n, s in states.items() if n not in _CHURNING)


async def _soak(mesh: MeshFolder, broker: Mosquitto, seconds: float) -> list[str]:
    """Returns what is wrong."""
    await local.up(mesh, mesh.members)
    # A node is unhealthy until it has subscribed, and would miss what is published before.
    for _ in range(_SETTLING_S):
        if not any(each.problems for each in (await describe_all(mesh)).values()):
            break
        await asyncio.sleep(1)
    else:
        return ["the daemons never became healthy"]
    scenario = mesh.path / "soak.toml"
    scenario.write_text(_scenario(seconds))
    command = [sys.executable, "-P", "-m", "anyk", "fault", str(mesh.path), str(scenario)]
    faults = await asyncio.create_subprocess_exec(
        *command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    try:
        published, (looks, rows), (_, fault_log) = await asyncio.gather(
            _publish(broker, list(mesh.members), seconds),
            _watch(mesh, seconds),
            faults.communicate(),
        )
    finally:
        if faults.returncode is None:
            faults.kill()
    segments = await _settle(mesh, published)
    local.down(mesh, mesh.members)
    readings: list[Reading] = []
    # Those that were killed most are the likeliest to lack something.
    disks = [mesh.data_dir(node) for node in _CHURNING[: mesh.config.mesh.any]]
    await collect_once(mesh, Origin(disks=disks), readings.extend)

    gains = memory_gains_mb(looks)
    print(f"\n{hardware()}\n")
    print_table(_HEADER, rows)
    print(
        f"The {len(gains)} daemons that stayed up made {segments:,} segments. In the second half "
        f"they gained {fmean(gains):.2f} MB on average, and none more than {max(gains):.2f} MB.\n"
        f"Of {len(published):,} readings, {len(disks)} disks gave {len(readings):,}."
    )
    problems = [*growths(looks), *discrepancies(published, readings)]
    if faults.returncode:
        problems.append(f"the faults failed: {fault_log.decode().splitlines()[-1]}")
    return problems if segments else [*problems, "nothing was compacted"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=120)
    parser.add_argument("--scheme")
    flags = parser.parse_args()
    if flags.minutes < 2:
        parser.error("--minutes must be at least 2, so that something is compacted")
    with tempfile.TemporaryDirectory() as scratch, closing(Mosquitto(Path(scratch))) as broker:
        mesh = provision(
            Path(scratch, "mesh"),
            draw_up(grid(4, 3), scheme=flags.scheme, compact_after_s=60),
            allow_faults=True,
            mqtt=Subscription(broker=broker.address, topics=[SENSOR_TOPIC]),
        )
        try:
            problems = asyncio.run(_soak(mesh, broker, 60 * flags.minutes))
        finally:
            local.kill(mesh, mesh.members)
    sys.exit("; ".join(problems) or None)


if __name__ == "__main__":
    main()
