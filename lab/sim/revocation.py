"""Replaces a simulated mesh's keys, as `anyk revoke` does. The nodes' configs stay as they are."""

from random import Random

from anyk.common.keys import KEY_BYTES
from anyk.deploy.revocation.announcement import Announced, announce
from anyk.deploy.revocation.preparation import prepare
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.node.protocol.query.rights import Role


async def replace_keys(mesh: SimulatedMesh, roles: list[Role], rng: Random) -> Announced:
    """The simulator has no sender's key."""
    world, estate = mesh.world, await prepare(mesh, roles)
    if Role.COLLECTOR in roles:
        world.collector = world.collector.succeeded_by(rng.randbytes(KEY_BYTES))
        world.keys.revoke(world.keys.collector[0], world.collector.public_key)
    if estate:
        world.operator = world.operator.succeeded_by(rng.randbytes(KEY_BYTES))
        world.keys.revoke(world.keys.operator[0], world.operator.public_key)
        for digests in estate.digests:
            world.keys.endorse(digests)
        mesh.record(estate.parameters)
    return await announce(mesh, world.authority, list(mesh.members))
