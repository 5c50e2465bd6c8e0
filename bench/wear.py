"""Bytes that a node has its disk write, for each byte of readings that it takes in.

Six sources get 100-byte MQTT messages. The count is the kernel's, of the pages that each daemon
dirtied, so the file system's journal and the card's own erase blocks come on top.
"""

import asyncio
import random
import tempfile
import time
from contextlib import closing
from pathlib import Path

import aiomqtt
import psutil

from anyk.client.mesh_folder import MeshFolder
from anyk.common.config.schema import Subscription
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import SENSOR_TOPIC, provision
from anyk.deploy.targets import local
from bench.harness import print_table
from bench.mosquitto import Mosquitto

_SECONDS, _READING_BYTES = 120, 100
# Messages a second at each source, the epoch, and commit_every_s.
_CASES = [(1, 5, 1), (1, 60, 1), (1, 60, 30), (20, 60, 30)]


def written(mesh: MeshFolder) -> int:
    return sum(psutil.Process(mesh.pid(node)).io_counters().write_bytes for node in mesh.members)


async def measure(mesh: MeshFolder, broker: Mosquitto, rate: int) -> int:
    async with aiomqtt.Client(broker.host, broker.port) as client:
        before, started = written(mesh), time.monotonic()
        for index in range(rate * _SECONDS):
            for node in mesh.members:
                reading = b'{"n": %d, "celsius": %.2f}' % (index, random.gauss(20, 1))
                await client.publish(f"sensors/{node}", reading.ljust(_READING_BYTES), qos=1)
            await asyncio.sleep(started + (index + 1) / rate - time.monotonic())
        return written(mesh) - before


async def run_cases(scratch: Path) -> list[tuple[str, ...]]:
    async def run_case(rate: int, epoch_s: float, commit_s: float) -> tuple[str, ...]:
        folder = Path(tempfile.mkdtemp(dir=scratch))
        with closing(Mosquitto(folder)) as broker:
            mqtt = Subscription(
                broker=broker.address, topics=[SENSOR_TOPIC], commit_every_s=commit_s
            )
            mesh = provision(folder / "mesh", draw_up(grid(3, 2), epoch_s=epoch_s), mqtt=mqtt)
            try:
                await local.up(mesh, mesh.members)
                per_node = await measure(mesh, broker, rate) / len(mesh.members)
            finally:
                local.down(mesh, mesh.members)
        ratio, daily = per_node / (rate * _SECONDS * _READING_BYTES), per_node / _SECONDS * 86_400
        return str(rate), f"{epoch_s} s", f"{commit_s} s", f"{ratio:.1f}", f"{daily / 1e6:,.0f}"

    return await asyncio.gather(*(run_case(*case) for case in _CASES))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        rows = asyncio.run(run_cases(Path(scratch)))
    print_table(
        ("Messages a second", "Epoch", "commit_every_s", "Bytes for a byte", "MB a day"), rows
    )


if __name__ == "__main__":
    main()
