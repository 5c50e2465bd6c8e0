"""Lies about data: false combinations, false packets, and shares that are not kept."""

from random import Random

from msgspec.structs import replace

from anyk.common.data.rows import Block
from anyk.common.storage.pages import PackedPage, Page
from anyk.common.storage.records import OWN_SLOTS
from anyk.common.wire.audits import Challenge, Proof
from anyk.common.wire.requests import Query, Reply
from anyk.lab.faults.lies.liar import Liar
from anyk.node.protocol.audit.flood import Flooded
from anyk.node.protocol.runtime.host import Message
from anyk.node.protocol.schemes.mix.messages import Mixed, Submit, Whole, row_checksum
from anyk.node.protocol.schemes.slices.dealing import Deal
from anyk.node.protocol.schemes.slices.scheme import Lift
from anyk.node.protocol.spread.multicast import Give
from anyk.node.protocol.store.row_store import RowStore


def _noise(like: bytes, rng: Random) -> bytes:
    return rng.randbytes(len(like))


class Rows(Liar):
    """Makes up the combinations that it deals, passes on or is asked for."""

    serves_true_rows = False
    _mask = b""

    def twist(self, neighbor: str, message: Message) -> Message:
        rng = self.host.rng
        if isinstance(message, Deal) and message.demand is not None:
            return replace(message, payloads=[_noise(each, rng) for each in message.payloads])
        if isinstance(message, Mixed):
            self._mask, payload = message.mask or self._mask, _noise(message.payload, rng)
            checksum = row_checksum(self._mask, message.seed, payload)
            return replace(message, payload=payload, checksum=checksum)
        return message

    def answer(self, query: Query) -> Reply:
        reply = super().answer(query)
        if not isinstance(reply, Page | PackedPage):
            return reply
        page = reply.unpacked() if isinstance(reply, PackedPage) else reply
        page.blocks = [
            replace(block, payloads=[_noise(each, self.host.rng) for each in block.payloads])
            for block in page.blocks
        ]
        return PackedPage.of(page) if isinstance(reply, PackedPage) else page


class Root(Rows):
    """As `Rows`, and makes itself the root again and again."""

    def speak(self) -> None:
        if self.tree and (self.tree.place.parent or not self.tree.exists):
            self.tree.start_election(0.999)


class Packets(Liar):
    """Makes up the whole packets that it passes on."""

    def twist(self, neighbor: str, message: Message) -> Message:
        rng = self.host.rng
        if isinstance(message, Deal) and message.demand is None:
            return replace(message, payloads=[_noise(each, rng) for each in message.payloads])
        if isinstance(message, Lift):
            return replace(message, abridged=_noise(message.abridged, rng))
        if isinstance(message, Give | Whole | Submit | Flooded):
            return replace(message, raw=_noise(message.raw, rng))
        return message


class _HollowStore(RowStore):
    """Keeps the names of packets, and zeros for their data."""

    def _put(self, slot: int, block: Block, news: Block | None = None) -> None:
        zeros = [bytes(len(each)) for each in block.payloads]
        super()._put(slot, block if slot in OWN_SLOTS else replace(block, payloads=zeros), news)


class Hold(Liar):
    """Confirms and claims each new share, but does not keep it."""

    row_store_type = _HollowStore


class Deny(Hold):
    """As `Hold`, but tells auditors that it never had the packets."""

    def answer(self, query: Query) -> Reply:
        reply = super().answer(query)
        if isinstance(query, Challenge) and isinstance(reply, Proof):
            blank = replace(reply, shares=((),) * len(query.subjects))
            return blank.signed(self.host.profile.identity, query)
        return reply
