"""Polls the status of the nodes in reach while the dashboard is open."""

import asyncio
import contextlib
import math
from collections.abc import Sequence
from typing import Any, NoReturn

from anyk.collector.files import margins
from anyk.collector.files.inventory import Inventory, StoredFile
from anyk.collector.query.crawler import MeshCrawler, attachment_points
from anyk.common.config.schema import Member
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client
from anyk.common.wire.requests import Description

_LOOK_EVERY_S, _WATCHED_FOR_S = 1.0, 10.0
# Short, so that a node that has just died is soon shown as down.
_GRACE_S, _PATIENCE_S, _PATIENCE_PER_NODE_S = 1.0, 2.0, 0.02
_FILES_EVERY_S = 30.0
_LEAST_SMOOTHING_S = 3.0


class StatusPoller:
    """Keeps the latest node descriptions and link rates. It polls only on demand."""

    def __init__(self, mesh: Mesh, via: Sequence[str]) -> None:
        self.answers: dict[str, Description] = {}
        self._mesh = mesh
        self._via = via
        self._margin = margins.readings_margin(mesh, {}, {})
        self._clients: dict[tuple[str, str], Client] = {}
        self._bytes_per_s: dict[tuple[str, str], float] = {}
        self._files: list[StoredFile] = []
        self._looked_at = self._files_at = -_FILES_EVERY_S
        self._is_wanted = asyncio.Event()
        self._has_looked = asyncio.Event()

    async def run(self) -> NoReturn:
        try:
            while True:
                await self._is_wanted.wait()
                self._is_wanted.clear()
                await self._look()
                self._has_looked.set()
                await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            for client in self._clients.values():
                client.close()

    async def freshen(self) -> None:
        """Requests a poll, and waits for it if the last one is stale."""
        self._is_wanted.set()
        if _now() - self._looked_at > _WATCHED_FOR_S:
            self._has_looked.clear()
            await self._has_looked.wait()

    def as_json(self) -> dict[str, Any]:
        parameters, answers = self._mesh.config.mesh, self.answers.values()
        return {
            "scheme": parameters.scheme,
            "any": parameters.any,
            **margins.healing_as_json(self._mesh, self.answers, self._margin),
            "up": len(answers),
            "pending": sum(each.source.readings_pending for each in answers if each.source),
            **margins.as_json(self._margin, margins.files_margin(self._files)),
            "nodes": list(map(self._node, self._mesh.members.values())),
            "links": self._links(),
        }

    async def _look(self) -> None:
        mesh, crawler = self._mesh, MeshCrawler([])
        with contextlib.suppress(AnykError, TimeoutError):
            mesh.refresh()
            crawler = MeshCrawler(self._attachments(), informs=mesh)
            with contextlib.ExitStack() as stack:
                stack.callback(crawler.stop)
                await crawler.attach(_GRACE_S)
                async with asyncio.timeout(_PATIENCE_S + _PATIENCE_PER_NODE_S * len(mesh.members)):
                    await self._explore(crawler)
        self._note({n: each for n, each in crawler.descriptions.items() if n in mesh.members})

    async def _explore(self, crawler: MeshCrawler) -> None:
        has_files = any(each.files for each in (self.answers | crawler.descriptions).values())
        if has_files and _now() - self._files_at > _FILES_EVERY_S:
            self._files = list((await Inventory(self._mesh).take(crawler)).files.values())
            self._files_at = _now()
        while await crawler.find(len(self._mesh.members)):
            pass

    def _attachments(self) -> list[Client]:
        mesh, before = self._mesh, self._clients
        nodes = [mesh.member(n) for n in attachment_points(mesh, self._via) if mesh.may_be_up(n)]
        if not nodes:
            raise AnykError("none of its attachment points is running")
        places = [(node.id, node.address) for node in nodes]
        self._clients = {at: before.get(at) or mesh.client(at[0]) for at in places}
        for at in before.keys() - places:
            before[at].close()
        return list(self._clients.values())

    def _note(self, answers: dict[str, Description]) -> None:
        elapsed_s, rates, self._bytes_per_s = _now() - self._looked_at, self._bytes_per_s, {}
        # Traffic comes in a burst each epoch, so a rate is smoothed over about two.
        kept = math.exp(-elapsed_s / max(_LEAST_SMOOTHING_S, 2 * self._mesh.config.mesh.epoch_s))
        for node, answer in answers.items():
            earlier = self.answers.get(node)
            if earlier and earlier.mark[0] == answer.mark[0]:
                before = dict(zip(earlier.linked, earlier.bytes_sent_to, strict=False))
                for other, total in zip(answer.linked, answer.bytes_sent_to, strict=False):
                    latest = (total - before.get(other, total)) / elapsed_s
                    usual = rates.get((node, other), latest)
                    self._bytes_per_s[node, other] = kept * usual + (1 - kept) * latest
        if answers.keys() != self.answers.keys():
            self._files_at = -_FILES_EVERY_S
        # Packets count from one look after their source calls them spread, if that was lately.
        last = self.answers if self.answers and elapsed_s < _WATCHED_FOR_S else answers
        self._margin = margins.readings_margin(self._mesh, last, answers)
        self.answers, self._looked_at = answers, _now()

    def _node(self, member: Member) -> dict[str, Any]:
        answer = self.answers.get(member.id)
        source = answer.source if answer else None
        faults = answer.impairments.in_words() if answer and answer.impairments else []
        is_suspect = any(each.id == member.id for each in self._margin.suspects)
        state = _state(answer, member.storage, member.id in self._margin.lacking)
        return {
            "id": member.id,
            "position": member.position,
            "source": member.source,
            "storage": member.storage,
            "state": "troubled" if answer and is_suspect else state,
            "acknowledged": source.readings_acknowledged if source else None,
            "pending": source.readings_pending if source else None,
            "disk_bytes": answer.store_bytes if answer else None,
            "problems": [*faults, *answer.problems, *["may be lying"] * is_suspect]
            if answer
            else [],
        }

    def _links(self) -> list[dict[str, Any]]:
        members, rates = self._mesh.members, self._bytes_per_s
        heard = {(node, other) for node, each in self.answers.items() for other in each.linked}
        expected = {(node, other) for node, each in members.items() for other in each.neighbors}
        pairs = sorted({(min(pair), max(pair)) for pair in heard | expected})
        return [
            {
                "nodes": [one, other],
                "up": {(one, other), (other, one)} <= heard,
                "bytes_per_s": round(rates.get((one, other), 0) + rates.get((other, one), 0)),
            }
            for one, other in pairs
            if one in members and other in members
        ]


def _state(answer: Description | None, is_storage: bool, is_behind: bool) -> str:
    if answer is None:
        return "down"
    if answer.problems:
        return "troubled"
    return (
        "rebuilding"
        if is_behind or answer.packets_to_heal or (is_storage and answer.gaps_through)
        else "up"
    )


def _now() -> float:
    return asyncio.get_running_loop().time()
