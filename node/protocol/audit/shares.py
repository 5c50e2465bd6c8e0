"""Proves what a node's rows hold, and checks rows and proofs against the true packet."""

from anyk.common.data import slices
from anyk.common.data.packets import Packet, PacketId
from anyk.common.data.rows import FIELDS, Block
from anyk.common.wire.audits import MOST_SHARES, Challenge, Proof, Share, Subject
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.store.row_store import RowStore


def prove(host: Host, rows: RowStore, challenge: Challenge) -> Proof:
    profile, links = host.profile, host.links
    shares = tuple(_shares(rows, each, challenge) for each in challenge.subjects)
    proof = Proof(
        profile.certificate,
        shares if profile.is_storage else None,
        tuple(links.up),
        tuple(links.absent()),
    )
    return proof.signed(profile.identity, challenge)


def _shares(rows: RowStore, subject: Subject, challenge: Challenge) -> tuple[Share, ...]:
    found = []
    for block in rows.blocks(subject.generation).values():
        names = [name.fields for name in block.packets]
        if subject.name.fields not in names:
            continue
        if (slicing := block.slicing) is None:
            found.append(Share())
            continue
        payload = block.payloads[names.index(subject.name.fields)]
        combinations = slices.split(payload, [len(payload) // slicing.share] * slicing.share)
        digest = challenge.digest(combinations[challenge.pick(slicing.share)])
        seed = None if slicing.seed == rows.seed else slicing.seed
        found.append(Share(slicing.count, slicing.share, digest, seed))
    return tuple(found[:MOST_SHARES])


def is_true(
    host: Host, rows: RowStore, share: Share, holder: str, packet: Packet, challenge: Challenge
) -> bool:
    """Rows of whole packets mix several sources', so for those the holder's word must do."""
    if not share.slice_count:
        # A mesh that was reconfigured may have such rows from its earlier scheme.
        is_possible = host.parameters.amendment > 0 or not rows.always_slices
        return is_possible and not packet.id.level
    first = slices.seed_of(host.profile.mesh_key, holder) if share.seed is None else share.seed
    seeds, field = [first + challenge.pick(share.combinations)], FIELDS[host.parameters.field]
    (due,) = slices.combine([packet.abridged()], share.slice_count, seeds, field)
    return challenge.digest(due) == share.digest


def drop_false_slices(rows: RowStore, packet: Packet) -> bool:
    """Returns whether it had any. The packet must be verified."""

    def is_other(name: PacketId) -> bool:
        return name != packet.id

    def is_false(block: Block) -> bool:
        if block.slicing is None or packet.id not in block.packets:
            return False
        due = slices.combine(
            [packet.abridged()], block.slicing.count, block.slicing.seeds, block.field
        )
        return block.payloads[block.packets.index(packet.id)] != b"".join(due)

    if false := list(filter(is_false, rows.blocks(packet.generation).values())):
        rows.prune([packet.generation], lambda each: each.only(is_other) if each in false else each)
    return bool(false)
