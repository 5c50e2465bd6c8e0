"""anyk status"""

import asyncio
from typing import Any

import click

from anyk.cli.main import printable
from anyk.cli.options import json_option, mesh_argument
from anyk.cli.terminal import count, show_json, show_table, size
from anyk.client.mesh_folder import MeshFolder
from anyk.client.status import mesh_status


@click.command(epilog="Example: anyk status mesh")
@mesh_argument
@json_option
def status(mesh: MeshFolder, as_json: bool) -> None:
    """Show which nodes are up, and which readings are still pending."""
    state = asyncio.run(mesh_status(mesh))
    if as_json:
        show_json(state)
        return
    rows = [("NODE", "STATE", "LINKS", "READINGS", "PENDING", "DISK", "")]
    rows += map(_row, state["nodes"])
    show_table(rows)
    click.echo(
        f"\n{state['up']} of {count(len(state['nodes']), 'node')} up, "
        f"{count(state['pending'], 'reading')} pending. Once spread, {state['guarantee']}."
    )
    margins = [_margin(kind, left) for kind, left in state["can_lose"].items() if left is not None]
    if margins and state["up"]:
        click.echo(" ".join(margins))


def _margin(kind: str, left: int) -> str:
    if left < 0:
        return f"Some {kind} may be out of reach until {count(-left, 'more node')} can be reached."
    return f"The {kind} can take the loss of {count(left, 'more node')}."


def _row(node: dict[str, Any]) -> tuple[str, str, str, str, str, str, str]:
    owed = node["packets_owed"]
    state = "up" if node["up"] else "silent" if node["pid"] else "down"
    state = "revoked" if node["revoked"] else state
    notes = [*node["faults"], *(node["problems"] or [node["obstacle"]])]
    notes.append(owed and f"keeps {count(owed, 'packet')} for absent nodes")
    notes.append(node["evicted_through"] and f"let go of generation {node['evicted_through']}")
    notes.append(node["gaps_through"] and f"lacks rows up to generation {node['gaps_through']}")
    return (
        node["id"],
        state,
        f"{len(node['linked'])}/{len(node['neighbors'])}",
        "-" if node["acknowledged"] is None else f"{node['acknowledged']:,}",
        "-" if node["pending"] is None else f"{node['pending']:,}",
        size(node["disk_bytes"]) if node["disk_bytes"] else "-",
        printable("; ".join(filter(None, notes))),
    )
