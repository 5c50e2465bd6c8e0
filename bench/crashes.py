"""Kills daemons with SIGKILL at random moments under load, and accounts for every reading."""

import argparse
import asyncio
import tempfile
from collections import Counter
from contextlib import closing
from itertools import count
from pathlib import Path
from random import Random

from anyk.client.mesh_folder import MeshFolder
from anyk.client.upload import spread_all
from anyk.collector.collect import Origin, collect_once
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError
from anyk.common.wire.requests import Append, Stored
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from bench.harness import print_table


async def crash_under_load(mesh: MeshFolder, rounds: int, rng: Random) -> Counter:
    """Returns what was acknowledged, once all of that is spread."""
    acknowledged, is_over = Counter(), False

    async def feed(source: str) -> None:
        with closing(mesh.client(source)) as client:
            for offset in count(0, 20):
                lines = [
                    b"%d %s" % (offset + at, rng.randbytes(20).hex().encode()) for at in range(20)
                ]
                await client.call(Append(1, offset, Samples(lines)), Stored, patience_s=120)
                acknowledged.update((source, line) for line in lines)
                if is_over:
                    return
                await asyncio.sleep(0.02)

    await local.up(mesh, mesh.members)
    async with asyncio.TaskGroup() as feeding:
        for source in mesh.sources:
            feeding.create_task(feed(source))
        for _ in range(rounds):
            await asyncio.sleep(rng.uniform(0.1, 1))
            victims = rng.sample(list(mesh.members), rng.choice([1, 1, 2, len(mesh.members)]))
            local.kill(mesh, victims)
            await asyncio.to_thread(local.launch, mesh, victims)
        is_over = True
    await asyncio.gather(*(spread_all(mesh, source) for source in mesh.sources))
    return acknowledged


async def recovered_from(mesh: MeshFolder, nodes: list[str]) -> Counter:
    found = []
    await collect_once(mesh, Origin(disks=list(map(mesh.data_dir, nodes))), found.extend)
    return Counter((each.source, each.data) for each in found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--scheme", default="dec")
    flags, rng = parser.parse_args(), Random(1)
    # Five sources on two nodes of three rows each leave a spare row, so chance plays no part.
    blueprint = draw_up(grid(3, 2), scheme=flags.scheme, any=2, source_count=5, epoch_s=0.3)
    with tempfile.TemporaryDirectory() as scratch:
        mesh = provision(Path(scratch, "mesh"), blueprint)
        try:
            due = asyncio.run(crash_under_load(mesh, flags.rounds, rng))
        finally:
            local.kill(mesh, mesh.members)
        rows = []
        for nodes in (["1", "2"], ["3", "4"], ["5", "6"]):
            found = asyncio.run(recovered_from(mesh, nodes))
            counts = due.total(), (due - found).total(), (found - due).total()
            rows.append([" and ".join(nodes), *(f"{each:,}" for each in counts)])
    print_table(("Disks", "Acknowledged", "Lost", "Wrong"), rows)
    if any(row[2:] != ["0", "0"] for row in rows):
        raise AnykError("a promise is broken")


if __name__ == "__main__":
    main()
