"""anyk demo"""

import asyncio
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import click

from anyk.cli.terminal import progress, size
from anyk.client.mesh_folder import MeshFolder
from anyk.client.upload import send_all
from anyk.collector.collect import Origin, collect_once
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from anyk.lab.demo import draw_grid, generate_readings, spared_patch

_READINGS_PER_NODE = 2880


@click.command(epilog="Example: anyk demo --seed 7")
@click.option("--seed", type=int, help="Fixes the readings' values and which nodes die.")
def demo(seed: int | None) -> None:
    """Spread readings over 24 daemons, destroy 16, and get everything back."""
    started_at = time.monotonic()
    blueprint = draw_up(grid(6, 4))
    with tempfile.TemporaryDirectory(prefix="anyk-demo-") as scratch:
        mesh = provision(Path(scratch), blueprint)
        try:
            asyncio.run(_play(mesh, blueprint.topology, random.Random(seed)))
        finally:
            local.down(mesh, mesh.members)
    click.echo(f"Took {time.monotonic() - started_at:.1f} s. Next: anyk init --help")


async def _play(mesh: MeshFolder, topology: Topology, rng: random.Random) -> None:
    nodes, enough = list(mesh.members), mesh.config.mesh.any
    with progress("Linking") as update:
        await local.up(mesh, nodes, update)
    click.echo(f"1. Started {len(nodes)} daemons. Each knows only its neighbours.")
    _show(topology, nodes)

    readings = {node: generate_readings(node, _READINGS_PER_NODE, rng) for node in nodes}
    sent = Counter((node, line) for node, lines in readings.items() for line in lines)
    with progress("Spreading") as update:
        batches = {node: Samples(lines) for node, lines in readings.items()}
        await send_all(mesh, batches, wait=True, on_progress=update)
    click.echo(
        f"2. Fed them {sent.total():,} generated readings "
        f"({size(sum(len(line) for _, line in sent.elements()))}), such as:\n"
        f"   {readings[nodes[0]][-1].decode()}\n"
        f"   Each packet was cut into {enough} slices, and each node now holds one random "
        "combination of them.\n"
    )

    survivors = spared_patch(topology, enough, rng)
    local.destroy(mesh, [node for node in nodes if node not in survivors])
    click.echo(f"3. Killed {len(nodes) - enough} of them with SIGKILL, and wiped their disks.")
    _show(topology, survivors)

    found: Counter[tuple[str, bytes]] = Counter()
    report = await collect_once(
        mesh,
        Origin(via=survivors[:1]),
        lambda batch: found.update((reading.source, reading.data) for reading in batch),
    )
    click.echo(
        f"4. Attached a collector to node {survivors[0]}; it read {len(report.nodes_read)} nodes."
    )
    if found != sent:
        missing, wrong = (sent - found).total(), (found - sent).total()
        raise AnykError(f"{missing:,} readings are missing and {wrong:,} are wrong")
    click.echo(f"   All {found.total():,} readings came back, byte for byte.\n")


def _show(topology: Topology, alive: list[str]) -> None:
    click.echo("\n" + "".join(f"   {line}".rstrip() + "\n" for line in draw_grid(topology, alive)))
