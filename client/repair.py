"""Triggers scrubbing and repair on every node in reach, and waits until they finish."""

import asyncio
import contextlib
from dataclasses import dataclass, field
from random import Random
from typing import Any

from msgspec.structs import replace

from anyk.client.files import retire, superseded
from anyk.collector.files.inventory import Inventory, StoredFile
from anyk.collector.files.margins import files_margin
from anyk.collector.query.crawler import MeshCrawler, crawling
from anyk.common.backoff import waits
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.fragments import Examine, FileState
from anyk.common.wire.file_requests import Adopt, Repair, RepairNow, RepairProgress
from anyk.common.wire.requests import Done

_FIRST_POLL_S, _LAST_POLL_S = 0.075, 1.0
_PATIENCE_S = 30.0
_CONNECTIONS = 128
# Several rounds are needed: one can reveal damage, or restore rows that a neighbour needs.
_MOST_ROUNDS = 1000


@dataclass
class Repairs:
    """The result of `repair_mesh`: the repairs made, and what is still damaged."""

    made: list[tuple[str, Repair]] = field(default_factory=list)
    # What is still wrong, by node.
    troubles: dict[str, list[str]] = field(default_factory=dict)
    files: list[StoredFile] = field(default_factory=list)
    nodes_reached: int = 0

    @property
    def is_complete(self) -> bool:
        return all(each.is_whole for each in self.files) and not any(self.troubles.values())

    def all_troubles(self) -> list[str]:
        """Those of the nodes, and then those of the files, as sentences."""
        lines = [f"Node {node}: {text}." for node, texts in self.troubles.items() for text in texts]
        return lines + [files_margin([each]).data for each in self.files if not each.is_whole]

    def as_json(self) -> dict[str, list[Any]]:
        files, readings = [], []
        for node, it in self.made:
            cost = {"node": node, "bytes_downloaded": it.downloaded_bytes, "helpers": it.helpers}
            if it.name is None:
                readings.append({"packets": it.packets} | cost)
            else:
                files.append({"name": it.name} | cost)
        return {"repairs": files, "readings": readings, "troubles": self.all_troubles()}


async def repair_mesh(
    mesh: Mesh, on_progress: OnProgress = ignore_progress, rng: Random | None = None
) -> Repairs:
    """A holder that is out of reach now counts as lost, however briefly it has been."""
    async with crawling(mesh) as crawler:
        inventory = await Inventory(mesh).take(crawler)
        await _settle_manifests(mesh, crawler, inventory)
    rounds = _Rounds(mesh, [n for n in inventory.nodes if n in mesh.members], rng or Random())
    await rounds.run(on_progress, scrubs=True)
    result, quiet_rounds = rounds.result, 0
    for _ in range(_MOST_ROUNDS):
        before = len(result.made)
        await rounds.run(on_progress, scrubs=False)
        # A node that had finished may have been recruited since.
        await rounds.hear_again()
        quiet_rounds = quiet_rounds + 1 if len(result.made) == before else 0
        # A failed repair makes helpers check themselves, so it is worth trying again.
        if quiet_rounds > (2 if any(result.troubles.values()) else 0):
            break
    async with crawling(mesh) as crawler:
        inventory = await Inventory(mesh).take(crawler)
    result.files, result.nodes_reached = list(inventory.files.values()), len(inventory.nodes)
    return result


async def catch_up(mesh: Mesh, nodes: list[str], rng: Random) -> None:
    """Has these nodes rebuild the rows that they lack, once, at full speed."""
    await _Rounds(mesh, nodes, rng, only_rows=True).run(ignore_progress, scrubs=False)


async def _settle_manifests(mesh: Mesh, crawler: MeshCrawler, inventory: Inventory) -> None:
    """Gives every holder the newest manifest of its file.

    Holders contact only the nodes in their own manifest, so after a long partition some would never
    learn of each other.
    """
    files = inventory.files
    await retire(mesh, crawler, superseded(inventory))
    for stored in files.values():
        precedences = {node: listed.summary.precedence for node, listed in stored.keepers.items()}
        if behind := [node for node, its in precedences.items() if its != stored.precedence]:
            with contextlib.suppress(AnykError):
                ahead = next(node for node in precedences if node not in behind)
                state = await crawler.call(ahead, Examine(stored.entry.key), FileState, _PATIENCE_S)
                for node in behind:
                    if state.manifest:
                        await crawler.call(node, Adopt(state.manifest), Done, _PATIENCE_S)


class _Rounds:
    def __init__(self, mesh: Mesh, nodes: list[str], rng: Random, only_rows: bool = False) -> None:
        self.result = Repairs()
        self._mesh = mesh
        self._rng = rng
        self._known: dict[str, int | None] = dict.fromkeys(nodes)
        self._turns = asyncio.Semaphore(_CONNECTIONS)
        self._order = RepairNow(0, False, None, only_rows)

    async def run(self, on_progress: OnProgress, *, scrubs: bool) -> None:
        self._order = replace(self._order, token=self._rng.getrandbits(60), scrubs=scrubs)
        busy = list(self._known)
        for wait_s in waits(_FIRST_POLL_S, _LAST_POLL_S, factor=1.5):
            are_done = await asyncio.gather(*map(self._ask, busy))
            busy = [node for node, is_done in zip(busy, are_done, strict=True) if not is_done]
            on_progress(len(self._known) - len(busy), len(self._known))
            if not busy:
                return
            await asyncio.sleep(wait_s)

    async def hear_again(self) -> None:
        await asyncio.gather(*map(self._ask, list(self._known)))

    async def _ask(self, node: str) -> bool:
        order = replace(self._order, repairs_known=self._known[node])
        try:
            async with self._turns:
                with contextlib.closing(self._mesh.client(node)) as client:
                    state = await client.call(order, RepairProgress, patience_s=_PATIENCE_S)
        except AnykError as error:
            self.result.troubles[node] = [str(error)]
            del self._known[node]
            return True
        self._known[node] = state.repair_count
        self.result.made += ((node, repair) for repair in state.repairs)
        self.result.troubles[node] = state.troubles
        return state.is_done
