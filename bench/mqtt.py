"""QoS 1 messages a second into a node, beside a bare aiomqtt subscriber that stores nothing.

Each drains the same backlog from its own session at one Mosquitto, with the same window.
"""

import asyncio
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from anyk.client.mesh_folder import MeshFolder
from anyk.common.config.schema import Subscription
from anyk.common.wire.requests import Describe, Description
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from bench.harness import hardware, print_table
from bench.mosquitto import Mosquitto

_MESSAGES, _ROUNDS = 30_000, 3


async def bare_rate(broker: Mosquitto, count: int) -> float:
    properties = Properties(PacketTypes.CONNECT)
    properties.SessionExpiryInterval, properties.ReceiveMaximum = 3600, 500
    options = {
        "protocol": aiomqtt.ProtocolVersion.V5,
        "clean_start": False,
        "properties": properties,
    }
    async with aiomqtt.Client(broker.host, broker.port, identifier="bare", **options) as client:
        started = time.perf_counter()
        if not count:
            await client.subscribe("sensors/#", qos=1)
        for _ in range(count):
            await anext(client.messages)
        return count / (time.perf_counter() - started)


async def node_rate(mesh: MeshFolder, total: int) -> float:
    """Readings acknowledged a second, from the first poll after its start until it has them all."""
    local.launch(mesh, ["1"])
    looks = []
    with closing(mesh.client("1")) as client:
        while True:
            state = await client.call(Describe(), Description)
            looks.append((time.perf_counter(), state.source.readings_acknowledged))
            if looks[-1][1] >= total and not state.problems:
                break
            await asyncio.sleep(0.05)
    local.down(mesh, ["1"])
    (began, before), (ended, after) = looks[0], looks[-1]
    return (after - before) / (ended - began or 1)


async def measure(broker: Mosquitto, mesh: MeshFolder) -> list[tuple[float, float]]:
    await bare_rate(broker, 0)
    await node_rate(mesh, 0)
    rates = []
    for number in range(1, _ROUNDS + 1):
        lines = b"\n".join(
            b'{"n": %d, "celsius": 21.5, "humidity": 40.1}' % n for n in range(_MESSAGES)
        )
        broker.publish("sensors/1/air", lines, as_lines=True)
        rates.append(
            (await node_rate(mesh, number * _MESSAGES), await bare_rate(broker, _MESSAGES))
        )
    return rates


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, closing(Mosquitto(Path(scratch))) as broker:
        subscription = Subscription(broker=broker.address, topics=["sensors/#"])
        mesh = provision(Path(scratch) / "mesh", draw_up(grid(1, 1)), mqtt=subscription)
        try:
            rates = asyncio.run(measure(broker, mesh))
        finally:
            local.down(mesh, ["1"])
    ours, bare = map(statistics.median, zip(*rates, strict=True))
    print(hardware(), end="\n\n")
    print_table(
        ("anyk, a second", "Bare aiomqtt", "Ratio"),
        [(f"{ours:,.0f}", f"{bare:,.0f}", f"{ours / bare:.2f}")],
    )


if __name__ == "__main__":
    main()
