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
from anyk.client.status import survey_margin
from anyk.client.upload import send_all
from anyk.collector.collect import Origin, collect_once
from anyk.collector.files.margins import healing_as_json
from anyk.common.config.settings import Tuning
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from anyk.lab.demo import draw_grid, generate_readings, spared_patch

_READINGS_PER_NODE = 2880
# An hour by default.
_REPAIR_AFTER_S = 5.0
_HEALING_S, _POLL_S = 120.0, 0.5


@click.command(epilog="Example: anyk demo --seed 7")
@click.option("--seed", type=int, help="Fixes the readings' values and which nodes die.")
def demo(seed: int | None) -> None:
    """Spread readings over 24 daemons, destroy all but 3 in two blows, and get everything back."""
    started_at = time.monotonic()
    blueprint = draw_up(grid(6, 4), repair_after_s=_REPAIR_AFTER_S)
    with tempfile.TemporaryDirectory(prefix="anyk-demo-") as scratch:
        mesh = provision(
            Path(scratch), blueprint, tuning=Tuning(hello_s=1, dead_after_s=5, probe_s=3)
        )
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

    await _collect(mesh, survivors[0], sent, 4)

    enough = await _await_healing(mesh)
    click.echo(
        f"5. Left alone, the survivors decoded it all and stored more combinations.\n"
        f"   Any {enough} of the {len(survivors)} now suffice.\n"
    )
    # A patch grows from its first node, so its beginning is connected too.
    local.destroy(mesh, survivors[enough:])
    click.echo(f"6. Destroyed {len(survivors) - enough} more.")
    _show(topology, survivors[:enough])
    await _collect(mesh, survivors[0], sent, 7)


async def _await_healing(mesh: MeshFolder) -> int:
    deadline = time.monotonic() + _HEALING_S
    with progress("Healing") as update:
        while time.monotonic() < deadline:
            answers, margin = await survey_margin(mesh)
            state = healing_as_json(mesh, answers, margin)
            if healing := state["healing"]:
                update(round(100 * healing["share_done"]), 100)
            elif (enough := state["any_now"]) and enough < mesh.config.mesh.any:
                return int(enough)
            await asyncio.sleep(_POLL_S)
    raise AnykError(f"the survivors did not heal within {_HEALING_S:g} s")


async def _collect(mesh: MeshFolder, via: str, sent: Counter[tuple[str, bytes]], step: int) -> None:
    found: Counter[tuple[str, bytes]] = Counter()
    report = await collect_once(
        mesh,
        Origin(via=[via]),
        lambda batch: found.update((reading.source, reading.data) for reading in batch),
    )
    click.echo(
        f"{step}. Attached a collector to node {via}; it read {len(report.nodes_read)} nodes."
    )
    if found != sent:
        missing, wrong = (sent - found).total(), (found - sent).total()
        raise AnykError(f"{missing:,} readings are missing and {wrong:,} are wrong")
    click.echo(f"   All {found.total():,} readings came back, byte for byte.\n")


def _show(topology: Topology, alive: list[str]) -> None:
    click.echo("\n" + "".join(f"   {line}".rstrip() + "\n" for line in draw_grid(topology, alive)))
