"""Neighbours compare which mesh-wide files exist, so that every node learns of each."""

import math
from collections.abc import Callable, Iterable

from anyk.common.encoding import Count, short_digest
from anyk.common.errors import AnykError
from anyk.common.storage.fragments import FileList, Listed, ListFiles
from anyk.common.storage.manifest import Manifest
from anyk.common.storage.row_reader import Pages
from anyk.common.wire.file_requests import Adopt
from anyk.common.wire.requests import Done
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.tasks import SerialTask, sleep
from anyk.node.protocol.store.fragment_store import FragmentStore

# A put tells every node itself. Digests wait for a pause, in which they agree again.
_PAUSE_S, _LONGEST_DELAY_S = 5.0, 600.0


class FileDigest(Message, tag=58):
    """To a neighbour: a digest of the keys of the mesh-wide files that the sender knows of."""

    digest: Count


class Catalog:
    """Sends its digest after a change or when a link comes up. Reads the list behind another.

    Invariant: a removal wins over the file, whichever neighbour has it. With no mesh-wide file, or
    no change, nothing is sent.
    """

    def __init__(self, host: Host, files: FragmentStore, new_rpc: Callable[[], RpcClient]) -> None:
        self.reading = SerialTask(host.timers, self._read_lists)
        self._host = host
        self._files = files
        self._new_rpc = new_rpc
        self._telling = SerialTask(host.timers, self._tell_after_pause)
        self._changed_at = -math.inf
        # The neighbours whose lists may have news, with their digests where those are known.
        self._unread: dict[str, int | None] = {}
        host.handle(FileDigest, self._on_digest)
        host.links.on_up.append(self._on_link_up)
        files.on_catalog_change.append(self._on_change)
        files.on_record_lost.append(self.doubt)
        host.on_operator_news.append(self.doubt)

    def doubt(self) -> None:
        """Has the neighbours' lists read, whatever their digests were."""
        links = self._host.links
        self._unread |= dict.fromkeys(filter(links.speaks_format_2, links.up))
        self.reading.within(0)

    def _digest(self) -> int:
        return short_digest(sorted(self._files.mesh_wide))

    def _tell(self, neighbors: Iterable[str]) -> None:
        told = filter(self._host.links.speaks_format_2, neighbors)
        self._host.send_to_each(told, FileDigest(self._digest()))

    def _on_link_up(self, neighbor: str) -> None:
        if self._files.mesh_wide:
            self._tell([neighbor])

    def _on_change(self) -> None:
        self._changed_at = self._host.timers.now
        self._telling.within(_PAUSE_S)

    async def _tell_after_pause(self) -> None:
        timers = self._host.timers
        latest = timers.now + _LONGEST_DELAY_S
        while (left_s := min(self._changed_at + _PAUSE_S, latest) - timers.now) > 0:
            await sleep(timers, left_s)
        # Even if it is as before: a file that came and went may still be where it came from.
        self._tell(self._host.links.up)

    def _on_digest(self, neighbor: str, message: FileDigest) -> None:
        self._unread[neighbor] = message.digest
        self.reading.within(0)

    async def _read_lists(self) -> None:
        host, rpc = self._host, self._new_rpc()
        for neighbor in list(self._unread):
            digest = self._unread.pop(neighbor)
            if neighbor in host.links.up and digest != self._digest():
                try:
                    await self._read_list(neighbor, rpc)
                except AnykError as error:
                    host.warn("repairs_failed", f"node {neighbor}'s files are not copied: {error}")
                    self._unread.setdefault(neighbor, digest)
                    self.reading.within(host.parameters.repair_after_s)

    async def _read_list(self, neighbor: str, rpc: RpcClient) -> None:
        await rpc.find(neighbor, None)
        pages = Pages(lambda at: rpc.ask(neighbor, ListFiles(at), FileList), ListFiles().start)
        has_all = True
        async for page in pages:
            for listed in page.files:
                has_all &= await self._compare(neighbor, listed, rpc)
            await rpc.pace()
        if not has_all:
            raise AnykError("the store has no room for their records")

    async def _compare(self, neighbor: str, listed: Listed, rpc: RpcClient) -> bool:
        """Returns False if there is no room for it."""
        if not (listed.entry and listed.entry.code.is_mesh_wide):
            return True
        if not self._files.adopt(Manifest(listed.entry, 0, [])):
            return True
        own = self._files.state(listed.entry.key).manifest
        if own and own.entry.is_removed and not listed.entry.is_removed:
            await rpc.ask(neighbor, Adopt(own), Done)
        return own is not None
