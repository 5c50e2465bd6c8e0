"""Queries the status of a mesh's nodes."""

import asyncio
import contextlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from msgspec.structs import asdict

from anyk.client.mesh_folder import MeshFolder
from anyk.collector.decode.report import loss_as_json
from anyk.collector.files import margins
from anyk.collector.files.inventory import Inventory, StoredFile
from anyk.collector.query.crawler import crawling
from anyk.common.errors import AnykError
from anyk.common.net.connections import Connections
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import NoAnswerError
from anyk.common.wire.requests import Describe, Description
from anyk.common.words import some
from anyk.node.protocol.schemes import find_scheme

_PATIENCE_S = 5.0
OLD_PARAMETERS = "it runs on older parameters than mesh.toml; run `anyk reconfigure`"


class Watch(Connections):
    """Polls nodes for their descriptions."""

    async def describe(self, nodes: Collection[str]) -> dict[str, Description]:
        """Descriptions by node. Nodes that do not answer are left out."""
        answers = await asyncio.gather(*map(self._describe, nodes))
        return {node: answer for node, answer in zip(nodes, answers, strict=True) if answer}

    async def _describe(self, node: str) -> Description | None:
        try:
            return await self.call(node, Describe(), Description, _PATIENCE_S)
        except NoAnswerError:
            return None


async def describe_all(mesh: Mesh) -> dict[str, Description]:
    """The answers of the nodes that run, with their holdings."""
    with contextlib.closing(Watch(mesh)) as watch:
        return await watch.describe(list(filter(mesh.may_be_up, mesh.members)))


async def upgraded_answers(mesh: Mesh) -> margins.Answers:
    """For commands that need a running node, and format 2 on all that run."""
    if not (answers := await describe_all(mesh)):
        raise AnykError("no node is running; start them with `anyk up`")
    if old := [node for node, each in answers.items() if each.holdings is None]:
        raise AnykError(f"this needs a newer anyk on {some(old)}; upgrade it there first")
    return answers


async def survey_margin(mesh: Mesh) -> tuple[margins.Answers, margins.Margin]:
    """The nodes' answers, and the least margin of the spread readings."""
    nodes = list(filter(mesh.may_be_up, mesh.members))
    with contextlib.closing(Watch(mesh)) as watch:

        async def ask() -> margins.Answers:
            # A silent node costs its wait only once.
            nodes[:] = answers = await watch.describe(nodes)
            return answers

        return await margins.ask_twice(mesh, ask)


async def mesh_status(mesh: MeshFolder) -> dict[str, Any]:
    parameters = mesh.config.mesh
    pids = {node: mesh.pid(node) for node in mesh.members}
    answers, margin = await survey_margin(mesh)
    nodes = [_node_status(mesh, node, pids[node], answers.get(node)) for node in mesh.members]
    files = await stored_files(mesh) if any(each.files for each in answers.values()) else []
    days = (node["days_until_full"] for node in nodes)
    return {
        "any": parameters.any,
        **margins.healing_as_json(mesh, answers, margin),
        "scheme": parameters.scheme,
        "guarantee": find_scheme(parameters.scheme).guarantee(parameters),
        "up": len(answers),
        "pending": sum(node["pending"] or 0 for node in nodes),
        "files": len(files),
        "days_until_full": min((each for each in days if each is not None), default=None),
        **margins.as_json(margin, margins.files_margin(files)),
        "written_off": _written_off(mesh, answers),
        "nodes": nodes,
    }


def _written_off(mesh: Mesh, answers: margins.Answers) -> list[dict[str, Any]]:
    return [
        {"time_us": each.time_us, "source": loss.source} | loss_as_json(loss)
        for each in margins.survey_of(mesh, answers).write_offs
        for loss in each.losses
    ]


async def stored_files(mesh: Mesh) -> list[StoredFile]:
    async with crawling(mesh) as crawler:
        return list((await Inventory(mesh).take(crawler)).files.values())


def problems_of(mesh: Mesh, answer: Description) -> list[str]:
    """Its own, and one that it cannot know of: every card with the last amendment may be lost."""
    is_behind = answer.amendment < mesh.config.mesh.amendment
    return answer.problems + [OLD_PARAMETERS] * is_behind


def _node_status(
    mesh: MeshFolder, node: str, pid: int | None, answer: Description | None
) -> dict[str, Any]:
    member, data_dir = mesh.members[node], mesh.data_dir(node)
    is_local = mesh.config.runs_on == "local"
    source = answer.source if answer else None
    return {
        "id": node,
        "up": answer is not None,
        "pid": pid,
        "revoked": mesh.is_revoked(node),
        "source": member.source,
        "storage": member.storage,
        "neighbors": member.neighbors,
        "data_dir": str(data_dir) if is_local else None,
        "address": member.address,
        "position": member.position,
        "disk_bytes": folder_bytes(data_dir) or (answer.store_bytes if answer else 0),
        "days_until_full": answer and answer.days_until_full,
        "linked": answer.linked if answer else [],
        "acknowledged": source.readings_acknowledged if source else None,
        "pending": source.readings_pending if source else None,
        "packets_owed": source.packets_owed if source else None,
        "obstacle": source.obstacle if source else None,
        "problems": problems_of(mesh, answer) if answer else [],
        "evicted_through": answer.evicted_through if answer else None,
        "gaps_through": answer.gaps_through if answer and member.storage else None,
        "packets_lacking": answer.packets_lacking if answer else None,
        "packets_to_heal": answer.packets_to_heal if answer else None,
        "files": answer.files if answer else None,
        "faults": answer.impairments.in_words() if answer and answer.impairments else [],
        "estimates": answer and {"any": answer.any, **asdict(answer.size)},
        "floods_for_s": answer and answer.floods_for_s,
        "mqtt_dropped": answer and _mqtt_dropped(answer.counters),
        "counters": answer.counters if answer else {},
    }


def _mqtt_dropped(counters: dict[str, int]) -> dict[str, int]:
    too_large = counters.get("mqtt_messages_too_large", 0)
    inbox_full = counters.get("mqtt_messages_dropped", 0) - too_large
    return {"too_large": too_large, "inbox_full": inbox_full}


def folder_bytes(folder: Path) -> int:
    total = 0
    for file in folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            total += file.stat().st_size if file.is_file() else 0
    return total
