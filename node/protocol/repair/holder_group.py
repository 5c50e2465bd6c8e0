"""Remote calls from one holder of a file to the file's other holders."""

from anyk.common.errors import AnykError
from anyk.common.storage.fragments import Draw, Examine, FileState, FileSummary, Stripe
from anyk.common.storage.manifest import FileKey, Manifest, Slot
from anyk.common.wire.file_requests import Adopt, FileSummaries, Inspect
from anyk.common.wire.requests import Done
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.runtime.tasks import gather
from anyk.node.protocol.store.fragment_store import FragmentStore

# What each holder that answered has of a file, by node.
Views = dict[str, FileSummary]


class HolderGroup:
    """A client for one file's holders: polls them, syncs the manifest, downloads repair data."""

    def __init__(self, files: FragmentStore, rpc: RpcClient, key: FileKey) -> None:
        self.rpc = rpc
        self._files = files
        self._key = key

    @property
    def manifest(self) -> Manifest:
        manifest = self._files.state(self._key).manifest
        if manifest is None or manifest.entry.is_removed:
            raise AnykError("the file is gone")
        return manifest

    async def look(self) -> Views:
        """Asks each holder what it has, and adopts the newest manifest that any of them has."""
        while True:
            manifest = self.manifest
            found = await gather(map(self.inspect, manifest.slots))
            pairs = zip(manifest.slots, found, strict=True)
            views = {slot.node: each for slot, each in pairs if isinstance(each, FileSummary)}
            await self.catch_up(views)
            if self.manifest.precedence == manifest.precedence:
                return views

    async def inspect(self, slot: Slot, *, is_in_doubt: bool = False) -> FileSummary:
        await self.rpc.find(slot.node, slot.position, is_thorough=True)
        reply = await self.rpc.ask(slot.node, Inspect([self._key], is_in_doubt), FileSummaries)
        return reply.summaries[0] if reply.summaries else FileState().summary(self._key)

    async def catch_up(self, views: Views) -> None:
        precedence, node = max(
            [
                (self.manifest.precedence, ""),
                *((v.precedence, n) for n, v in views.items() if v.precedence),
            ]
        )
        if precedence > self.manifest.precedence:
            newer = (await self.rpc.ask(node, Examine(self._key), FileState)).manifest
            if newer and newer.entry.key == self._key:
                self._files.adopt(newer)

    async def tell(self, nodes: list[str]) -> None:
        news = Adopt(self.manifest)
        await gather(self.rpc.ask(node, news, Done) for node in nodes)

    def helpers(self, views: Views) -> list[Slot]:
        """The slots of the holders that answered with an intact fragment, nearest first."""
        paths, slots = self.rpc.paths, self.manifest.slots
        intact = [s for s in slots if s.node in views and s.fragment in views[s.node].intact]
        return sorted(intact, key=lambda slot: len(paths.get(slot.node, slots)))

    async def draw(self, manifest: Manifest, node: str, query: Draw) -> list[bytes]:
        """Downloads combinations of a helper's stripe. On failure, retries once on a new route."""
        entry, count = manifest.entry, len(query.mixing) // (2 * manifest.entry.code.rows)
        position = next((slot.position for slot in manifest.slots if slot.node == node), None)
        # The other helpers' answers may share its links.
        expected_bytes = entry.code.d * count * entry.block_bytes
        try:
            stripe = await self.rpc.ask(node, query, Stripe, expected_bytes)
        except AnykError:
            await self.rpc.find(node, position)
            stripe = await self.rpc.ask(node, query, Stripe, expected_bytes)
        if not entry.fits(stripe.rows, count):
            raise AnykError(f"node {node} has lost stripe {query.stripe}")
        return stripe.rows
