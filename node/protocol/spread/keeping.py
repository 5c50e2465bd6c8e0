"""Stores rows that the operator brings: from an archive, or from a node that is being retired."""

from anyk.common.data.rows import Block, names_in
from anyk.common.errors import DamagedError
from anyk.common.wire.requests import Keep, Kept, Refusal
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.spread.scheme import Scheme
from anyk.node.protocol.store.retention import STORE_FULL


def keep(scheme: Scheme, account: Account, order: Keep) -> Kept | Refusal:
    """It never evicts to make room, and does not take back what has expired. Safe to repeat."""
    host, rows, repeated = scheme.host, scheme.shelf, []
    if not host.profile.is_storage:
        return Refusal("it stores nothing for others")
    for place, block in enumerate(order.blocks):
        try:
            block.check_shape()
            packet = host.verify(block.payloads[0]) if block.coefficients == [b"\1"] else None
            if packet and (block.packets, block.generation) != ([packet.id], packet.generation):
                raise DamagedError("a row is not the packet that it names")
        except DamagedError as error:
            return Refusal(str(error))
        if all(account.is_expired(n) or account.is_superseded(n) for n in block.packets):
            continue
        is_folded = packet and scheme.refills
        # A codeword with an expired packet in it is for a node that has not expired that yet.
        is_declined = not block.slicing and any(map(account.is_expired, block.packets))
        if is_declined or _has(scheme, block, is_folded=bool(is_folded)):
            repeated.append(place)
            continue
        if not rows.retention.has_room(block.size_bytes * host.parameters.rows_per_node):
            return Refusal(STORE_FULL)
        age_s = rows.retention.brought_age_s(block.generation, is_archived=order.is_archived)
        with rows.retention.rebuilding(age_s):
            is_stored = (
                rows.fold_now(block.generation, [packet])
                if packet and is_folded
                else (rows.add_slices if block.slicing else rows.append)(block)
            )
        if not is_stored:
            return Refusal(STORE_FULL)
    return Kept(repeated)


def _has(scheme: Scheme, block: Block, *, is_folded: bool) -> bool:
    if is_folded:
        return scheme.shelf.holds(block.generation, block.packets[0])
    if slicing := block.with_certificates(()).slicing:
        stored = scheme.shelf.blocks(block.generation).values()
        return names_in(each for each in stored if each.slicing == slicing) >= set(block.packets)
    return block in scheme.shelf.blocks(block.generation).values()
