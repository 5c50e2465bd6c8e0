"""anyk revoke"""

import asyncio
import shlex
from collections.abc import Iterator

import click

from anyk.cli.main import Exit
from anyk.cli.options import mesh_argument, nodes_argument
from anyk.cli.terminal import progress, say
from anyk.client.mesh_folder import MESH_FILE, MeshFolder
from anyk.common.words import count, named, some
from anyk.deploy.membership import next_step
from anyk.deploy.revocation.announcement import announce
from anyk.deploy.revocation.folder import endorse_files, replace_keys, revoke_node, update_nodes
from anyk.deploy.revocation.preparation import Estate
from anyk.node.protocol.query.rights import Role

_REPLACED = {
    Role.SENDER: "Replaced sender.key; copy it to wherever you send from.",
    Role.COLLECTOR: (
        "Replaced collector.key; copy it to wherever you collect. It also reads all that the old "
        "one did."
    ),
    Role.OPERATOR: f"Replaced operator.key; copy it and {MESH_FILE} to wherever you operate from.",
}


@click.command(epilog="Example: anyk revoke mesh shed")
@mesh_argument
@nodes_argument
@click.option("--sender", is_flag=True, help="Revoke sender.key, and make a new one.")
@click.option("--collector", is_flag=True, help="The same for collector.key.")
@click.option("--operator", is_flag=True, help="The same for operator.key.")
@click.option(
    "--endorse",
    multiple=True,
    metavar="NAME",
    help="Keep this file of a revoked operator, which was out of reach at the time.",
)
def revoke(
    mesh: MeshFolder, nodes: tuple[str, ...], endorse: tuple[str, ...], **flags: bool
) -> Exit:
    """Shut stolen nodes out of a running mesh, or replace stolen keys. What is stored stays.

    With no ID or option, it repeats all revocations so far. Exits with 3 if some node has not
    confirmed them; that node hears of them from its neighbours when it is back.
    """
    roles = [role for role in Role if flags[role]]
    for node in [mesh.member(each).id for each in dict.fromkeys(nodes)]:
        revoke_node(mesh, node)
        kept = " The mesh needs it, so add another, then remove it with --force." * (
            node in mesh.members
        )
        say(f"Revoked the key of node {node}.{kept}")
    if endorse:
        endorse_files(mesh, endorse)
        say(f"Endorsed {some(list(map(repr, endorse)))}.")
    if roles:
        with progress("Asking the nodes"):
            estate = replace_keys(mesh, roles)
        for line in *map(_REPLACED.__getitem__, roles), *_about(estate):
            say(line)
    if nodes or roles or endorse:
        folder = shlex.quote(str(mesh.path))
        say(f"Any backup of the keys is now out of date. Make a new one: anyk backup {folder} FILE")
    status = _tell_nodes(mesh)
    if roles and mesh.config.runs_on != "local":
        say(f"A blank card starts with the old keys until you deploy again. {next_step(mesh)}")
    return status


def _about(estate: Estate | None) -> Iterator[str]:
    if estate:
        yield (
            f"Of what the old key signed, {count(estate.files, 'file')} and "
            f"{count(estate.write_offs, 'write-off')} stay valid; check them with `anyk ls` and "
            f"`anyk status`. The nodes take the parameters in {MESH_FILE}."
        )
    if estate and estate.false_write_offs:
        dropped = count(estate.false_write_offs, "write-off")
        yield f"Dropped {dropped} of packets that no node in reach knows to have been sealed."


def _tell_nodes(mesh: MeshFolder) -> Exit:
    members = [node for node in mesh.members if not mesh.is_revoked(node)]
    with progress("Telling the nodes"):
        troubles = update_nodes(mesh)
        result = asyncio.run(announce(mesh, mesh.authority, members))
    for trouble in *troubles, *result.refusals[:3]:
        say(f"Incomplete: {trouble}.")
    if not result.unconfirmed:
        say(f"All nodes know of {count(len(mesh.config.revoked), 'revocation')}.")
        return Exit.INCOMPLETE if troubles else Exit.DONE
    say(f"Not confirmed by {some(result.unconfirmed)}.")
    sources = [node for node in result.unconfirmed if mesh.members[node].source]
    if mesh.keys.collector[1:] and sources:
        say(
            "A source keeps encrypting to the old collector.key until it hears, so that key may "
            f"read what is sent to {named('node', sources)} until then."
        )
    if mesh.keys.operator[1:]:
        say(
            "A node obeys the old operator.key until it hears. If a file is on those nodes alone, "
            "`anyk ls` names it when they are back, for you to --endorse."
        )
    return Exit.INCOMPLETE
