"""anyk status"""

import asyncio
from typing import Any

import click

from anyk.cli.main import printable
from anyk.cli.options import json_option, mesh_argument
from anyk.cli.terminal import show_json, show_table, size
from anyk.client.mesh_folder import MeshFolder
from anyk.client.status import mesh_status
from anyk.common.words import count, days_in_words, some

_CAUSES = {"too_large": "payload or topic too large", "inbox_full": "QoS 0 while it was full"}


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
    for kind, least in state["least_margin"].items() if state["up"] else ():
        if least["can_lose"] is not None or kind == "readings":
            click.echo(
                printable(
                    f"{_margin(kind, least['can_lose'])} {least['data']} {least['remedy']}".strip()
                )
            )
    if state["any_now"] and state["any_now"] < state["any"]:
        click.echo(f"Any {state['any_now']} of the nodes in reach now return every reading.")
    if healing := state["healing"]:
        percent = int(100 * healing["share_done"])
        click.echo(f"Healing, so that any {healing['any']} suffice: {percent}% done.")
    if (days := state["days_until_full"]) is not None:
        first = next(node["id"] for node in state["nodes"] if node["days_until_full"] == days)
        click.echo(printable(f"At the recent rate, node {first} is full in {days_in_words(days)}."))
    if lost := state["written_off"]:
        packets = sum(last - first + 1 for each in lost for first, last in each["packets"])
        sources = some(list(dict.fromkeys(each["source"] for each in lost)))
        click.echo(printable(f"Written off: {count(packets, 'packet')} from {sources}."))
    _show_suspects(state["suspects"])


def _show_suspects(suspects: list[dict[str, Any]]) -> None:
    for each in suspects:
        shares = "" if each["is_counted"] else ", and its shares are not counted"
        click.echo(printable(f"Node {each['id']} may be lying{shares}."))
        for sentence in each["evidence"]:
            click.echo(printable(f"  {sentence}"))
    if suspects:
        click.echo("An accuser may be the liar instead. `anyk revoke` shuts a node out.")


def _margin(kind: str, left: int | None) -> str:
    if left is None:
        return ""
    if left < 0:
        return f"Some {kind} may be out of reach: they are {count(-left, 'node')} short."
    return f"The {kind} can take the loss of {count(left, 'more node')}."


def _row(node: dict[str, Any]) -> tuple[str, str, str, str, str, str, str]:
    owed = node["packets_owed"]
    state = "up" if node["up"] else "silent" if node["pid"] else "down"
    state = "revoked" if node["revoked"] else state
    notes = [*node["faults"], *(node["problems"] or [node["obstacle"]])]
    notes.append(owed and f"keeps {count(owed, 'packet')} for absent nodes")
    notes.append(node["evicted_through"] and f"let go of generation {node['evicted_through']}")
    for cause, dropped in (node["mqtt_dropped"] or {}).items():
        notes.append(dropped and f"dropped {count(dropped, 'MQTT message')}: {_CAUSES[cause]}")
    if left_s := node["floods_for_s"]:
        notes.append(f"floods its packets for {left_s:,} s, in case a member lies")
    if thin := node["packets_to_heal"]:
        notes.append(f"has {count(thin, 'packet')} to heal")
    if lacking := node["packets_lacking"]:
        notes.append(f"lacks {count(lacking, 'packet')}")
    elif node["gaps_through"]:
        notes.append(f"lacks rows up to generation {node['gaps_through']}")
    return (
        node["id"],
        state,
        f"{len(node['linked'])}/{len(node['neighbors'])}",
        "-" if node["acknowledged"] is None else f"{node['acknowledged']:,}",
        "-" if node["pending"] is None else f"{node['pending']:,}",
        size(node["disk_bytes"]) if node["disk_bytes"] else "-",
        printable("; ".join(filter(None, notes))),
    )
