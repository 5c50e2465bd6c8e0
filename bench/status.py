"""What `status` costs on daemons that hold few generations, and a hundred times as many."""

import argparse
import asyncio
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

from anyk.client.mesh_folder import MeshFolder
from anyk.client.status import describe_all, mesh_status
from anyk.client.upload import spread_all
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from anyk.common.wire.requests import Append, Description, Seal, Stored
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from bench.harness import print_table

_REPEATS = 31


async def fill(mesh: MeshFolder, source: str, start: int, stop: int) -> None:
    """One reading in each packet."""
    with closing(mesh.client(source)) as client:
        for number in range(start, stop):
            await client.call(Append(1, number, Samples([b"%d 21.5" % number])), Stored)
            await client.call(Seal(), Description)
            if number % 32 == 0:
                await spread_all(mesh, source)
    await spread_all(mesh, source)


async def measure(mesh: MeshFolder, start: int, stop: int) -> list[float]:
    await asyncio.gather(*(fill(mesh, source, start, stop) for source in mesh.sources))
    times_s = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        status = await mesh_status(mesh)
        times_s.append(time.perf_counter() - began)
        assert status["can_lose"]["readings"] == len(mesh.members) - status["any"]
    answers = (await describe_all(mesh)).values()
    return [
        max(each.newest_generation for each in answers),
        1000 * statistics.median(times_s),
        sum(len(encode(each)) for each in answers),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=30, help="The smaller number.")
    few = parser.parse_args().generations
    with tempfile.TemporaryDirectory() as scratch:
        mesh = provision(Path(scratch, "mesh"), draw_up(grid(3, 2), any=2))
        try:
            asyncio.run(local.up(mesh, mesh.members))
            small, large = (asyncio.run(measure(mesh, *at)) for at in ((0, few), (few, 100 * few)))
        finally:
            local.kill(mesh, mesh.members)
    columns = zip(("Generations", "Median time, ms", "Bytes of answers"), small, large, strict=True)
    rows = [[name, f"{a:,.0f}", f"{b:,.0f}", f"{b / a:.2f}"] for name, a, b in columns]
    print_table(["", "Few", "Many", "Ratio"], rows)


if __name__ == "__main__":
    main()
