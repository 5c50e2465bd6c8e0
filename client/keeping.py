"""Gives rows to a node to store."""

from anyk.common import limits
from anyk.common.data.rows import Block
from anyk.common.net.rpc import Client
from anyk.common.wire.requests import Keep, Kept

_PATIENCE_S = 90.0


async def deliver(client: Client, blocks: list[Block], *, is_archived: bool = False) -> list[Block]:
    """Returns once all are on the node's disk, with those that it had before."""
    repeated: list[Block] = []
    while blocks:
        size_bytes = taken = 0
        while taken < len(blocks) and size_bytes < limits.PAGE_BYTES:
            size_bytes, taken = size_bytes + blocks[taken].size_bytes, taken + 1
        batch, blocks = blocks[:taken], blocks[taken:]
        kept = await client.call(Keep(batch, is_archived), Kept, patience_s=_PATIENCE_S)
        places = set(kept.repeated)
        repeated += (block for place, block in enumerate(batch) if place in places)
    return repeated
