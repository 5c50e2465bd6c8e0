"""In-place updates (Aly, Kong and Soljanin 2008, §4.3): a source sends old XOR new.

The paper leaves open how a row that missed an update, or got it twice, is told from the others.
Here each version is a packet of its own, and a patch names both. It applies only to a row that
names the old version, which then names the new. So every row stays a true equation, whatever the
order and number of patches.
"""

import math
from bisect import bisect_right
from hashlib import blake2b

from msgspec import Struct
from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.packets import Contents, Packet, check_signature, seal
from anyk.common.data.rows import Block
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError
from anyk.common.keys import Certificate
from anyk.common.storage.records import OWN_SLOTS, ROWS
from anyk.common.wire.requests import Refusal, Replace, Replaced, SourceState
from anyk.node.protocol.membership.generations import Generations
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.spread.outbox import Outbox
from anyk.node.protocol.store.retention import STORE_FULL
from anyk.node.protocol.store.row_store import RowStore

# A row that missed an update still needs the old version to be of use, so the source keeps some.
KEPT_VERSIONS = 8
_PURPOSE = b"anyk patch\0"


class _Patch(Struct, array_like=True):
    """The XOR of two versions of a packet, signed by their source."""

    certificate: Certificate
    difference: Block
    signature: bytes


_PATCH: Codec[_Patch] = Codec(_Patch)


def make_patch(host: Host, old: Packet, new: Packet) -> bytes:
    difference = Block.plain(old).xor(Block.plain(new))
    signature = host.profile.identity.sign(_statement(difference))
    return encode(_Patch(host.profile.certificate, difference, signature))


def apply_patch(host: Host, row_store: RowStore, raw: bytes) -> bool:
    """Returns whether a row here now has the new version. Raises DamagedError on a bad patch."""
    patch = _PATCH.decode(raw)
    difference, generation = patch.difference, patch.difference.generation
    if (
        not difference.is_codeword
        or [name.source for name in difference.packets] != [patch.certificate.node] * 2
    ):
        raise DamagedError("a patch is not the difference of two packets of its source")
    old, new = difference.packets
    if row_store.holds(generation, old):
        mesh_key = host.profile.mesh_key
        check_signature(patch.certificate, _statement(difference), patch.signature, mesh_key)
        for slot in row_store.slots(generation):
            if (
                slot not in OWN_SLOTS
                and (row := row_store.row(generation, slot))
                and old in row.packets
            ):
                row_store.put(slot, row.xor(difference))
    return row_store.holds(generation, new)


def _statement(difference: Block) -> bytes:
    return _PURPOSE + blake2b(encode(difference)).digest()


class Updates:
    """The source's side of an update: seals a packet's next version and puts it in the outbox.

    Invariant: a new version is sealed only after the previous one has left the outbox, and only if
    the request names the current version (compare-and-swap).
    """

    def __init__(
        self, host: Host, row_store: RowStore, outbox: Outbox, generations: Generations
    ) -> None:
        self._host = host
        self._row_store = row_store
        self._outbox = outbox
        self._generations = generations

    def replace(self, request: Replace, source: SourceState, base: int) -> Replaced | Refusal:
        first = request.first_reading
        if base + first + len(request.data) > source.readings_acknowledged:
            return Refusal(
                f"it has only {source.readings_acknowledged - base:,} readings, numbered from 0"
            )
        not_spread = Refusal(f"reading {first} is not spread yet", temporary=True)
        not_kept = Refusal(f"it no longer keeps the packet with reading {first}")
        not_found = not_spread if base + first >= source.first_pending_reading else not_kept
        if (old := self._packet_from(first, source.incarnation)) is None:
            return not_found
        body = old.body
        identity, collector_keys = self._host.profile.identity, self._host.keys.collector
        try:
            samples = old.contents(identity, *collector_keys).unpacked()
        except DamagedError as error:
            return Refusal(f"it cannot open the packet with reading {first}: {error}")
        start = first - body.first_reading
        data = request.data[: max(0, len(samples) - start)]
        if not data:
            return not_found
        if data == samples.data[start : start + len(data)]:
            return Replaced(len(data), body.version)
        if request.version != body.version:
            return Replaced(0, body.version)
        if self._outbox.has(old.generation):
            return not_spread
        samples.data[start : start + len(data)] = data
        contents = Contents.of(samples).encrypted(identity, collector_keys[0])
        body = replace(body, contents=contents, version=body.version + 1)
        new, largest = seal(body, identity), self._host.parameters.packet_bytes
        if len(new.raw) > largest or samples.size_bytes > limits.UNPACKED_BYTES - limits.KIB:
            return Refusal(f"the new readings overfill their packet, which holds {largest:,} bytes")
        if not self._row_store.keep_own(new):
            return Refusal(STORE_FULL, temporary=True)
        slots = [slot for slot in self._row_store.slots(new.generation) if slot in OWN_SLOTS]
        for slot in slots[:-KEPT_VERSIONS]:
            self._row_store.drop(new.generation, slot)
        self._outbox.add(new, base + body.first_reading, len(samples))
        return Replaced(len(data), body.version)

    def _packet_from(self, reading: int, incarnation: int) -> Packet | None:
        """The source's last packet that starts at or before this reading.

        A binary search finds it, since reading numbers rise with generations.
        """

        def start_of_next(generation: int) -> float:
            packet = self._first_own(generation)
            if packet is None:
                return math.inf
            return packet.body.first_reading if packet.id.incarnation == incarnation else -1

        after = bisect_right(range(self._generations.newest + 1), float(reading), key=start_of_next)
        packet = self._first_own(after - 1) if after else None
        return packet if packet and packet.id.incarnation == incarnation else None

    def _first_own(self, start: int) -> Packet | None:
        for generation, slot in ROWS.keys(self._host.store, (start,)):
            if slot in OWN_SLOTS and (packets := self._row_store.own(generation)):
                return packets[-1]
        return None
