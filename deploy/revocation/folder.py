"""Revokes keys in a mesh folder. `announce` then tells the nodes.

A replacement writes the key file, then mesh.toml, then the nodes' folders, and only then is any
node told. So wherever it is interrupted, no key that a node knows is lost, and the folder works.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from anyk.client.mesh_folder import MESH_FILE, MeshFolder
from anyk.common.atomic_write import sync_folder
from anyk.common.config.schema import read_identity, read_toml
from anyk.common.errors import InputError
from anyk.common.keys import Identity
from anyk.deploy.membership import remove_node
from anyk.deploy.provision.folder import editing, write_key, write_rulings
from anyk.deploy.reconfiguration import amended_settings
from anyk.deploy.revocation.preparation import Estate, check_room, digests_of_files, prepare
from anyk.deploy.targets import local
from anyk.node.protocol.query.rights import Role


def revoke_node(mesh: MeshFolder, node: str) -> None:
    """It is also retired, unless the mesh cannot do with one node less."""
    key = bytes.fromhex(mesh.member(node).key)
    # Reading the key fails if it is missing, and only that key can sign the announcement.
    _ = mesh.authority
    with local.turn(mesh):
        mesh.reload()
        check_room(mesh, 1)
        mesh.keys.revoke(key, b"")
        _record(mesh)
    local.down(mesh, [node])
    with suppress(InputError):
        remove_node(mesh, node)


def replace_keys(mesh: MeshFolder, roles: list[Role]) -> Estate | None:
    """Returns what the old operator's key leaves, if that is among them."""
    _ = mesh.authority, mesh.operator
    with local.turn(mesh):
        mesh.reload()
        estate = asyncio.run(prepare(mesh, roles))
        successors = {role: _successor(mesh, role) for role in roles}
        for role, identity in successors.items():
            write_key(path := mesh.path / f"{role}.key", identity)
            sync_folder(path.resolve().parent)
        for digests in estate.digests if estate else ():
            mesh.keys.endorse(digests)
        for role, identity in successors.items():
            mesh.keys.revoke(_line(mesh, role)[0], identity.public_key)
        _record(mesh, estate)
    return estate


def endorse_files(mesh: MeshFolder, names: Sequence[str]) -> None:
    _ = mesh.authority, mesh.operator
    with local.turn(mesh):
        mesh.reload()
        for digests in asyncio.run(digests_of_files(mesh, list(names))):
            mesh.keys.endorse(digests)
        _record(mesh)


def update_nodes(mesh: MeshFolder) -> list[str]:
    """Gives each node's folder the keys in force and all revocations, for a card that is blank.

    Returns what kept it from some.
    """
    rulings, keys, troubles = mesh.keys.signed_by(mesh.authority), _keys_in_force(mesh), []
    with local.turn(mesh):
        for node in mesh.members:
            if (file := mesh.config_file(node)).exists() and not mesh.is_revoked(node):
                try:
                    write_rulings(file.parent, rulings)
                    if not keys.items() <= read_toml(file).items():
                        with editing(file) as content:
                            content |= keys
                except InputError as error:
                    troubles.append(str(error))
    return troubles


def _line(mesh: MeshFolder, role: Role) -> list[bytes]:
    return mesh.keys.line_of(bytes.fromhex(getattr(mesh.config, f"{role}_key")))


def _keys_in_force(mesh: MeshFolder) -> dict[str, str]:
    return {f"{role}_key": _line(mesh, role)[0].hex() for role in Role}


def _successor(mesh: MeshFolder, role: Role) -> Identity:
    new = Identity.generate()
    # Nothing is encrypted to the sender, and format 1 reads only a file with one key.
    if role is Role.SENDER:
        return new
    name = f"{role}.key"
    mesh.key_in_force(name, _line(mesh, role))
    # All of the file, even a key that is not in force: another copy of the folder may have used it.
    return read_identity(mesh.path / name).succeeded_by(new.seed)


def _record(mesh: MeshFolder, estate: Estate | None = None) -> None:
    """Writes all that `mesh.keys` knows to mesh.toml, in one step."""
    keys = mesh.keys
    with editing(mesh.path / MESH_FILE) as content:
        content |= _keys_in_force(mesh)
        content["revoked"] = {key.hex(): each.hex() for key, each in keys.successors.items()}
        if keys.endorsed:
            content["endorsed"] = [each.hex() for each in keys.endorsed.values()]
        if estate:
            content["mesh"] |= amended_settings(estate.parameters)
    sync_folder((mesh.path / MESH_FILE).resolve().parent)
    mesh.reload()
