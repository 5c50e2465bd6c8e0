"""What a holder of a file stores, and what its replacement downloads (Dimakis 2008, §3.3)."""

from io import BytesIO
from random import Random

from anyk.client.files import Coding, get_file, put_file
from anyk.client.repair import repair_mesh
from anyk.collector.collect import Origin
from anyk.common.codes.regenerating.code import Code
from anyk.common.errors import AnykError
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.store import linked_world


def measure_repair(
    blueprint: Blueprint, seed: int, *, code: Code, size_bytes: int
) -> dict[str, float]:
    """Both as shares of the file, with all headers and coefficients."""
    world, rng = linked_world(blueprint, seed), Random(f"repair {seed}")
    mesh, content = SimulatedMesh(world), rng.randbytes(size_bytes)
    coding = Coding(code.n, code.k, code.d, code.name)
    put = mesh.run(put_file(mesh, BytesIO(content), "file", coding, rng=rng, clock=float))
    lost, *others = rng.sample(put.holders, code.n)
    machine = world.machines[lost]
    machine.wipe()
    machine.boot()
    world.await_links()
    mesh.run(repair_mesh(mesh, rng=rng))
    downloaded = world.total("repair_bytes_downloaded")

    # The newcomer must be as good as any other, so the file is read from it and k - 1 more.
    for node in others[code.k - 1 :]:
        world.machines[node].cut_power()
    mesh.run(get_file(mesh, "file", output := BytesIO(), Origin()))
    if output.getvalue() != content:
        raise AnykError("the file did not come back after its repair")
    return {"stored": machine.disk.used_bytes / size_bytes, "downloaded": downloaded / size_bytes}
