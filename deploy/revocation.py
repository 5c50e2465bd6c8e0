"""Revokes keys, in the mesh folder and in the running mesh."""

import asyncio
from contextlib import closing, suppress

from anyk.client.mesh_folder import MESH_FILE, SENDER_KEY_FILE, MeshFolder
from anyk.client.status import Watch
from anyk.common import limits
from anyk.common.errors import AnykError, InputError
from anyk.common.keys import Revocation
from anyk.common.wire.requests import Done, Revoke
from anyk.deploy.membership import remove_node
from anyk.deploy.provision.folder import editing, new_key
from anyk.deploy.targets import local

_TOLD_DIRECTLY = 64
_PATIENCE_S, _SPREADING_S = 5.0, 10.0


def revoke_node(mesh: MeshFolder, node: str) -> None:
    """It is also retired, unless the mesh cannot do with one node less."""
    key = mesh.member(node).key
    _check_can_revoke(mesh)
    _note(mesh, key, "")
    local.down(mesh, [node])
    with suppress(InputError):
        remove_node(mesh, node)


def replace_sender_key(mesh: MeshFolder) -> None:
    _check_can_revoke(mesh)
    _note(mesh, mesh.config.sender_key, new_key(mesh.path / SENDER_KEY_FILE).public_key.hex())


async def announce(mesh: MeshFolder) -> list[str]:
    """Tells some nodes of all revocations so far. Returns those that have not confirmed them."""
    authority, revoked = mesh.authority, mesh.config.revoked
    order = Revoke(
        [Revocation.issue(authority, *map(bytes.fromhex, pair)) for pair in revoked.items()]
    )
    members = [node for node in mesh.members if not mesh.is_revoked(node)]
    waiting = [node for node in members if mesh.may_be_up(node)]
    unconfirmed, loop = set(members), asyncio.get_running_loop()

    async def tell(node: str) -> None:
        with closing(mesh.client(node)) as client, suppress(AnykError):
            await client.call(order, Done, patience_s=_PATIENCE_S)

    deadline = loop.time() + _SPREADING_S
    with closing(Watch(mesh)) as watch:
        while waiting:
            await asyncio.gather(*map(tell, waiting[:_TOLD_DIRECTLY]))
            answers = await watch.describe(waiting)
            unconfirmed -= {node for node, it in answers.items() if it.revocations >= len(revoked)}
            waiting = [node for node in answers if node in unconfirmed and loop.time() < deadline]
    return [node for node in members if node in unconfirmed]


def _check_can_revoke(mesh: MeshFolder) -> None:
    # Reading the key fails if it is missing, and only that key can sign the announcement.
    _ = mesh.authority
    if len(mesh.config.revoked) >= limits.REVOCATIONS:
        raise InputError(f"a mesh has at most {limits.REVOCATIONS:,} revocations; make a new one")


def _note(mesh: MeshFolder, key: str, successor: str) -> None:
    with local.turn(mesh), editing(mesh.path / MESH_FILE) as content:
        content.setdefault("revoked", {})[key] = successor
        if successor:
            content["sender_key"] = successor
    mesh.reload()
