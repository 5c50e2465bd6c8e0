"""anyk revoke"""

import asyncio

import click

from anyk.cli.main import Exit
from anyk.cli.options import mesh_argument, nodes_argument
from anyk.cli.terminal import progress, say
from anyk.client.mesh_folder import SENDER_KEY_FILE, MeshFolder
from anyk.common.words import count, some
from anyk.deploy.revocation import announce, replace_sender_key, revoke_node


@click.command(epilog="Example: anyk revoke mesh shed")
@mesh_argument
@nodes_argument
@click.option("--sender", is_flag=True, help=f"Revoke {SENDER_KEY_FILE}, and make a new one.")
def revoke(mesh: MeshFolder, nodes: tuple[str, ...], sender: bool) -> Exit:
    """Shut stolen nodes out of a running mesh. What they spread before stays.

    With no ID, it repeats all revocations so far. Exits with 3 if some node has not confirmed them;
    that node hears of them from its neighbours when it is back.
    """
    for node in [mesh.member(each).id for each in dict.fromkeys(nodes)]:
        revoke_node(mesh, node)
        kept = " The mesh needs it, so add another, then remove it with --force." * (
            node in mesh.members
        )
        say(f"Revoked the key of node {node}.{kept}")
    if sender:
        replace_sender_key(mesh)
        say(f"Replaced {SENDER_KEY_FILE}; copy it to wherever you send from.")
    with progress("Telling the nodes"):
        unconfirmed = asyncio.run(announce(mesh))
    known = count(len(mesh.config.revoked), "revocation")
    say(f"Not confirmed by {some(unconfirmed)}." if unconfirmed else f"All nodes know of {known}.")
    return Exit.INCOMPLETE if unconfirmed else Exit.DONE
