"""What one holder of a file learns from the others."""

from anyk.common.errors import AnykError
from anyk.common.storage.fragments import Dossier, Draw, Examine, Holding, Stripe
from anyk.common.storage.manifest import FileKey, Record, Slot
from anyk.common.wire.file_requests import Adopt, Holdings, Inspect
from anyk.common.wire.requests import Done
from anyk.node.protocol.query.rpc import Caller
from anyk.node.protocol.runtime.tasks import gather
from anyk.node.protocol.store.fragment_store import Cabinet

# Of the holders that answered.
Views = dict[str, Holding]


class Fellows:
    def __init__(self, cabinet: Cabinet, caller: Caller, key: FileKey) -> None:
        self.caller = caller
        self._cabinet = cabinet
        self._key = key

    @property
    def record(self) -> Record:
        record = self._cabinet.dossier(self._key).record
        if record is None or record.entry.is_removed:
            raise AnykError("the file is gone")
        return record

    async def look(self) -> Views:
        """Asks each holder what it has, and ends with the newest record that any of them has."""
        while True:
            record = self.record
            found = await gather(map(self.inspect, record.slots))
            pairs = zip(record.slots, found, strict=True)
            views = {slot.node: each for slot, each in pairs if isinstance(each, Holding)}
            await self.catch_up(views)
            if self.record.rank == record.rank:
                return views

    async def inspect(self, slot: Slot, *, is_in_doubt: bool = False) -> Holding:
        await self.caller.find(slot.node, slot.position, is_thorough=True)
        reply = await self.caller.ask(slot.node, Inspect([self._key], is_in_doubt), Holdings)
        return reply.holdings[0] if reply.holdings else Dossier().in_brief(self._key)

    async def catch_up(self, views: Views) -> None:
        rank, node = max(
            [(self.record.rank, ""), *((v.rank, n) for n, v in views.items() if v.rank)]
        )
        if rank > self.record.rank:
            newer = (await self.caller.ask(node, Examine(self._key), Dossier)).record
            if newer and newer.entry.key == self._key:
                self._cabinet.adopt(newer)

    async def tell(self, nodes: list[str]) -> None:
        news = Adopt(self.record)
        await gather(self.caller.ask(node, news, Done) for node in nodes)

    def helpers(self, views: Views) -> list[Slot]:
        """Those with an intact fragment, nearest first."""
        paths, slots = self.caller.paths, self.record.slots
        intact = [s for s in slots if s.node in views and s.fragment in views[s.node].intact]
        return sorted(intact, key=lambda slot: len(paths.get(slot.node, slots)))

    async def draw(self, record: Record, node: str, query: Draw) -> list[bytes]:
        """If the way fails, it looks for another."""
        entry, count = record.entry, len(query.mixing) // (2 * record.entry.code.rows)
        position = next((slot.position for slot in record.slots if slot.node == node), None)
        # The other helpers' answers may share its links.
        expected_bytes = entry.code.d * count * entry.block_bytes
        try:
            stripe = await self.caller.ask(node, query, Stripe, expected_bytes)
        except AnykError:
            await self.caller.find(node, position)
            stripe = await self.caller.ask(node, query, Stripe, expected_bytes)
        if not entry.fits(stripe.rows, count):
            raise AnykError(f"node {node} has lost stripe {query.stripe}")
        return stripe.rows
