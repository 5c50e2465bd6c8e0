"""Frees a source that format 1 had let a neighbour drive past the last generation."""

from msgspec.structs import replace

from anyk.common.data.packets import Packet, seal, trusted
from anyk.common.encoding import encode
from anyk.common.storage.records import OUTBOX
from anyk.node.protocol.membership.generations import LAST_GENERATION
from anyk.node.protocol.runtime.host import Host


def stranded(host: Host) -> list[int]:
    """The generations of pending packets that no node can decode, and so none has stored."""
    return [key[0] for key in OUTBOX.keys(host.store, (LAST_GENERATION + 1,))]


def resealed(host: Host, old: int, new: int) -> Packet | None:
    """The same packet in another generation. None if its record is damaged."""
    if (sealed := host.read(OUTBOX, (old,))) is None:
        return None
    # Both numbers take nine bytes, and with the second the body decodes.
    body = trusted(sealed.raw.replace(encode(old), encode(LAST_GENERATION), 1)).body
    return seal(replace(body, generation=new), host.profile.identity)
